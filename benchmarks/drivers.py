"""What a cruise-control run's live filter costs three drivers, beside a hand-made CBF: python benchmarks/drivers.py RUN

The cost is the discounted square of the change to the command, over 40 s from 200 starts of the supply. The careful
driver starts at its own distance.
"""

import sys
from functools import partial

import numpy as np

import neuraldensity as nd
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System

RUNS, STEPS, PERIOD, LIMIT, TOP, DISCOUNT = 200, 800, 0.05, 3.0, 30.0, 0.2
ALPHAS = (0.25, 0.5, 1, 1.5, 2, 3, 5, 10)


def advance(state: np.ndarray, lead: np.ndarray | float, own: np.ndarray) -> np.ndarray:
    pushes = np.stack(np.broadcast_arrays(lead, own), -1)
    speeds = np.clip(state[:, :2] + PERIOD * pushes, 0, TOP)
    ramp = np.divide(speeds - state[:, :2], pushes, out=np.full_like(speeds, PERIOD), where=pushes != 0)
    ways = (state[:, :2] + speeds) / 2 * ramp + speeds * (PERIOD - ramp)
    return np.c_[speeds, state[:, 2] + ways[:, 0] - ways[:, 1]]


def barrier(state: np.ndarray) -> np.ndarray:
    return state[:, 2] - 5.002 - np.maximum(state[:, 1] ** 2 - state[:, 0] ** 2, 0) / (2 * LIMIT)


def cbf(alpha: float, state: np.ndarray, desired: np.ndarray) -> np.ndarray:
    def holds(control: np.ndarray) -> np.ndarray:
        return barrier(advance(state, -LIMIT, control)) >= np.exp(-alpha * PERIOD) * barrier(state) - 1e-9

    low, high = np.full_like(desired, -LIMIT), desired
    for _ in range(16):
        middle = (low + high) / 2
        low, high = np.where(good := holds(middle), middle, low), np.where(good, high, middle)
    return np.where(holds(desired), desired, low)


def held_noise(seed: int, seconds: float) -> np.ndarray:
    each = round(seconds / PERIOD)
    return np.random.default_rng(seed).uniform(-1, 1, (-(-STEPS // each), RUNS)).repeat(each, 0)


WHIMS = LIMIT * np.clip(0.3 + held_noise(1, 1.0), -1, 1)
DRIVERS = {
    "set speed": lambda state, step: 0.5 * (28 - state[:, 1]),
    "erratic": lambda state, step: WHIMS[step],
    "2.5 s and 10 m": lambda state, step: (
        0.2 * (state[:, 2] - 10 - 2.5 * state[:, 1]) + 0.5 * (state[:, 0] - state[:, 1])
    ),
}
LEADS = {"braking": np.full((STEPS, RUNS), -LIMIT), "wandering": 1.5 * held_noise(2, 4.0)}


def cost(guard, driver, lead: np.ndarray, state: np.ndarray) -> float:
    total = 0.0
    for step in range(STEPS):
        desired = np.clip(driver(state, step), -LIMIT, LIMIT)
        control = np.ravel(guard(state, desired))
        total += PERIOD * np.exp(-DISCOUNT * PERIOD * step) * np.mean((control - desired) ** 2)
        state = advance(state, lead[step], control)
        if state[:, 2].min() < 5:
            return np.inf
    return total


if __name__ == "__main__":
    controller = nd.load_controller(sys.argv[1])
    with seeded("benchmark"):
        supplied = System(controller.problem).supply.sample(RUNS).double().numpy()
    spaced = np.c_[supplied[:, [1, 1]], 10 + 2.5 * supplied[:, 1]]
    print("| driver | lead | filter | best CBF | its α | ratio |\n" + "|---" * 6 + "|")
    for name, driver in DRIVERS.items():
        for kind, lead in LEADS.items():
            scene = driver, lead, spaced if name.startswith("2.5") else supplied
            ours = cost(controller.start(), *scene)
            best, alpha = min((cost(partial(cbf, alpha), *scene), alpha) for alpha in ALPHAS)
            ratio = f"{ours / best:.3f}" if best else ""
            print(f"| {name} | {kind} | {ours:.4g} | {best:.4g} | {alpha:g} | {ratio} |", flush=True)

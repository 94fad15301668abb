"""What a stored run answers, and how safe its safeguards are. `python tests/pins.py RUN` records that for a new one.

Only the public interface is used, so that any release can record the runs that it wrote.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch

import neuraldensity as nd

FILE = "pins.npz"
STATES, RUNS, SECONDS = 2048, 96, 8
LEARNED = "__call__", "value", "margin", "density", "disturbance"


def ends(box):
    return (box.center.exact + side * box.radius.exact for side in (-1, 1))


def questions(controller):
    """Three quarters of the states lie near the edge. The others are anywhere, also beyond the domain."""
    random, problem = np.random.default_rng(0), controller.problem
    low, high = np.array([[axis.low, axis.high] for axis in problem.states]).T
    anywhere = random.uniform(low - 0.1 * (high - low), high + 0.1 * (high - low), (STATES // 4, len(low)))
    offered = random.uniform(low, high, (200_000, len(low))).astype(np.float32)
    margin = controller.margin(offered)
    scale = margin[margin > 0].mean()
    near = offered[(margin > -0.01 * scale) & (margin < 0.08 * scale)][: STATES - len(anywhere)]
    starts = offered[(margin > 0.1 * scale) & (margin < 0.4 * scale)][:RUNS]
    states = np.concatenate([near, anywhere]).astype(np.float32)
    return {"states": states, "desired": random.uniform(*ends(problem.controls), (len(states), 1)), "starts": starts}


def answers(folder, asked):
    bare, shielded = (nd.load_controller(folder / "controller.pt", shield) for shield in (False, True))
    found = {name: getattr(bare, name)(asked["states"]) for name in LEARNED}
    if hasattr(bare, "filter"):
        found |= {"shielded": shielded(asked["states"]), "filtered": bare.filter(asked["states"], asked["desired"])}
    return found


def least_clearances(folder, asked):
    """Of runs under the shield, and under the filter with a command that is held at one end. Half of each face the
    learned worst case, and the others a held extreme."""
    controller = nd.load_controller(folder / "controller.pt", shield=True)
    problem, run = controller.problem, torch.arange(len(asked["starts"]))[:, None]
    low, high = torch.tensor(
        [[axis.low, axis.high] if axis.kind == "saturating" else [-np.inf, np.inf] for axis in problem.states]
    ).T
    command = torch.where(run % 8 < 2, *ends(problem.controls))
    held, found = torch.where(run % 4 < 2, *ends(problem.disturbances)).float(), {}
    for name, decide in {"shield": controller, "filter": lambda state: controller.filter(state, command)}.items():
        state, least = torch.tensor(asked["starts"]), torch.full((len(run),), np.inf)
        for _ in range(round(SECONDS / problem.period)):
            inputs = decide(state), torch.where(run % 2 == 0, controller.disturbance(state), held)
            middle = (state + problem.period / 2 * problem.dynamics(state, *inputs)).clamp(low, high)
            state = (state + problem.period * problem.dynamics(middle, *inputs)).clamp(low, high)
            least = least.minimum(problem.clearance(state).view(len(run), -1).amin(-1))
        found[f"least_with_{name}"] = least.numpy()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for folder in map(Path, sys.argv[1:]):
        asked = questions(nd.load_controller(folder / "controller.pt"))
        np.savez_compressed(folder / FILE, **asked, **answers(folder, asked), **least_clearances(folder, asked))

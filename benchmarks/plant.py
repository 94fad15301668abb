"""A run on a plant that is simulated here, apart from the package's own layer for imperfections.

    python benchmarks/plant.py RUN[=PROBLEM_FILE] --delay PERIODS --error E,E,... --vary NAME LOW HIGH --seconds T

The problem has no disturbance. A third of the runs each have sensor noise, a steady error at the bound, and one that
switches. The parameter takes five values across its range. Starts are drawn from the supply.
"""

import argparse
from collections import deque
from dataclasses import replace

import torch
from stages import model_of

import neuraldensity as nd
from neuraldensity.plant.layer import own_of

SUBSTEPS = 6


def least_clearances(loop, plant: nd.Problem, state, delay: int, error, seconds: float):
    runs, step = len(state), plant.period / SUBSTEPS
    kind, side = torch.arange(runs)[:, None] % 3, torch.randn_like(state).sign()
    chance, pending = 0.5 * 100 ** -torch.rand(runs, 1), deque([torch.zeros(runs, plant.controls.size)] * delay)
    lowest = torch.full((runs,), torch.inf)

    def rate(at):
        return plant.dynamics(at.float(), control, control[:, :0]).double()

    for _ in range(round(seconds / plant.period)):
        side = torch.where((kind == 2) & (torch.rand(runs, 1) < chance), -side, side)
        pending.append(loop((state + error * torch.where(kind == 0, 2 * torch.rand_like(state) - 1, side)).float()))
        control, before = pending.popleft(), state
        for _ in range(SUBSTEPS):
            third = rate(state + step / 2 * (second := rate(state + step / 2 * (first := rate(state)))))
            state = state + step / 6 * (first + 2 * second + 2 * third + rate(state + step * third))
            lowest = torch.minimum(lowest, plant.clearance(state.float()).reshape(runs, -1).amin(-1))
        state = torch.where(lowest[:, None] >= 0, state, before)
    return lowest


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run")
    parser.add_argument("--delay", type=int, required=True)
    parser.add_argument("--error", type=lambda text: torch.tensor([*map(float, text.split(","))]), required=True)
    parser.add_argument("--vary", nargs=3, required=True)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--runs", type=int, default=2000)
    options = parser.parse_args()
    model, (name, *ends) = model_of(options.run), options.vary
    own = own_of(model.system)
    for shield in (False, True):
        torch.manual_seed(0)
        found = [
            least_clearances(
                nd.Controller(model, shield).start(),
                replace(own.problem, **{name: value}),
                own.supply.sample(options.runs // 5).double(),
                options.delay,
                options.error,
                options.seconds,
            )
            for value in torch.linspace(*map(float, ends), 5).tolist()
        ]
        lowest = torch.cat(found)
        unsafe = f"{(~(lowest >= 0)).sum()} of {len(lowest)} runs unsafe"
        print(f"shield={shield}: {unsafe}, least clearance {lowest.min():.3g}")

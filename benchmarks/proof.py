"""What the proved safeguard covers and costs: python benchmarks/proof.py RUN[=PROBLEM_FILE] ...

The shares are of 4,000 starts. The cost is under the learned worst disturbance, from 40 starts of the supply. Times
are of one decision in C under extreme commands, as shares of the period where time is in seconds.
"""

import sys
import time
from pathlib import Path

import numpy as np
import torch
from stages import model_of

from neuraldensity.base.seeding import seeded
from neuraldensity.control.filter import Filter
from neuraldensity.control.proved import safeguard_of
from neuraldensity.evidence.deployed import deployed
from neuraldensity.evidence.hostile import extreme_commands, from_outside
from neuraldensity.export.looped import Looped
from neuraldensity.export.traced import Period
from neuraldensity.proof.native import ACCEPTED
from neuraldensity.proof.safeguard import FILTERING, Guards
from neuraldensity.simulation import flow, signals

STARTS, RUNS, LIFETIMES, TIMED_RUNS, TIMED_PERIODS = 4000, 40, 4, 6, 400


def runs_of(model, decide, starts, duration):
    """`decide(rows, measurements, commands)` is asked once a period."""
    policy = from_outside(model.system, decide, extreme_commands(model.system, len(starts), duration))
    return flow.simulate(model.system, policy, signals.feedback(model.disturbance), starts, duration)


def cost(model, looped, starts):
    memory, period = np.zeros((len(starts), looped.memory_size), np.float32), looped.in_python()

    def decide(rows, measured, _):
        memory[rows], control, _ = period(memory[rows], measured)
        return control

    runs = runs_of(model, decide, starts, LIFETIMES / model.system.discount)
    return np.inf if runs.unsafe.any() else runs.cost.mean().item()


def decision_times(model, safeguard, starts):
    guards, times = [Guards(safeguard, 1) for _ in starts], []

    def decide(rows, measured, desired):
        for at, row in enumerate(rows):
            guards[row].measured[:], guards[row].desired[:] = measured[at], desired[at]
            started = time.thread_time()
            guards[row].step(FILTERING)
            times.append(time.thread_time() - started)
        return np.concatenate([guards[row].command for row in rows])

    runs_of(model, decide, starts, TIMED_PERIODS * model.system.period)
    return np.array(times)


@torch.no_grad()
def row(model) -> list[str]:
    if model.planner is None:
        return [f"not proved, since {model.unproved}"]
    safeguard, plant = safeguard_of(model), deployed(model)
    own, periods = plant.system.own, [Period(model, shield) for shield in (False, True)]
    supply, domain, starts = own.supply.sample(STARTS), own.domain.sample(STARTS), plant.system.supply.sample(RUNS)
    shares = [(safeguard.judge(states).verdict == ACCEPTED).mean() for states in (supply, domain)]
    learned = Filter(model).in_safe_set(periods[0].memory.first_belief(domain)).float().mean().item()
    bare, shielded = (cost(plant, Looped(period, False, safeguard), starts) for period in periods)
    times = decision_times(plant, safeguard, starts[:TIMED_RUNS])
    ratio = f"{shielded / bare:.3f}" if shielded > 1e-6 else "both near 0"
    speed = f"{1e6 * np.median(times):,.0f} µs", f"{1e6 * times.max():,.0f} µs", f"{times.max() / own.period:.1%}"
    return [f"{shares[0]:.2%}", f"{shares[1] / learned:.2f}", ratio, *speed]


if __name__ == "__main__":
    heads = ["run", "supply", "proved / learned set", "shielded / bare cost", "median", "longest", "of the period"]
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    for argument in sys.argv[1:]:
        with seeded("benchmark"):
            cells = row(model_of(argument))
        print(f"| `{Path(argument.partition('=')[0]).name}` | " + " | ".join(cells) + " |", flush=True)

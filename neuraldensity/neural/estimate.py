"""How long a run will take, from the time of a few small steps on this machine."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import NeuralSettings
from neuraldensity.compiled.machine import available_threads, lending_threads
from neuraldensity.definition.system import System
from neuraldensity.evidence.stress import run_length
from neuraldensity.models.networks import NeuralModel
from neuraldensity.neural.plan import make_plan, shape_for
from neuraldensity.simulation import flow
from neuraldensity.simulation.scales import measure_scales

OPERATIONS, RUNS, ROLLOUTS, GROWTH = 9.5e7, 2.6e4, 2.7e6, 0.7
"""With four states a run takes as long as so many small operations of torch, whole closed-loop runs and priced
rollouts. It grows with this power of its states. They were fitted to the problems of docs/benchmarks.md."""
WITH_THREADS = 0.7
WITHOUT_DANGER = 0.15
"""There is then no game, margin, proof or attack. Fitted to benchmarks/linear_quadratic.py alone."""
ROWS, FEWEST_TURNS, WATCH = 1024, 3, 0.5
LEAST_EFFORT = 0.2


@lending_threads()
@torch.no_grad()
def seconds_for(system: System, settings: NeuralSettings) -> float:
    """At the effort that is measured from the problem."""
    scales, small = measure_scales(system), torch.ones(8)
    with seeded("estimate"):
        model = NeuralModel(system, shape_for(system, scales, settings))
        states = system.supply.sample(ROWS)

    def advance(state: Tensor) -> tuple[Tensor, Tensor]:
        return flow.swept(system, state, model.policy(state), model.disturbance(state), system.period)

    period = system.fused(advance)
    operations, rows = _least_seconds(lambda: [small + small for _ in range(1000)], lambda: period(states))
    steps = RUNS * run_length(system) / system.period + ROLLOUTS * make_plan(system, scales, settings).priced_steps
    seconds = (OPERATIONS * operations / 1000 + steps * rows / ROWS) * (system.size / 4) ** GROWTH
    return (
        seconds * (WITH_THREADS if available_threads() > 1 else 1) * (1 if system.has_constraints else WITHOUT_DANGER)
    )


def within_budget(system: System, settings: NeuralSettings) -> NeuralSettings:
    """With a lower effort, if the run would otherwise outlast its time budget."""
    if settings.time_budget is None or settings.effort is not None:
        return settings
    share, usual = (
        settings.time_budget / seconds_for(system, settings),
        make_plan(system, measure_scales(system), settings),
    )
    return settings if share >= 1 else replace(settings, effort=round(max(share, LEAST_EFFORT) * usual.effort, 2))


def _least_seconds(*calls: Callable[[], object]) -> list[float]:
    """In turns, since a shared machine can be twice as slow for a while. The first turn traces."""
    least, turns, end = [math.inf] * len(calls), 0, time.perf_counter() + WATCH
    while (turns := turns + 1) <= FEWEST_TURNS or time.perf_counter() < end:
        for index, call in enumerate(calls):
            started = time.perf_counter()
            call()
            least[index] = min(least[index], time.perf_counter() - started)
    return least

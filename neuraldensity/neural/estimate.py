"""How long a run will take, from the time of one step of its game on this machine."""

import time
from collections.abc import Callable
from dataclasses import replace

import torch

from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import NeuralSettings
from neuraldensity.definition.system import System
from neuraldensity.models.networks import NeuralModel, Shape
from neuraldensity.neural.plan import Plan, make_plan
from neuraldensity.neural.safety.game import Game
from neuraldensity.neural.structure import find_parts
from neuraldensity.simulation.scales import measure_scales

USUAL_RUN, USUAL_STEP, USUAL_OPERATION, GROWTH = 120.0, 5e-3, 1.2e-6, 0.6
"""In seconds: a run of four states, a step of its game and a small operation of torch; and the power by which a run
grows with its states. They were fitted to the problems of docs/benchmarks.md."""
STIFF = 1.4
"""Where a period needs sub-steps, the evidence takes longer."""
LEAST_EFFORT = 0.2


def seconds_for(system: System, settings: NeuralSettings) -> float:
    """At the effort that is measured from the problem."""
    scales = measure_scales(system)
    plan, small = make_plan(system, scales, settings), torch.ones(8)
    operation = _seconds(lambda: [small + small for _ in range(1000)]) / 1000 / USUAL_OPERATION
    with seeded("estimate"), torch.enable_grad():
        units = scales.clearance, scales.cost, 1.0
        model = NeuralModel(system, Shape(settings.width, settings.depth, *units, parts=find_parts(system)))
        step = _game_step(model, plan, settings) / USUAL_STEP if system.has_constraints else operation / 4
    return USUAL_RUN * (system.size / 4) ** GROWTH * (step * operation) ** 0.5 * STIFF ** (system.substeps > 1)


def within_budget(system: System, settings: NeuralSettings) -> NeuralSettings:
    """With a lower effort, if the run would otherwise outlast its time budget."""
    if settings.time_budget is None or settings.effort is not None:
        return settings
    share, usual = (
        settings.time_budget / seconds_for(system, settings),
        make_plan(system, measure_scales(system), settings),
    )
    return settings if share >= 1 else replace(settings, effort=round(max(share, LEAST_EFFORT) * usual.effort, 2))


def _game_step(model: NeuralModel, plan: Plan, settings: NeuralSettings) -> float:
    game, starts = Game(model, plan), model.system.supply.sample(settings.batch_size).requires_grad_()
    model.networks["backup"].requires_grad_()
    step = plan.margin_horizon / plan.margin_steps
    return _seconds(lambda: game.play(starts, plan.margin_steps, step).clearance.sum().backward())


def _seconds(call: Callable[[], object]) -> float:
    """The first call traces."""
    times = []
    for _ in range(4):
        started = time.thread_time()
        call()
        times.append(time.thread_time() - started)
    return min(times)

"""A controller's loop in someone else's simulator."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

import numpy as np
import torch

from neuraldensity.base.monitor import Monitor
from neuraldensity.control.controller import Controller
from neuraldensity.control.loop import Loop
from neuraldensity.definition.system import least
from neuraldensity.simulators.simulator import Engine, Simulator

SIDE_BY_SIDE = 100
LONGEST_HOLD = 100
"""Of a random command, in periods."""


class Episode(NamedTuple):
    inputs: np.ndarray
    measured: np.ndarray
    smallest_clearance: float
    has_failed: bool
    was_implausible: bool
    """Whether the loop saw that the plant is not the declared one."""


@torch.no_grad()
def episodes_in(
    simulator: Simulator, controller: Controller, filters: bool, count: int, periods: int, monitor: Monitor
) -> list[Episode]:
    """With `filters`, random commands go through the filter: half of the episodes' are uniform and new in every period,
    and half are extreme and held."""
    found = list[Episode]()
    with ExitStack() as held:
        engines = [
            held.enter_context(closing(one)) for one in simulator.engines(controller._own, min(count, SIDE_BY_SIDE))
        ]
        monitor.stage("simulator", -(-count // len(engines)) * periods)
        while left := count - len(found):
            is_held = (len(found) + torch.arange(len(engines[:left])))[:, None] % 2 > 0
            found += _side_by_side(
                simulator, controller, engines[:left], is_held if filters else None, periods, monitor
            )
    return found


def _side_by_side(
    simulator: Simulator,
    controller: Controller,
    engines: Sequence[Engine],
    is_held: torch.Tensor | None,
    periods: int,
    monitor: Monitor,
) -> list[Episode]:
    own, loop, count = controller._own, controller.start(), len(engines)
    samples = [engine.begin(int(torch.randint(2**31, ()))) for engine in engines]
    measured, logs = own.sensors.read(own.supply.sample(count)).double().numpy(), []
    lengths, lowest, (failed, odd) = np.zeros(count, int), np.full(count, np.inf), np.zeros((2, count), bool)
    is_live, desired, chance = ~failed, own.controls.sample_extremes(count), LONGEST_HOLD ** -torch.rand(count, 1)
    for period in range(periods + 1):
        states = np.full((count, own.size), np.nan)
        for at in np.flatnonzero(is_live).tolist():
            reading, state = simulator.read(samples[at], own)
            if is_finite := np.isfinite(reading).all():
                measured[at], states[at], lengths[at] = reading, np.nan if state is None else state, period + 1
            failed[at] = samples[at].has_failed or not is_finite
        if is_held is not None:
            extreme = torch.where(torch.rand(count, 1) < chance, own.controls.sample_extremes(count), desired)
            desired = torch.where(is_held, extreme, own.controls.sample(count))
        control = loop(measured, None if is_held is None else desired.numpy())
        logs.append(np.c_[control, measured])
        known = torch.tensor(np.where(np.isnan(states), _best_guess(loop, controller, measured), states)).float()
        clearance = least(own.clearance(own.confine(known), torch.tensor(control).float())).numpy()
        lowest, odd = (
            np.where(is_live, np.minimum(lowest, clearance), lowest),
            odd | (is_live & (loop.health == "implausible")),
        )
        failed |= ~(lowest >= 0)
        is_live &= ~failed & ~np.array([sample.is_over for sample in samples])
        if not is_live.any():
            break
        loop.reset(~is_live)  # or a finished episode would seem to have a frozen sensor, and take long
        for at in np.flatnonzero(is_live).tolist() if period < periods else ():
            samples[at] = engines[at].advance(control[at])
        monitor.advance()
    tables = (np.split(np.array(logs)[:length, at], [own.controls.size], -1) for at, length in enumerate(lengths))
    return [Episode(*table, float(lowest[at]), bool(failed[at]), bool(odd[at])) for at, table in enumerate(tables)]  # type: ignore[call-arg, arg-type]


def _best_guess(loop: Loop, controller: Controller, measured: np.ndarray) -> np.ndarray:
    """What is measured as it was read, and the other states as the loop estimates them."""
    remembering, sensors = controller._remembering, controller._own.sensors
    if not sensors.is_partial or loop._kept is None:
        return measured
    guess = remembering.memory.recalled(remembering.tracker.parts(loop._kept).memory).estimate.double().numpy()
    for source, column in zip(sensors.sources, measured.T, strict=True):
        guess[:, source] = column if source >= 0 else guess[:, source]
    return guess

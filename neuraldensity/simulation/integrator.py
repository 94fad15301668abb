"""The one integrator."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from neuraldensity.compiled.special import shared
from neuraldensity.definition.runge_kutta import Rate, combined, runge_kutta, stage_rates
from neuraldensity.definition.sensors import Sensors
from neuraldensity.definition.system import System
from neuraldensity.simulation.arc import Arc

LONGEST_LEAP = 2.0
"""In widths of the domain. A sound step can cross a whole one: a delayed command does when it changes sides."""


def _held(system: System, state: Tensor, control: Tensor, disturbance: Tensor) -> Rate:
    return lambda stage: system.dynamics(stage if stage is state else system.confine(stage), control, disturbance)


def parts_of(system: System, duration: float) -> int:
    """Where one step cannot follow the dynamics for a period, no step is longer than one that can."""
    return 1 if system.substeps == 1 else math.ceil(duration / system.period * system.substeps - 1e-6)


@shared
def step(
    system: System,
    state: Tensor,
    control: Tensor,
    disturbance: Tensor,
    duration: float | Tensor,
    order: int = 4,
    parts: int | None = None,
) -> Tensor:
    """Advance with the inputs held. Every stage respects saturating and periodic axes. A `duration` that is a tensor
    is taken to be about a period, unless its `parts` are given."""
    parts = parts or (system.substeps if isinstance(duration, Tensor) else parts_of(system, duration))
    # Sub-steps are as long as the classical method bears. There the midpoint method would leave a fast mode undamped.
    order = order if system.substeps == 1 else 4
    for _ in range(parts):
        state = system.confine(runge_kutta(_held(system, state, control, disturbance), state, duration / parts, order))
    return state


def step_along(
    system: System, state: Tensor, control: Tensor, disturbance: Tensor, duration: float
) -> tuple[Tensor, Arc]:
    """`step`, and the path that it takes."""
    return step_through(system, state, control, disturbance, duration)[:2]


@shared
def step_through(
    system: System, state: Tensor, control: Tensor, disturbance: Tensor, duration: float
) -> tuple[Tensor, Arc, list[Tensor]]:
    """The same, and the ends of its sub-steps if it has any. Where a fast mode dies within the step, the path's cubic
    swings beyond them."""
    if (parts := parts_of(system, duration)) == 1:
        rates = stage_rates(_held(system, state, control, disturbance), state, duration)
        return system.confine(combined(state, rates, duration)), Arc.of_rates(state, rates, duration), []
    each, ends, changes = math.ceil(parts / 3), [state], [torch.zeros_like(state)]
    for index in range(3 * each):
        rates = stage_rates(_held(system, ends[-1], control, disturbance), ends[-1], duration / (3 * each))
        changes.append(combined(changes[index], rates, duration / (3 * each)))
        ends.append(system.confine(state + changes[-1]))
    return ends[-1], Arc.through_thirds(state, *changes[each::each]), ends[1:]


def lowest_at(system: System, states: list[Tensor]) -> Tensor:
    return torch.stack([system.clearance(state) for state in states]).amin(0)


def swept(
    system: System, state: Tensor, control: Tensor, disturbance: Tensor, duration: float
) -> tuple[Tensor, Tensor]:
    """`step`, and each constraint's least clearance at the ends of its quarters or its sub-steps. This is the rule of
    every rollout that looks ahead without gradients. Evidence searches the step instead, in `period.advance`."""
    after, arc, ends = step_through(system, state, control, disturbance, duration)
    return after, lowest_at(system, ends) if ends else torch.minimum(
        system.clearance(after), arc.lowest_of_three(system)
    )


def steer(
    system: System,
    state: Tensor,
    law: Callable[[Tensor], Tensor],
    disturbance: Tensor,
    duration: float | Tensor,
    substeps: int,
    parts: int | None = None,
) -> Tensor:
    """Advance in midpoint sub-steps, asking `law` before each."""
    for _ in range(substeps):
        state = step(system, state, law(state), disturbance, duration / substeps, 2, parts)
    return state


def anticipated(system: System, state: Tensor, rate: Tensor, duration: float) -> Tensor:
    """Where to ask the policy for a step of several control periods.

    Holding the first input for the whole step would give it a lag that it does not have. So it is asked at the
    predicted middle of the step, less the half period by which it really lags.
    """
    lead = (duration - system.period) / 2
    return system.confine(state.add(rate, alpha=lead)) if lead > 0 else state


def displacement(system: System | Sensors, start: Tensor, end: Tensor) -> Tensor:
    """`end - start`, the short way round periodic axes."""
    change = end - start
    if not system.periodic:
        return change
    width = system.width.like(change)
    turns = torch.zeros_like(change)
    turns[:, system.periodic] = (change.detach() / width).round()[:, system.periodic]
    return change - turns * width


def is_sound(system: System, start: Tensor, end: Tensor) -> Tensor:
    """Whether a step neither leapt too far nor ended in NaN, (batch, 1). A thermal runaway outpaces any step."""
    leap = displacement(system, start.detach(), end.detach()).abs()
    return (leap < LONGEST_LEAP * system.width.like(leap)).all(-1, keepdim=True)


def unless_blown_up(system: System, start: Tensor, end: Tensor) -> Tensor:
    """For pricing alone: a doomed run stays where it was, and goes on paying what it pays there."""
    return torch.where(is_sound(system, start, end), end, start)


def discounted_length(discount: float, duration: float) -> float:
    """∫ exp(-κt) dt over one step."""
    return -math.expm1(-discount * duration) / discount

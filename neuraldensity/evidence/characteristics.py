"""The paper's two-step evaluation of the density at a point. It needs no grid and no network."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.precision import in_float32
from neuraldensity.control.arrays import States
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.system import System, columns
from neuraldensity.simulation import flow

LIFETIMES = 24
BISECTIONS = 14
NUDGE = 1e-3

Field = Callable[[Tensor], Tensor]


@in_float32()
def density_at(
    problem: Problem,
    controller: Field,
    state: Any,
    *,
    disturbance: Field | None = None,
    time: float | None = None,
    initial: Field | None = None,
    step: float | None = None,
) -> Any:
    """ρ under any state feedback: follow x' = -F backward, then integrate ρ' = φ - (κ + ∇·F)ρ forward along that path.

    Without `time` this is the stationary density. With it, the density that long after `initial` (0 if left out).
    `disturbance` is a state feedback too, and defaults to the problem's fixed one or the centre of its set.
    Mass that has stopped on the face of a saturating axis has no density, and is not counted.
    """
    system = System(problem)
    if not system.supply.has_density:
        raise InputError("density_at needs a supply with a density: a Box, a Ball, or a Region without a transform.")
    if (initial is not None and time is None) or (time is not None and time < 0) or (step is not None and step <= 0):
        raise InputError("`initial` needs a `time`, which must not be negative, and `step` must be positive.")
    duration = LIFETIMES / system.discount if time is None else time
    steps = max(1, math.ceil(duration / (step or system.period)))

    def rate(points: Tensor) -> Tensor:
        points = points.float()
        pushed = (
            system.disturbances.center.like(points).expand(len(points), -1)
            if disturbance is None
            else disturbance(points)
        )
        return system.dynamics(points, system.controls.project(columns(controller(points))), columns(pushed)).double()

    states = States(system, state)
    return states.answer(
        states.map(lambda batch: _along_characteristics(system, rate, batch.double(), steps, duration / steps, initial))
    )


def _along_characteristics(
    system: System, rate: Field, points: Tensor, steps: int, step: float, initial: Field | None
) -> Tensor:
    reach = 10 * system.width.exact
    reach[system.saturating] = 0
    reach[system.periodic] = torch.inf
    path, alive = [points], [torch.ones(len(points), dtype=torch.bool)]
    for _ in range(steps):
        before = flow.runge_kutta(lambda state: rate(system.wrap(state)), path[-1], -step)
        # No mass comes through a saturating face, or from far beyond the domain.
        alive.append(alive[-1] & ((before - system.domain.project(before)).abs() <= reach).all(-1))
        path.append(torch.where(alive[-1][:, None], before, path[-1]))
        if not alive[-1].any():
            break

    def supply(state: Tensor) -> Tensor:
        return system.problem.supply_rate * system.supply.density(system.wrap(state))

    density = alive[-1] * (initial(system.wrap(path[-1]).float()).double() if initial else 0.0)
    start_decay = _decay_rate(system, rate, path[-1])
    for start, end, moving in zip(path[:0:-1], path[-2::-1], alive[:0:-1], strict=True):
        end_decay = _decay_rate(system, rate, end)
        decay, switch = (start_decay + end_decay) / 2, _supply_edge(supply, start, end)
        for source, share in ((supply(start), switch), (supply(end), 1 - switch)):
            exponent = decay * share * step
            filled = torch.where(exponent.abs() > 1e-12, -torch.expm1(-exponent) / decay, share * step)
            density = density * (-exponent).exp() + source * filled
        density, start_decay = density * moving, end_decay
    return density


def _decay_rate(system: System, rate: Field, points: Tensor) -> Tensor:
    """κ + ∇·F, by central differences, so that the controller need not be differentiable."""
    nudges = torch.diag(NUDGE * system.width.exact)[:, None]
    moved = system.wrap(torch.stack([points + nudges, points - nudges]).flatten(0, 2))
    ahead, behind = rate(moved).view(2, system.size, len(points), system.size).diagonal(0, 1, 3)
    return system.discount + ((ahead - behind) / (2 * NUDGE * system.width.exact)).sum(-1)


def _supply_edge(supply: Field, start: Tensor, end: Tensor) -> Tensor:
    """The share of a step at which φ jumps. Stepping over the jump would leave a first-order error."""
    first = supply(start)
    low, high = torch.zeros_like(first), torch.ones_like(first)
    for _ in range(BISECTIONS if (first != supply(end)).any() else 0):
        middle = (low + high) / 2
        same = supply(torch.lerp(start, end, middle[:, None])) == first
        low, high = torch.where(same, middle, low), torch.where(same, high, middle)
    return (low + high) / 2

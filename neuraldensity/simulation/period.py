"""One control period of a run that is evidence: no danger passes between instants, and no change is rounded away."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.compiled.special import only_where, repeated
from neuraldensity.definition.system import System
from neuraldensity.simulation.integrator import displacement, lowest_at, step_through

SUBSTEPS = 8, 64, 512
"""Each is tried where the one before it disagrees with the one before that."""
TOLERANCE = 1e-4
"""Of the domain's width."""
SMOOTH = 0.02
"""A step needs no second look if its cubic term is a smaller share of its linear one."""


class Moved(NamedTuple):
    state: Tensor
    remainder: Tensor
    """What float32 could not add to the state. It is carried on, so that slow changes add up."""
    lowest: Tensor
    """Each constraint's least clearance so far."""


class Sampled(System):
    """A system with parts that change only at the control instants. No step can be longer than its period."""

    smooth: System
    """An approximation without such parts, whose scales it shares."""

    def advance(self, start: Moved, control: Tensor, disturbance: Tensor, exact: bool) -> Moved:
        raise NotImplementedError


def advance(system: System, start: Moved, control: Tensor, disturbance: Tensor, hold: float, exact: bool) -> Moved:
    """With `exact`, the error is controlled by sub-steps, and no gradient flows."""
    if isinstance(system, Sampled):
        return system.advance(start, control, disturbance, exact)
    *moved, is_rough = _step(system, hold, *start, control, disturbance)
    for count in SUBSTEPS if exact else ():
        arguments = *start, control, disturbance, moved[0]
        *moved, is_rough = only_where(is_rough, partial(_refined, system, hold, count), arguments, [*moved, is_rough])
    return Moved(*moved)


def _step(
    system: System, hold: float, state: Tensor, remainder: Tensor, lowest: Tensor, *inputs: Tensor
) -> list[Tensor]:
    _, arc, ends = step_through(system, state, inputs[0], inputs[1], hold)
    change = arc.linear + (arc.square + arc.cube) + remainder
    free = state + change
    after = system.confine(free)
    remainder = torch.where(after == free, change - (free - state), 0).detach()
    cube, linear = (_size(system, term) for term in (arc.cube, arc.linear))
    is_rough = ~(cube <= SMOOTH * linear + TOLERANCE / 100)
    if system.has_constraints:
        found = arc.lowest(system, after)
        lowest = torch.minimum(
            lowest, torch.where(is_rough[:, None], lowest_at(system, ends), found) if ends else found
        )
    for share in (0, 0.25, 0.5, 0.75, 1) * system.reads_control:
        lowest = torch.minimum(lowest, arc.clearance(system, share, inputs[0]))
    return [after, remainder, lowest, is_rough]


def _refined(system: System, hold: float, count: int, *rows: Tensor) -> Sequence[Tensor]:
    def substep(*carried: Tensor) -> list[Tensor]:
        return [*_step(system, hold / count, *carried)[:3], *carried[3:]]

    moved = repeated(substep, rows[:-1], count)[:3]
    return [*moved, ~(_size(system, displacement(system, rows[-1], moved[0])) <= TOLERANCE)]


def _size(system: System, change: Tensor) -> Tensor:
    return (change.detach() / system.width.like(change)).abs().amax(-1)

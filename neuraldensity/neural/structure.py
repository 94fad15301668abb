"""Whether a plant falls into parts, from which of its derivatives are ever other than zero."""

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.definition.system import System
from neuraldensity.models.parts import Parts, Sights

PROBES = 256
FEWEST_PARTS = 3
WIDEST_SIGHT = 0.6
"""Of all the states, for the control that sees most."""


@torch.inference_mode(False)
@torch.enable_grad()
def find_parts(system: System) -> Parts | None:
    """A coupling that the probes miss does no harm: the whole networks still see every state."""
    if min(system.controls.size, system.constraint_count) < FEWEST_PARTS:
        return None
    with seeded("parts"):
        states = torch.cat([system.domain.sample(PROBES), system.supply.sample(PROBES)]).requires_grad_()
        controls = system.controls.sample(len(states)).requires_grad_()
        rates = system.dynamics(states, controls, system.disturbances.sample(len(states)))
    feeds, moves = _dependence(rates, states) | torch.eye(system.size, dtype=torch.bool), _dependence(rates, controls)
    # From each constraint back through the dynamics, until a control is met.
    chain = _dependence(system.clearance(states), states)
    for _ in range(system.size):
        chain = torch.where(_through(chain, moves).any(-1, keepdim=True), chain, _through(chain, feeds))
    guards, near = _through(chain, moves).T, _through(chain, feeds)
    seen = _through(moves.T, feeds) | _through(guards, near) | _dependence(system.legacy(states), states)
    if seen.sum(-1).max() > WIDEST_SIGHT * system.size:
        return None
    return Parts(_indices(seen), _indices(guards), _indices(near))


def _dependence(outputs: Tensor, inputs: Tensor) -> Tensor:
    """(outputs, inputs)."""
    columns = (outputs + 0 * inputs[:, :1]).T
    slopes = [torch.autograd.grad(column.sum(), inputs, retain_graph=True)[0] for column in columns]
    return (torch.stack(slopes).nan_to_num(0) != 0).any(1)


def _through(first: Tensor, second: Tensor) -> Tensor:
    return first.float() @ second.float() > 0


def _indices(flags: Tensor) -> Sights:
    return [row.nonzero()[:, 0].tolist() for row in flags]

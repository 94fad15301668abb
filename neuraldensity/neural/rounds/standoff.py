"""The distance that a round's policy keeps from the edge of the safe set."""

import torch
from torch import Tensor

from neuraldensity.neural.collocation import CHUNK
from neuraldensity.neural.rounds.hjb import penalty
from neuraldensity.neural.workspace import Workspace

FIRST = 8.0
"""As a multiple of the plan's. A wide hinge is easier to learn."""
LAST = 0.5
"""The same, from the last planned round on, unless the user chose it. Only a failed test asks for more."""
CHEAP = 0.02
"""Of the cost."""


def scheduled_standoff(work: Workspace) -> Tensor:
    last = 1 if work.settings.standoff else LAST
    factor = work.rounds.caution * FIRST ** (1 - work.maturity) * last**work.maturity
    return factor * torch.tensor(work.plan.standoff, device=work.device)


@torch.no_grad()
def widen_while_cheap(work: Workspace) -> None:
    """After a failed test, and up to the first round's. Where few runs graze the edge, room is nearly free, and to find
    out how much they need would take a round for each doubling. The penalty that the last policy would pay bounds what
    room costs, since the next can only do better."""
    model, caution = work.model, work.rounds.caution
    if caution == 1:
        return
    chunks = work.rounds.points["population"].to(work.device).split(CHUNK)
    cost = sum(work.system.cost(states, model.solved_control(states)).sum().item() for states in chunks)
    while (caution := 2 * caution) * LAST <= FIRST:
        model.standoff = 2 * model.standoff
        if not sum(penalty(model, model.view(states)).sum().item() for states in chunks) <= CHEAP * abs(cost):
            model.standoff = model.standoff / 2
            return

"""The distance that a round's policy keeps from the edge of the safe set, and what failed runs do to it."""

import torch
from torch import Tensor

from neuraldensity.neural.collocation import CHUNK
from neuraldensity.neural.records import Round
from neuraldensity.neural.rounds.hjb import penalty
from neuraldensity.neural.rounds.survey import SHALLOW
from neuraldensity.neural.workspace import Workspace

FIRST = 8.0
"""As a multiple of the plan's. A wide hinge is easier to learn."""
LAST = 0.5
"""The same, from the last planned round on, unless the user chose it. Only runs that failed ask for more."""
MOST_CAUTION = 64.0
"""The stand-off is then over 6% of the clearance scale. What still fails does not lack room."""
CHEAP = 0.02
"""Of the cost."""


def scheduled_standoff(work: Workspace) -> Tensor:
    last = 1 if work.settings.standoff else LAST
    factor = work.rounds.caution * FIRST ** (1 - work.maturity) * last**work.maturity
    return factor * torch.tensor(work.plan.standoff, device=work.device)


def grow_cautious(work: Workspace, factor: float) -> None:
    """After a failed stopping test. A wider stand-off costs a percent or so. To commit to an escape sooner can triple
    the cost, so that is kept for wrong turns. A deep failure that outlasts it may be none, and gets room too."""
    rounds, last = work.rounds, work.rounds.history[-1]
    may_widen = work.settings.standoff is None and rounds.caution < MOST_CAUTION
    if may_widen and (_is_shallow(last) or rounds.foresight > 1):
        rounds.caution *= factor
    if not (may_widen and _is_shallow(last)) and (last.get("falsified") or last["unsafe_runs"]):
        rounds.foresight *= factor


@torch.no_grad()
def widen_while_cheap(work: Workspace) -> None:
    """Up to the first round's. Where few runs graze the edge, room is nearly free, and to find out how much they need
    would take a round for each doubling. Its price is estimated by the penalty that the last population would pay."""
    model, rounds = work.model, work.rounds
    if not _needs_room(work):
        return
    chunks = rounds.points["population"].to(work.device).split(CHUNK)
    cost = sum(work.system.cost(states, model.solved_control(states)).sum().item() for states in chunks)
    while 2 * rounds.caution * LAST <= FIRST:
        model.standoff = 2 * model.standoff
        if not sum(penalty(model, model.view(states)).sum().item() for states in chunks) <= CHEAP * abs(cost):
            model.standoff = model.standoff / 2
            return
        rounds.caution *= 2


def _needs_room(work: Workspace) -> bool:
    """After a failed test, or just before the first if runs grazed the edge even with the last round's wider one."""
    if work.rounds.caution > 1:
        return True
    if work.rounds_left or work.position.round < 2 or work.settings.standoff or not work.is_meant_to_hold:
        return False
    last = work.rounds.history[-1]
    return last["close_calls"] > 0 and _is_shallow(last)


def _is_shallow(figures: Round) -> bool:
    return figures.get("depth", 0) < SHALLOW

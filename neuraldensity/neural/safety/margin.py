"""The margin h(x) = max_u min_d min_t clearance(x_t), fitted to what the game's two players make of it."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from neuraldensity.definition.system import least
from neuraldensity.models.networks import LEAST_ERROR, NeuralModel
from neuraldensity.neural.safety.escapes import Escapes, margins_of
from neuraldensity.neural.safety.game import LOST, scaled_clearance
from neuraldensity.neural.safety.pools import margin_pool
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace


@dataclass(frozen=True)
class MarginTuning:
    rates: Rates = Rates(1.0, 0.002)
    refit_rates: Rates = Rates(0.5, 0.002)
    refit_share: float = 0.75
    """Of the first fit's steps and labels."""
    longest: int = 300
    """In steps. Longer rollouts are as much fewer."""
    batch: float = 4
    knee: float = 0.003
    """Misses beyond this many clearance scales count linearly."""
    near: float = 0.05
    """Within this many clearance scales of the edge, a state counts as meeting it."""
    clear: float = 0.02
    """Where a margin and its estimate both exceed this, their difference counts for at most a third of it in the
    error. Margins jump where the backup changes its route, and the stand-off would make a wall of that line."""


MARGIN = MarginTuning()


def margin_losses(
    model: NeuralModel, encoded: Tensor, clearance: Tensor, margins: Tensor, knee: float
) -> tuple[Tensor, Tensor]:
    """For each row, the loss of clearance - h and of its local error. Misses beyond `knee` count linearly."""
    estimate, log_error = model.margin_outputs(encoded)
    deficit, weight = clearance - margins, relevance(margins)
    # Where nothing is lost any negative output is right, which puts the kink of h in the right place.
    miss = torch.where(deficit > 0, estimate - deficit, estimate.relu())
    error = (estimate.detach().relu() - deficit).abs()
    is_clear = torch.minimum(margins, clearance - estimate.detach()) > MARGIN.clear
    error = 1 + torch.where(is_clear, error.clamp(max=MARGIN.clear / 3), error) / LEAST_ERROR
    likelihood = log_error + _capped(error * (-log_error).clamp(max=3).exp())
    return (weight * ((miss.square() + knee**2).sqrt() - knee)).mean(-1), 0.1 * knee * (weight * likelihood).mean(-1)


def _capped(ratio: Tensor) -> Tensor:
    """With this the error's loss is a Laplace likelihood that a wild miss cannot dominate."""
    return 20 * (ratio / 20).asinh()


def hope(margin: Tensor) -> Tensor:
    """The doomed matter little."""
    return 0.1 + torch.sigmoid(8 * margin + 3)


def relevance(margins: Tensor) -> Tensor:
    """Accuracy matters most where a margin is near 0 and no other is far below."""
    return (0.2 + 1 / (1 + (margins / 0.15).square())) * hope(least(margins))[:, None]


@torch.no_grad()
def is_too_coarse(work: Workspace) -> bool:
    """Whether, where the density meets the edge, the margin holds the policy back by more than the planned stand-off:
    through its error, or through a backup that gives up room which the policy's own runs keep."""
    model, states = work.model, work.rounds.points["population"].to(work.device)
    spare, margins, planned = model.spare(states), model.margins(states), states.new_tensor(work.plan.standoff)
    near = spare < MARGIN.near * model.clearance_scale.like(spare)
    kept, promised = (least(part / planned).quantile(0.005) for part in (work.system.clearance(states), margins))
    is_wasteful = work.system.ordinary is None and kept - promised > 2
    return bool(near.any() and (is_wasteful or ((margins - spare - model.standoff) / planned)[near].mean() > 1))


class MarginStage(Stage):
    """Regress the margin on finer rollouts of the finished players."""

    title = "margin"
    trains = ("margin",)

    def __init__(self, work: Workspace, is_refit: bool) -> None:
        rates, share = (MARGIN.refit_rates, MARGIN.refit_share) if is_refit else (MARGIN.rates, 1)
        super().__init__(work, work.plan.scaled(share * work.settings.margin_steps), rates)
        self.escapes = Escapes(work)
        horizon = work.plan.margin_horizon
        self.span = math.ceil(min(max(horizon, 1.1 * work.horizon.last_settling), 2 * horizon) / self.escapes.step)
        runs = share * 16 * work.settings.population * min(1, MARGIN.longest / self.span)
        chunks = margin_pool(work, work.plan.scaled(runs), informed=True).split(self.escapes.chunk(self.span))
        states, margins = map(torch.cat, zip(*map(self._label, chunks), strict=True))
        clearance = scaled_clearance(self.model, states[None])[0]
        self.examples = self.model.encode(states), clearance, margins
        self.misses = work.system.fused(partial(margin_losses, work.model, knee=MARGIN.knee))

    def _label(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Each rollout runs a little long, so that a few of its later states get a full horizon too."""
        extra = self.span // 5
        path, lowest = self.escapes(starts, self.span + extra)
        taken = [0, extra // 3, extra]
        margins = torch.cat([margins_of(lowest[index : index + self.span]) for index in taken])
        states = path[taken].flatten(0, 1)
        is_start = torch.arange(len(states), device=states.device) < len(starts)
        known = (is_start | (least(margins) > -LOST)) & (~self.system.outside(states) | (self.model.shape.sight > 1))
        return states[known], margins[known]

    def losses(self) -> dict[str, Tensor]:
        rows = self.draw(self.examples[0], MARGIN.batch)
        fit, error_fit = self.misses(*(part.index_select(0, rows) for part in self.examples))
        return {"fit": fit.mean(), "error_fit": error_fit.mean()}

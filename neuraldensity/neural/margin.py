"""The margin h(x) = max_u min_d min_t clearance(x_t): first the game's two players, then h under their play."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from neuraldensity.control.networks import LEAST_ERROR, NeuralModel
from neuraldensity.control.stress import run_length, stress_runs
from neuraldensity.neural.collocation import jitter, onto_edge, resample, states_of
from neuraldensity.neural.game import Detours, Game, input_distance, scaled_clearance, soft_least
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace
from neuraldensity.system import least


@dataclass(frozen=True)
class GameTuning:
    """Lengths are in clearance scales, and batch sizes in batches."""

    parts: int = 6
    """The pool is drawn again for each part, as the margin gets better at finding the edge."""
    rates: Rates = Rates(1.0, 0.02)
    """Over all parts."""
    refit_rates: Rates = Rates(0.3, 0.02)
    settled: float = 0.002
    """The game ends early once a whole part moves the margins by less."""
    step_range: tuple[float, float] = (0.9, 1.2)
    """A fixed step would let the players dodge between the instants that are checked."""
    fresh_batch: float = 0.375
    revisited_batch: float = 0.125
    """Starts near those where a detour paid."""
    longest_detour: float = 1 / 3
    """Of the horizon."""
    imitation: float = 2.0
    lingering: float = 0.02
    """The weight of the mean clearance, which guides both players after the closest approach has passed."""
    knee: float = 0.02
    """Of the rough margin that is fitted along the way."""


@dataclass(frozen=True)
class MarginTuning:
    rates: Rates = Rates(1.0, 0.002)
    refit_rates: Rates = Rates(0.5, 0.002)
    refit_share: float = 0.75
    """Of the first fit's steps and labels."""
    batch: float = 4
    refinement: int = 3
    """Labels take this many steps for each of the game's."""
    knee: float = 0.003
    """Misses beyond this many clearance scales count linearly."""
    near: float = 0.05
    """Within this many clearance scales of the edge, a state counts as meeting it."""


GAME, MARGIN = GameTuning(), MarginTuning()


def margin_losses(
    model: NeuralModel, encoded: Tensor, deficit: Tensor, weight: Tensor, knee: float
) -> tuple[Tensor, Tensor]:
    """For each row, the loss of clearance - h and of its local error. Misses beyond `knee` count linearly."""
    estimate, log_error = model.margin_outputs(encoded)
    # Where nothing is lost any negative output is right, which puts the kink of h in the right place.
    miss = torch.where(deficit > 0, estimate - deficit, estimate.relu())
    error = 1 + (estimate.detach().relu() - deficit).abs() / LEAST_ERROR
    likelihood = log_error + _capped(error * (-log_error).clamp(max=3).exp())
    return (weight * ((miss.square() + knee**2).sqrt() - knee)).mean(-1), 0.1 * knee * (weight * likelihood).mean(-1)


def _capped(ratio: Tensor) -> Tensor:
    """With this the error's loss is a Laplace likelihood that a wild miss cannot dominate."""
    return 20 * (ratio / 20).asinh()


def _hope(margin: Tensor) -> Tensor:
    """The doomed matter little."""
    return 0.1 + torch.sigmoid(8 * margin + 3)


def relevance(margins: Tensor) -> Tensor:
    """Accuracy matters most where a margin is near 0 and no other is far below."""
    return (0.2 + 1 / (1 + (margins / 0.15).square())) * _hope(least(margins))[:, None]


@torch.no_grad()
def margin_pool(work: Workspace, count: int, informed: bool) -> Tensor:
    """The whole domain and, once the margin is roughly known, the states that a safe controller reaches."""
    model, system, device = work.model, work.system, work.device
    anywhere, starts = system.domain.sample(count // 4, device), system.supply.sample(count // 8, device)
    if not informed:
        return torch.cat([anywhere, starts, jitter(system, starts, 0.3)])
    if not work.progress.round:
        near, far = jitter(system, _reached_with_guard(work, count // 2), 0.15).chunk(2)
        return torch.cat([anywhere, starts, near, onto_edge(model, torch.cat([far, anywhere[: count // 8]]), 0.2, 0.1)])
    visited = torch.cat([work.progress.points["population"], work.progress.points["reached"]]).to(device)
    near, far = jitter(system, resample(visited, 3 * count // 4), 0.08).chunk(2)
    edge = onto_edge(model, torch.cat([far, anywhere[: count // 16]]), 0.1, 0.1)
    return torch.cat([anywhere[-count // 8 :], starts[: count // 16], near, edge])


def _reached_with_guard(work: Workspace, count: int) -> Tensor:
    """There is no policy yet, so the legacy controller stands in, and hands over to the backup near the edge."""
    model, system = work.model, work.system

    def guarded(state: Tensor) -> Tensor:
        tight = least(model.margins(state) / model.clearance_scale.like(state)) < MARGIN.near
        return torch.where(tight[:, None], model.backup(state), system.legacy(state))

    period = max(work.plan.rollout_step, work.plan.screening_period)
    runs = stress_runs(model, guarded, work.settings.population // 4, run_length(system) / 2, period=period, samples=60)
    return states_of(runs, 0.5 * system.discount, count)


@torch.no_grad()
def is_too_coarse(work: Workspace) -> bool:
    """Whether, where the density meets the edge, the margin's error adds more than the planned stand-off itself."""
    model, states = work.model, work.progress.points["population"].to(work.device)
    spare = model.spare(states)
    allowance = (model.margins(states) - spare - model.standoff) / spare.new_tensor(work.plan.standoff)
    near = spare < MARGIN.near * model.clearance_scale.like(spare)
    return bool(near.any() and allowance[near].mean() > 1)


class GameStage(Stage):
    """Descent-ascent through rollouts that span the whole escape. A rough margin is fitted along the way."""

    title = "game"
    trains = ("backup", "adversary", "margin")

    def __init__(self, work: Workspace, part: int) -> None:
        rates = Rates(*(GAME.rates.at(index / GAME.parts) for index in (part, part + 1)))
        is_refit = work.progress.round > 0
        super().__init__(work, self.steps_of_a_part(work), GAME.refit_rates if is_refit else rates)
        self.pool = margin_pool(work, 16 * work.settings.population, informed=is_refit or part > 0)
        self.regretted = resample(self.pool, work.settings.batch_size)
        self.blocks = 2 + self.system.is_game
        self.game, self.lessons = Game(self.model, order=2), work.system.fused(self._lessons)

    @staticmethod
    def steps_of_a_part(work: Workspace) -> int:
        return work.plan.scaled(work.settings.game_steps / GAME.parts)

    def losses(self) -> dict[str, Tensor]:
        model, plan = self.model, self.work.plan
        step = plan.margin_horizon / plan.margin_steps * torch.empty(()).uniform_(*GAME.step_range).item()
        revisited = jitter(self.system, self.regretted[self.draw(self.regretted, GAME.revisited_batch)], 0.1)
        starts = torch.cat([self.pool[self.draw(self.pool, GAME.fresh_batch)], revisited])
        detours = self._detours(len(starts))
        path = self.game.play(starts.repeat(self.blocks, 1), plan.margin_steps, step, detours)
        clearance = scaled_clearance(model, path)
        outcome = soft_least(clearance[1:].amin(0)) + GAME.lingering * soft_least(clearance).asinh().mean(0)
        weight, own = _hope(outcome.detach()), clearance[:, : len(starts)].detach()

        outcomes, (control, disturbance) = outcome.detach().chunk(self.blocks), (detours.control, detours.disturbance)
        tried = outcomes[0], outcomes[1], outcomes[-1], control.chunk(self.blocks)[1], disturbance[-len(starts) :]
        regret, fit, error_fit = self.lessons(starts, *tried, own[0], own.amin(0))
        worst = regret.detach().topk(max(1, len(starts) // 32)).indices
        self.regretted = torch.cat([self.regretted[len(worst) :], starts[worst]])
        idle = 0 if self.system.is_game else 0 * sum(map(torch.sum, model.networks["adversary"].parameters()))
        return {
            "objective": idle - (weight * outcome).mean(),
            "regret": GAME.imitation * (weight[: len(starts)] * regret).mean(),
            "fit": fit.mean(),
            "error_fit": error_fit.mean(),
        }

    def _lessons(self, starts: Tensor, *rows: Tensor) -> tuple[Tensor, ...]:
        """Gradients cannot tell that turning the other way is better, so detours that paid off are imitated."""
        model, system = self.model, self.system
        plain, swerved, provoked, control, disturbance, clearance, margins = rows
        regret = (swerved - plain).relu() * input_distance(system.controls, model.backup(starts), control)
        missed = (plain - provoked).relu() * input_distance(system.disturbances, model.adversary(starts), disturbance)
        fit = margin_losses(model, model.encode(starts), clearance - margins, relevance(margins), GAME.knee)
        return regret + missed, *fit

    @torch.no_grad()
    def outcomes(self) -> Tensor:
        """The margins of a fixed sample of the pool under the players as they are now."""
        plan, starts = self.work.plan, self.pool[:: max(1, len(self.pool) // 2048)]
        path = self.game.play(starts, plan.margin_steps, plan.margin_horizon / plan.margin_steps)
        return least(scaled_clearance(self.model, path).amin(0))

    def _detours(self, count: int) -> Detours:
        """The blocks of runs take none, the control's, and in a game the disturbance's."""
        controls, disturbances = self.system.controls, self.system.disturbances
        block = torch.arange(self.blocks, device=self.device).repeat_interleave(count)[:, None]
        steps = torch.randint_like(block, 1, int(self.work.plan.margin_steps * GAME.longest_detour) + 1)
        control, disturbance = (inputs.sample_extremes(len(block), self.device) for inputs in (controls, disturbances))
        return Detours(control, steps * (block == 1), disturbance, steps * (block == 2))


class MarginStage(Stage):
    """Regress the margin on finer rollouts of the finished players."""

    title = "margin"
    trains = ("margin",)

    def __init__(self, work: Workspace) -> None:
        rates, share = (MARGIN.refit_rates, MARGIN.refit_share) if work.progress.round else (MARGIN.rates, 1)
        super().__init__(work, work.plan.scaled(share * work.settings.margin_steps), rates)
        pool = margin_pool(work, work.plan.scaled(share * 16 * work.settings.population), informed=True)
        self.game = Game(self.model, order=4)
        with torch.no_grad():
            states, clearance, margins = map(torch.cat, zip(*map(self._label, pool.split(4096)), strict=True))
        self.examples = self.model.encode(states), clearance - margins, relevance(margins)
        self.misses = work.system.fused(partial(margin_losses, work.model, knee=MARGIN.knee))

    def _label(self, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each rollout runs a little long, so that a few of its later states get a full horizon too."""
        plan = self.work.plan
        steps = MARGIN.refinement * plan.margin_steps
        extra = steps // 5
        path = self.game.play(starts, steps + extra, plan.margin_horizon / steps)
        clearance = scaled_clearance(self.model, path)
        taken = [0, extra // 3, extra]
        margins = torch.cat([clearance[index : index + steps + 1].amin(0) for index in taken])
        states = path[taken].flatten(0, 1)
        inside = ~self.system.outside(states)
        return states[inside], clearance[taken].flatten(0, 1)[inside], margins[inside]

    def losses(self) -> dict[str, Tensor]:
        rows = self.draw(self.examples[0], MARGIN.batch)
        fit, error_fit = self.misses(*(part.index_select(0, rows) for part in self.examples))
        return {"fit": fit.mean(), "error_fit": error_fit.mean()}

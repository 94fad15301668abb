"""The training of the backup and the adversary."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.system import least
from neuraldensity.neural.collocation import resample, scatter
from neuraldensity.neural.safety.game import Detours, Game, input_distance, scaled_clearance, soft_least
from neuraldensity.neural.safety.margin import hope, margin_losses
from neuraldensity.neural.safety.pools import margin_pool
from neuraldensity.neural.stage import Rates, Stage
from neuraldensity.neural.workspace import Workspace


@dataclass(frozen=True)
class GameTuning:
    """Lengths are in clearance scales, and batch sizes in batches."""

    parts: int = 6
    """The pool is drawn again for each part, as the margin gets better at finding the edge."""
    rates: Rates = Rates(1.0, 0.02)
    """Over all parts."""
    refit_rates: Rates = Rates(0.3, 0.02)
    settled: float = 0.003
    telling: float = 0.25
    """The game ends early once a whole part moves the margins by less, in rms. Only this near the edge counts."""
    step_range: tuple[float, float] = (0.9, 1.2)
    """A fixed step would let the players dodge between the instants that are checked."""
    fresh_batch: float = 0.375
    revisited_batch: float = 0.125
    """Starts near those where a detour paid."""
    longest_detour: float = 1 / 3
    """Of the horizon."""
    lasting_detours: float = 0.15
    """This share lasts for all of it. A backup that is wrong everywhere would undo a shorter one."""
    imitation: float = 2.0
    lingering: float = 0.02
    """The weight of the mean clearance, which guides both players after the closest approach has passed."""
    edge: float = 0.05
    edge_weight: float = 2.0
    """A margin this near 0 counts so many times more. Where two routes meet, the backup would otherwise give up a
    narrow but safe one to widen the other, and dither where only one is left."""
    each_part: float = 0.7
    """With parts, a refit raises every constraint's margin too, by this weight at 0. The backup would otherwise waste
    all but the least, erratically, and the margin's fit would miss pockets. A first game showed no clear gain."""
    drift_ahead: float = 12.0
    most_drift: float = 0.05
    """What a run loses in the last quarter of the horizon counts this many times more, up to this much. The backup
    would otherwise drift over the edge, too slowly for the horizon to show."""
    knee: float = 0.02
    """Of the rough margin that is fitted along the way."""


GAME = GameTuning()


class GameStage(Stage):
    """Descent-ascent through rollouts that span the whole escape. A rough margin is fitted along the way."""

    title = "game"
    trains = ("backup", "adversary", "margin")

    def __init__(self, work: Workspace, part: int, is_refit: bool = False) -> None:
        rates = Rates(*(GAME.rates.at(index / GAME.parts) for index in (part, part + 1)))
        super().__init__(work, self.steps_of_a_part(work), GAME.refit_rates if is_refit else rates)
        self.pool = margin_pool(work, 16 * work.settings.population, informed=is_refit or part > 0)
        self.regretted = resample(self.pool, work.settings.batch_size)
        self.tends_each_part = is_refit and self.model.shape.parts is not None
        self.blocks = 2 + self.system.is_game
        runs = round(self.blocks * (GAME.fresh_batch + GAME.revisited_batch) * work.settings.batch_size)
        self.game, self.lessons = Game(self.model, work.plan, runs), work.system.fused(self._lessons)

    @staticmethod
    def steps_of_a_part(work: Workspace) -> int:
        return work.plan.scaled(work.settings.game_steps / GAME.parts)

    def losses(self) -> dict[str, Tensor]:
        model, plan = self.model, self.work.plan
        step = plan.margin_horizon / plan.margin_steps * torch.empty(()).uniform_(*GAME.step_range).item()
        revisited = scatter(self.system, self.regretted[self.draw(self.regretted, GAME.revisited_batch)], 0.1)
        starts = torch.cat([self.pool[self.draw(self.pool, GAME.fresh_batch)], revisited])
        detours = self._detours(len(starts))
        _, clearance, lowest, usual = self.game.play(starts.repeat(self.blocks, 1), plan.margin_steps, step, detours)
        outcome = soft_least(lowest) + GAME.lingering * usual
        weight = hope(outcome.detach())
        outcome = outcome + GAME.edge_weight * GAME.edge * (least(lowest) / GAME.edge).tanh()
        if self.tends_each_part:
            outcome = outcome + GAME.each_part * GAME.edge * (lowest / GAME.edge).asinh().sum(-1)

        outcomes, (control, disturbance) = outcome.detach().chunk(self.blocks), (detours.control, detours.disturbance)
        tried = outcomes[0], outcomes[1], outcomes[-1], control.chunk(self.blocks)[1], disturbance[-len(starts) :]
        regret, fit, error_fit = self.lessons(starts, *tried, lowest[: len(starts)].detach())
        worst = regret.detach().topk(max(1, len(starts) // 32)).indices
        self.regretted = torch.cat([self.regretted[len(worst) :], starts[worst]])
        idle = 0 if self.system.is_game else 0 * sum(map(torch.sum, model.networks["adversary"].parameters()))
        return {
            "objective": idle - (weight * outcome).mean(),
            "drift": (weight * self._drift(clearance, lowest, detours)).mean(),
            "regret": GAME.imitation * (weight[: len(starts)] * regret).mean(),
            "fit": fit.mean(),
            "error_fit": error_fit.mean(),
        }

    def _drift(self, clearance: Tensor, lowest: Tensor, detours: Detours) -> Tensor:
        """What each run would lose if it went on as it ends. In a game only runs under a held disturbance count, or
        the adversary would give up margin to put its push at the end."""
        drift = (clearance[-1] - clearance[-1 - len(clearance) // 4]).clamp(max=0)
        projected = clearance[-1] + GAME.most_drift * (GAME.drift_ahead * drift / GAME.most_drift).tanh()
        loss = soft_least(lowest) - soft_least(lowest.minimum(projected))
        if not self.system.is_game:
            return loss
        return loss * (detours.disturbance_steps[:, 0] >= len(clearance)) / GAME.lasting_detours

    def _lessons(self, starts: Tensor, *rows: Tensor) -> tuple[Tensor, ...]:
        """Gradients cannot tell that turning the other way is better, so detours that paid off are imitated."""
        model, system = self.model, self.system
        plain, swerved, provoked, control, disturbance, lowest = rows
        clearance = scaled_clearance(model, starts[None])[0]
        margins = torch.minimum(clearance, lowest)
        regret = (swerved - plain).relu() * input_distance(system.controls, model.backup(starts), control)
        missed = (plain - provoked).relu() * input_distance(system.disturbances, model.adversary(starts), disturbance)
        fit = margin_losses(model, model.encode(starts), clearance, margins, GAME.knee)
        return regret + missed, *fit

    @torch.no_grad()
    def outcomes(self) -> Tensor:
        """The margins of a fixed sample of the pool under the players as they are now."""
        plan, starts = self.work.plan, self.pool[:: max(1, len(self.pool) // 2048)]
        play = self.game.play(starts, plan.margin_steps, plan.margin_horizon / plan.margin_steps)
        return least(torch.minimum(play.lowest, scaled_clearance(self.model, starts[None])[0])).clamp(
            -GAME.telling, GAME.telling
        )

    def _detours(self, count: int) -> Detours:
        """The blocks of runs take none, the control's, and in a game the disturbance's."""
        controls, disturbances = self.system.controls, self.system.disturbances
        block = torch.arange(self.blocks, device=self.device).repeat_interleave(count)[:, None]
        steps = torch.randint_like(block, 1, int(self.work.plan.margin_steps * GAME.longest_detour) + 1)
        steps = torch.where(
            torch.rand_like(steps, dtype=torch.float32) < GAME.lasting_detours, self.work.plan.margin_steps, steps
        )
        control, disturbance = (inputs.sample_extremes(len(block), self.device) for inputs in (controls, disturbances))
        return Detours(control, steps * (block == 1), disturbance, steps * (block == 2))

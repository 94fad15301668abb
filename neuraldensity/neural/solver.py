"""The primal-dual loop: the margin once, then rounds of control, disturbance, density and multiplier."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control.model import Model
from neuraldensity.control.networks import NeuralModel, Shape
from neuraldensity.errors import Diverged, InputError
from neuraldensity.monitor import Monitor
from neuraldensity.neural.control import ControlStage
from neuraldensity.neural.density import DensityStage
from neuraldensity.neural.disturbance import DisturbanceStage
from neuraldensity.neural.feasibility import require_feasible
from neuraldensity.neural.journal import Journal
from neuraldensity.neural.margin import GAME, GameStage, MarginStage, is_too_coarse
from neuraldensity.neural.multiplier import MultiplierStage, raise_floor, step_size
from neuraldensity.neural.plan import make_plan
from neuraldensity.neural.progress import Progress, Round
from neuraldensity.neural.stage import Stage
from neuraldensity.neural.survey import Falsify, Survey, survey
from neuraldensity.neural.team import Team
from neuraldensity.neural.workspace import Workspace
from neuraldensity.scales import measure_scales
from neuraldensity.seeding import seeded
from neuraldensity.settings import NeuralSettings, TrainerSettings
from neuraldensity.system import System


@dataclass(frozen=True)
class RoundTuning:
    first_standoff: float = 8.0
    """As a multiple of the last planned round's. A wide hinge is easier to learn."""
    more_caution: float = 1.6
    """What a failed stopping test multiplies the stand-off by."""
    little_caution: float = 1.25
    """The same, where it barely failed."""
    worthwhile_gain: float = 0.05
    """The share of the cost that a round must save. The shrinking stand-off alone saves a few percent."""


ROUNDS = RoundTuning()


class NeuralSolver:
    def __init__(self, system: System, settings: NeuralSettings, seed: int, falsify: Falsify | None = None) -> None:
        if settings.liouville_residual == "pointwise" and not system.supply.has_density:
            raise InputError(
                "The pointwise Liouville residual needs a supply with a density. Use liouville_residual=weak."
            )
        scales = measure_scales(system)
        plan = make_plan(system, scales, settings)
        with seeded(seed, "weights"):
            model = NeuralModel(
                system, Shape(settings.width, settings.depth, scales.clearance, scales.cost, plan.value_scale)
            )
        self.work = Workspace(model, settings, plan, Progress())
        self.seed, self.falsify = seed, falsify
        self.team, self.monitor = Team(TrainerSettings()), Monitor()
        self._set_standoff()

    @property
    def model(self) -> NeuralModel:
        return self.work.model

    @property
    def step(self) -> int:
        return self.work.progress.step

    @property
    def history(self) -> list[Round]:
        return self.work.progress.history

    def contents(self) -> dict[str, Any]:
        return self.work.contents()

    def restore(self, model: Model, training: dict[str, Any]) -> None:
        assert isinstance(model, NeuralModel)
        self.work.model = model
        self.work.restore(training)

    def warm_start(self, stored: dict[str, Any]) -> None:
        """Start from another run's weights and multiplier."""
        donor, ours = stored["model"], self.model.module.state_dict()
        if _shapes(donor.get("weights", {})) != _shapes(ours):
            raise InputError(
                "init_from needs a neural run with the same width, depth, kinds of states, and "
                "numbers of inputs and constraints."
            )
        self.model.module.load_state_dict(donor["weights"])
        self.model.multiplier_floor = (
            donor["multiplier_floor"] / donor["shape"]["cost_scale"] * self.model.shape.cost_scale
        )

    def run(self, monitor: Monitor, checkpoint: Callable[[], None]) -> None:
        """Algorithm 2, or Algorithm 1 where there is no game. Round 0 judges the legacy controller as it is."""
        self.monitor, progress, system = monitor, self.work.progress, self.work.system
        journal = Journal(progress, self.seed, lambda: self.team.decide(checkpoint))
        self.model.to(self.team.device)
        with lending_threads():
            if self.team.device.type == "cpu" and (obstacle := system.compile_obstacle):
                monitor.note(f"Rollouts run in torch, two or three times slower than compiled, because of {obstacle}.")
            if system.has_constraints and not progress.round:
                for part in range(GAME.parts):
                    journal.once(f"game {part}", partial(self._game, part))
                journal.once("margin", self._margin)
                journal.once("feasibility", self._feasibility)
            while True:
                if progress.round:
                    if progress.refit_margin and "multiplier" not in progress.done:
                        journal.once("game 0", self._game_again)
                        journal.once("margin", self._margin)
                    journal.once("control", self._control)
                    if system.is_game and system.has_constraints:
                        journal.once("disturbance", self._disturbance)
                journal.once("density", self._density)
                if progress.finished:
                    return
                journal.once("multiplier", self._multiplier)
                journal.next_round()

    def _announce(self, title: str, steps: int = 0) -> None:
        number = self.work.progress.round
        self.monitor.stage(f"round {number}: {title}" if number else title, steps)
        self.monitor.plan(self._stages_after(title))

    def _stages_after(self, title: str) -> list[str]:
        """If no round is skipped or added."""
        system, rounds = self.work.system, max(0, self.work.rounds_left)
        one = ["control", *["disturbance"] * (system.is_game and system.has_constraints), "survey", "density"]
        this = ["game", "margin", "feasibility", *one[0 if self.work.progress.round else -2 :], "multiplier"]
        ahead = this[this.index(title) + 1 :] if title in this else []
        return ahead + [*one, "multiplier"] * rounds + ["stopping test"] * (rounds > 0 or "survey" in ahead)

    def _fit(self, stage: Stage, announce: bool = True) -> None:
        if announce:
            self._announce(stage.title, stage.steps)
        stage.monitor = self.monitor
        with seeded(self.seed, "batches", self.work.progress.stages_done, self.team.rank):
            self.team.fit(stage)
        if not all(parameter.isfinite().all() for parameter in stage.parameters()):
            raise Diverged(stage.title)

    def _game(self, part: int) -> None:
        progress = self.work.progress
        if progress.game_settled:
            return
        steps = GameStage.steps_of_a_part(self.work)
        self._announce("game", GAME.parts * steps)
        stage = GameStage(self.work, part)
        before = stage.outcomes()
        self._fit(stage, announce=False)
        progress.game_settled = self.team.decide(
            lambda: bool((stage.outcomes() - before).square().mean().sqrt() < GAME.settled)
        )

    def _game_again(self) -> None:
        self._announce("game")
        self._fit(GameStage(self.work, part=0))

    def _margin(self) -> None:
        self._announce("margin")
        self._fit(MarginStage(self.work))
        if not self.work.progress.round:
            self.model.networks["disturbance"].load_state_dict(self.model.networks["adversary"].state_dict())

    def _feasibility(self) -> None:
        self._announce("feasibility")
        self.team.decide(lambda: require_feasible(self.work))

    def _control(self) -> None:
        self._announce("control")
        self._set_standoff()
        self._fit(ControlStage(self.work))

    def _disturbance(self) -> None:
        self._announce("disturbance")
        self._fit(DisturbanceStage(self.work))

    def _density(self) -> None:
        work, progress = self.work, self.work.progress
        self._announce("survey" if work.rounds_left > 0 else "stopping test")
        found, progress.stopped = self.team.decide(self._stopping_test)
        progress.points, progress.finished = found.points, progress.stopped or work.is_out_of_rounds
        self._announce("density")
        with seeded(self.seed, "density", progress.round):  # only the first rank drew the survey's numbers
            self._fit(stage := DensityStage(work, progress.finished))
            figures = self.team.decide(stage.figures)
        progress.history.append(
            Round(
                round=progress.round,
                **found.figures,
                **figures,
                multiplier_floor=self.model.multiplier_floor,
                multiplier_max=self.model.multiplier(found.points["population"].to(work.device)).max().item(),
                standoff=min(self.model.standoff.tolist(), default=0),
            )
        )
        self.monitor.round_done(progress.history[-1], self.model, progress.step)

    def _stopping_test(self) -> tuple[Survey, bool]:
        work = self.work
        due = work.rounds_left <= 0
        found = survey(work, due, self.falsify)
        is_legacy = not work.system.has_cost and self.model.networks["policy"].is_zero
        if not due and is_legacy and self._holds(found):
            due, found = True, survey(work, True, self.falsify)  # nothing is cheaper than a safe legacy controller
        return found, due and self._holds(found)

    def _holds(self, found: Survey) -> bool:
        work, figures = self.work, found.figures
        if work.settings.tolerance:
            return figures["violating_mass"] <= work.settings.tolerance
        # A population that moved in long steps may cut a corner that the controller does not.
        in_danger = figures["violating_mass"] and work.plan.screening_period == work.system.period
        return not (in_danger or figures["close_calls"] or figures.get("falsified"))

    def _multiplier(self) -> None:
        work, progress, system = self.work, self.work.progress, self.work.system
        if system.has_constraints and step_size(work):
            self._announce("multiplier")
            self._fit(MultiplierStage(work))
            raise_floor(work)
        if work.rounds_left <= 0 and work.settings.standoff is None:
            progress.caution *= ROUNDS.little_caution if work.barely_failed else ROUNDS.more_caution
        self._plan_next_round()

    def _plan_next_round(self) -> None:
        """The margin is refitted after a third and two thirds of the planned rounds, if it is what holds the policy
        back. Otherwise a safe round that gained little skips the next."""
        work, progress, rounds = self.work, self.work.progress, self.work.settings.rounds
        place, skips = rounds - work.rounds_left, work.rounds_left > 1 and _has_levelled_off(progress.history)
        is_due = progress.round > 0 and {place, place + skips} & {rounds // 3, 2 * rounds // 3}
        progress.refit_margin = bool(is_due) and work.system.has_constraints and is_too_coarse(work)
        progress.rounds_skipped += skips and not progress.refit_margin

    def _set_standoff(self) -> None:
        work = self.work
        factor = work.progress.caution * ROUNDS.first_standoff ** (1 - work.maturity)
        self.model.standoff = factor * torch.tensor(work.plan.standoff, device=work.device)


def _has_levelled_off(history: list[Round]) -> bool:
    """Round 0 trains nothing, so it is no measure for round 1."""
    if len(history) < 3 or history[-1]["close_calls"] or history[-1]["violating_mass"]:
        return False
    before, after = (figures.get("reference_cost", figures["cost"]) for figures in history[-2:])
    return before - after < ROUNDS.worthwhile_gain * abs(after)


def _shapes(weights: dict[str, torch.Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in weights.items()}

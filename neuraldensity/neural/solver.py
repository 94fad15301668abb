"""The primal-dual loop: the margin once, then rounds of control, disturbance, density and multiplier."""

from collections.abc import Callable
from typing import Any

import torch

from neuraldensity.control.model import Model
from neuraldensity.control.networks import NeuralModel, Shape
from neuraldensity.errors import Diverged, InputError
from neuraldensity.monitor import Monitor
from neuraldensity.neural.control import ControlStage
from neuraldensity.neural.density import DensityStage
from neuraldensity.neural.disturbance import DisturbanceStage
from neuraldensity.neural.feasibility import require_feasible
from neuraldensity.neural.margin import GAME_PARTS, GameStage, MarginStage, is_too_coarse
from neuraldensity.neural.multiplier import MultiplierStage, raise_floor
from neuraldensity.neural.plan import make_plan
from neuraldensity.neural.stage import Stage
from neuraldensity.neural.survey import Falsify, Survey, survey
from neuraldensity.neural.team import Team
from neuraldensity.neural.workspace import Progress, Workspace
from neuraldensity.scales import measure_scales
from neuraldensity.seeding import seeded
from neuraldensity.settings import NeuralSettings, TrainerSettings
from neuraldensity.system import System

FIRST_STANDOFF = 8.0
"""The first round's stand-off, as a multiple of the last's. A wide hinge is easier to learn."""
MORE_CAUTION = 1.6
SETTLED_GAME = 0.002
"""The game ends early once a whole part of it moves the margins by less, in clearance scales."""


class NeuralSolver:
    """Each stage draws from its own random stream, so a run resumed between two stages repeats itself exactly."""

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
        margin_stages = ["game"] * GAME_PARTS + ["margin", "feasibility"] if system.has_constraints else []
        self.work = Workspace(model, settings, plan, Progress([*margin_stages, "density"]))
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
    def history(self) -> list[dict[str, float]]:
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
        self.monitor = monitor
        self.model.to(self.team.device)
        progress = self.work.progress
        while progress.pending:
            with seeded(self.seed, "stage", progress.stages_done):
                getattr(self, f"_{progress.pending[0]}")()
            progress.pending.pop(0)
            progress.stages_done += 1
            self.team.decide(checkpoint)

    def _announce(self, title: str, steps: int = 0) -> None:
        number = self.work.progress.round
        self.monitor.stage(f"round {number}: {title}" if number else title, steps)

    def _fit(self, stage: Stage) -> None:
        self._announce(stage.title, stage.steps)
        stage.monitor = self.monitor
        with seeded(self.seed, "batches", self.work.progress.stages_done, self.team.rank):
            self.team.fit(stage)
        if not all(parameter.isfinite().all() for parameter in stage.parameters()):
            raise Diverged(stage.title)

    def _game(self) -> None:
        stage, pending = GameStage(self.work), self.work.progress.pending
        before = stage.outcomes()
        self._fit(stage)
        if self.team.decide(lambda: bool((stage.outcomes() - before).square().mean().sqrt() < SETTLED_GAME)):
            pending[1:] = [name for name in pending[1:] if name != "game"]

    def _margin(self) -> None:
        self._announce("margin rollouts")
        self._fit(MarginStage(self.work))
        if not self.work.progress.round:
            self.model.networks["disturbance"].load_state_dict(self.model.networks["adversary"].state_dict())

    def _feasibility(self) -> None:
        self._announce("feasibility")
        self.team.decide(lambda: require_feasible(self.work))

    def _control(self) -> None:
        self._set_standoff()
        self._fit(ControlStage(self.work))

    def _disturbance(self) -> None:
        self._fit(DisturbanceStage(self.work))

    def _density(self) -> None:
        work, progress, settings = self.work, self.work.progress, self.work.settings
        self._announce("closed-loop survey")
        found, progress.stopped = self.team.decide(self._stopping_test)
        progress.points = found.points
        final = progress.stopped or progress.round >= settings.rounds + settings.extra_rounds
        with seeded(self.seed, "density", progress.round):  # only the first rank drew the survey's numbers
            self._fit(stage := DensityStage(work, final))
            figures = found.figures | self.team.decide(stage.figures)
        multiplier = self.model.multiplier(progress.points["population"].to(work.device))
        figures |= {"multiplier_floor": self.model.multiplier_floor, "multiplier_max": multiplier.max().item()}
        progress.history.append(
            {"round": progress.round, **figures, "standoff": min(self.model.standoff.tolist(), default=0)}
        )
        self.monitor.round_done(progress.history[-1], self.model, progress.step)
        if not final:
            progress.pending.append("multiplier")

    def _stopping_test(self) -> tuple[Survey, bool]:
        work = self.work
        due = work.progress.round >= work.settings.rounds
        found = survey(work, due, self.falsify)
        is_legacy = not work.system.has_cost and self.model.networks["policy"].is_zero
        if not due and is_legacy and self._holds(found):
            due, found = True, survey(work, True, self.falsify)  # nothing is cheaper than a safe legacy controller
        return found, due and self._holds(found)

    def _holds(self, found: Survey) -> bool:
        figures, tolerance = found.figures, self.work.settings.tolerance
        if tolerance:
            return figures["violating_mass"] <= tolerance
        return not (figures["violating_mass"] or figures["close_calls"] or figures.get("falsified"))

    def _multiplier(self) -> None:
        work, progress, system = self.work, self.work.progress, self.work.system
        if system.has_constraints and work.settings.multiplier_step:
            self._fit(MultiplierStage(work))
            raise_floor(work)
        if progress.round >= work.settings.rounds and work.settings.standoff is None:
            progress.caution *= MORE_CAUTION
        refining = progress.round in (work.settings.rounds // 3, 2 * work.settings.rounds // 3) and progress.round > 0
        if refining and system.has_constraints and is_too_coarse(work):
            progress.pending += ["game", "margin"]
        progress.round += 1
        progress.pending += ["control", *["disturbance"] * (system.is_game and system.has_constraints), "density"]

    def _set_standoff(self) -> None:
        work = self.work
        factor = work.progress.caution * FIRST_STANDOFF ** (1 - work.maturity)
        self.model.standoff = factor * torch.tensor(work.plan.standoff, device=work.device)


def _shapes(weights: dict[str, torch.Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in weights.items()}

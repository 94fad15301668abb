"""The primal-dual loop: the margin once, then rounds of control, disturbance, density and multiplier."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.linalg import LinAlgError

from neuraldensity.base.errors import InputError, Unprovable
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import NeuralSettings, TrainerSettings
from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control.filter import FilteredLegacy
from neuraldensity.definition.system import System
from neuraldensity.models.model import Model, Solved
from neuraldensity.models.networks import NeuralModel
from neuraldensity.neural.backup.course import BackupCourse
from neuraldensity.neural.budget import Budget, wind_up
from neuraldensity.neural.driver import Driver
from neuraldensity.neural.journal import Journal
from neuraldensity.neural.plan import shape_for
from neuraldensity.neural.records import Round
from neuraldensity.neural.rounds.best import keep_if_best
from neuraldensity.neural.rounds.control import ControlStage, narrow_value_scale
from neuraldensity.neural.rounds.density import DensityStage
from neuraldensity.neural.rounds.disturbance import DisturbanceStage
from neuraldensity.neural.rounds.imitation import ImitationStage
from neuraldensity.neural.rounds.judge import Judge
from neuraldensity.neural.rounds.multiplier import MultiplierStage, pressure, raise_floor, step_size
from neuraldensity.neural.rounds.population import halvings_needed
from neuraldensity.neural.rounds.standoff import grow_cautious, scheduled_standoff, widen_while_cheap
from neuraldensity.neural.rounds.survey import Falsify, depth_of, lead_up
from neuraldensity.neural.rounds.tail import Tail, find_tail
from neuraldensity.neural.rounds.value import ValueStage
from neuraldensity.neural.safety.margin import is_too_coarse
from neuraldensity.neural.safety.safe_set import SafeSet
from neuraldensity.neural.team import Team
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation.scales import measure_scales


@dataclass(frozen=True)
class RoundTuning:
    more_caution: float = 2.0
    """What a failed stopping test multiplies the stand-off by, or the guard's look-ahead."""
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
        with seeded(seed, "weights"):
            model = NeuralModel(system, shape_for(system, scales, settings))
        self.work = Workspace(model, settings, scales)
        self.seed, self.falsify = seed, falsify
        self.team, self.monitor, self.budget = Team(TrainerSettings()), Monitor(), Budget(settings.time_budget)
        self.on_final_policy: Callable[[], None] = lambda: None
        """From then on only the value, the density and the planner change, unless an audit fails."""
        self._set_standoff()

    @property
    def model(self) -> NeuralModel:
        return self.work.model

    @property
    def driver(self) -> Driver:
        return Driver(self.work, self.seed, self.team, self.monitor)

    @property
    def step(self) -> int:
        return self.work.position.step

    @property
    def history(self) -> list[Round]:
        return self.work.rounds.history

    def contents(self) -> dict[str, Any]:
        return self.work.contents()

    def restore(self, model: Model, training: dict[str, Any]) -> None:
        assert isinstance(model, NeuralModel)
        self.work.model = model
        self.work.restore(training)

    def warm_start(self, stored: dict[str, Any]) -> None:
        """Start from another run's weights and multiplier."""
        donor = stored["model"]
        if self.model.shape.parts and not donor.get("shape", {}).get("parts"):
            with seeded(self.seed, "weights"):
                self.work.model = NeuralModel(self.work.system, replace(self.model.shape, parts=None))
            self.work.replan()
            self._set_standoff()
        weights = donor.get("weights", {})
        if _shapes(weights) != _shapes(self.model.module.state_dict()):
            raise InputError(
                "init_from needs a neural run with the same width, depth, kinds of states, and "
                "numbers of inputs and constraints."
            )
        self.model.module.load_state_dict(weights)
        self.model.multiplier_floor = (
            donor["multiplier_floor"] / donor["shape"]["cost_scale"] * self.model.shape.cost_scale
        )

    def run(self, monitor: Monitor, checkpoint: Callable[[], None]) -> None:
        """Algorithm 2, or Algorithm 1 where there is no game. Round 0 judges the legacy controller as it is."""
        self.monitor, work, system = monitor, self.work, self.work.system
        journal = Journal(work.position, self.seed, lambda: self.team.decide(checkpoint))
        safe_set = SafeSet(self.driver, journal)
        self.model.to(self.team.device)
        with lending_threads():
            if self.team.device.type == "cpu" and (obstacle := system.compile_obstacle):
                monitor.note(f"Rollouts run in torch, two or three times slower than compiled, because of {obstacle}.")
            if system.has_constraints and not work.position.round and not work.rounds.history:
                safe_set.learn()
            if system.is_filter_only:
                self.model.policy = FilteredLegacy(self.model)
            else:
                self._rounds(journal, safe_set)
            safe_set.confirm_allowance()
            self._prepare_proof(journal)

    @property
    def may_learn_from_audits(self) -> bool:
        work = self.work
        return work.is_meant_to_hold and work.settings.extra_rounds > 0 and not work.system.is_filter_only

    @torch.no_grad()
    def reopen(self, audit: dict[str, Any], failed: torch.Tensor) -> None:
        """The beliefs along a run that `failed` the audit count as a failure of the last stopping test."""
        rounds, path = self.work.rounds, failed[:, None].to(self.work.device)
        rounds.points["counterexamples"] = self.work.system.into_domain(lead_up(self.work, path)).cpu()
        rounds.failed_audits.append(audit)
        rounds.history[-1]["depth"] = depth_of(self.model, path)
        rounds.history[-1]["falsified"], rounds.stopped, rounds.finished = 1.0, False, False
        self.model.set_dead_zone(0.0)
        self.model.policy = Solved(self.model)

    def _rounds(self, journal: Journal, safe_set: SafeSet) -> None:
        work, system = self.work, self.work.system
        while True:
            if work.position.round:
                if work.rounds.refit_margin and "control" not in work.position.done:
                    safe_set.refit("refit")
                journal.once("control", self._control)
                if system.is_game and system.has_constraints:
                    journal.once("disturbance", self._disturbance)
                if "density" not in work.position.done and self.team.decide(self.budget.is_spent):
                    wind_up(work)
            if work.rounds_left <= 0:  # the filtered legacy controller may take the stopping test
                safe_set.confirm_allowance()
            journal.once("density", self._density)
            if work.rounds.finished:
                return
            journal.once("multiplier", self._multiplier)
            journal.next_round()

    def _prepare_proof(self, journal: Journal) -> None:
        if self.work.system.has_constraints and not self.work.rounds.failed_audits:
            journal.once("backup", self._backup)

    def _backup(self) -> None:
        try:
            if not self.work.settings.prove:
                raise Unprovable("solver.prove=false")
            self.model.planner = BackupCourse(self.driver).planner()
        except Unprovable as reason:
            self.model.unproved = str(reason)
        except LinAlgError:
            self.model.unproved = "the dynamics are too badly scaled for the equations of its feedback"

    def _control(self) -> None:
        driver, system = self.driver, self.work.system
        driver.announce("control")
        self._set_standoff()
        widen_while_cheap(self.work)
        narrow_value_scale(self.work)
        if system.has_legacy and system.has_constraints and self.model.networks["policy"].is_zero:
            driver.fit(ImitationStage(self.work), announce=False)
        driver.fit(stage := ControlStage(self.work))
        self.work.rounds.detours_pay = self.team.decide(lambda: stage.detours_pay)

    def _disturbance(self) -> None:
        self.driver.announce("disturbance")
        self.driver.fit(stage := DisturbanceStage(self.work))
        if not self.driver.decide("trial", stage.beats_the_adversary):
            self.model.disturb_as_the_adversary()

    def _density(self) -> None:
        driver, work = self.driver, self.work
        driver.announce("survey" if work.rounds_left > 0 else "stopping test")
        work.rounds.halvings = driver.decide("halvings", lambda: halvings_needed(work))
        judgement = driver.decide("survey", Judge(work, self.falsify, self.monitor, self.budget).judgement)
        judgement.enact(work)
        found = judgement.survey
        if work.rounds.finished:
            self.on_final_policy()
        settles_value = work.rounds.finished and work.position.round and work.settings.hjb_residual == "integrated"
        tail = self._value() if settles_value else None
        driver.announce("density")
        driver.fit(stage := DensityStage(work, work.rounds.finished, tail))
        work.rounds.history.append(
            Round(
                round=work.position.round,
                **found.figures,
                **driver.decide("figures", stage.figures),
                multiplier_floor=self.model.multiplier_floor,
                multiplier_max=self.model.multiplier(found.points["population"].to(work.device)).max().item(),
                standoff=min(self.model.standoff.tolist(), default=0),
            )
        )
        keep_if_best(work)
        self.monitor.round_done(work.rounds.history[-1], self.model, work.position.step)

    def _value(self) -> Tail | None:
        driver, work = self.driver, self.work
        driver.announce("value")
        driver.fit(stage := ValueStage(work))
        # The runs of a policy that searches are too slow to repeat.
        if self.model.policy.searches or not self.team.decide(lambda: stage.has_heavy_tail):
            return None
        driver.announce("value")
        driver.fit(ValueStage(work, tail := driver.decide("tail", lambda: find_tail(work))))
        return tail

    def _multiplier(self) -> None:
        work, system = self.work, self.work.system
        if system.has_constraints and step_size(work):
            self.driver.announce("multiplier")
            self.driver.fit(MultiplierStage(work))
            raise_floor(work)
        if work.rounds_left <= 0:
            grow_cautious(work, ROUNDS.more_caution)
        self._plan_next_round()

    def _plan_next_round(self) -> None:
        """The margin is refitted after a third and two thirds of the planned rounds, if it is what holds the policy
        back. Otherwise a safe round that gained little skips the next, unless a refit would follow that one."""
        work, rounds = self.work, self.work.settings.rounds
        place, skips = rounds - work.rounds_left, work.rounds_left > 1 and _has_levelled_off(work.rounds.history)
        turns = {rounds // 3, 2 * rounds // 3}
        is_due = work.position.round > 0 and {place, place + skips} & turns
        is_needed = bool(is_due) and work.system.has_constraints and is_too_coarse(work)
        work.rounds.refit_margin = is_needed and place in turns
        work.rounds.rounds_skipped += skips and not is_needed

    def _set_standoff(self) -> None:
        self.model.standoff = scheduled_standoff(self.work)


def _has_levelled_off(history: list[Round]) -> bool:
    """Round 0 trains nothing, so it is no measure for round 1. While σ takes full steps, it has not found its level."""
    if len(history) < 3 or history[-1]["close_calls"] or history[-1]["violating_mass"] or pressure(history[-1]) == 1:
        return False
    before, after = (figures.get("reference_cost", figures["cost"]) for figures in history[-2:])
    return before - after < ROUNDS.worthwhile_gain * abs(after)


def _shapes(weights: dict[str, torch.Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in weights.items()}

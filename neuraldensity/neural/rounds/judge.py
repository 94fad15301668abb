"""The stopping test, and which controller takes it: the round's own, an earlier one, or the filtered legacy one."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from neuraldensity.base.monitor import Monitor
from neuraldensity.control.filter import FilteredLegacy
from neuraldensity.models.model import Solved
from neuraldensity.neural.budget import Budget
from neuraldensity.neural.rounds.best import as_in_best_round, go_back_to_best
from neuraldensity.neural.rounds.imitation import filter_promises_more, is_cheaper, seconds_with_the_filter
from neuraldensity.neural.rounds.population import reference_cost
from neuraldensity.neural.rounds.survey import Falsify, Survey, survey
from neuraldensity.neural.workspace import Workspace

DEAD_ZONES = 0.004, 0.016
"""In half-widths of the control set."""
WORTH_A_TEST = 0.05
"""The share of the cost that a dead zone must save."""


@dataclass(frozen=True)
class Judgement:
    survey: Survey
    holds: bool
    """Whether the stopping test did."""
    winner: Literal["this round", "best round", "filter"] = "this round"
    dead_zone: float = 0.0

    def enact(self, work: Workspace) -> None:
        """On every rank."""
        model, rounds = work.model, work.rounds
        rounds.points, rounds.stopped = self.survey.points, self.holds
        rounds.finished = self.holds or work.is_out_of_rounds
        model.policy = FilteredLegacy(model) if self.winner == "filter" else Solved(model)
        model.set_dead_zone(self.dead_zone)
        if self.winner == "best round":
            go_back_to_best(work)
        elif self.winner == "filter":  # it keeps the margin by itself, at no price
            model.multiplier_floor = 0.0
            model.networks["multiplier"].reset_output()


@dataclass(frozen=True)
class Judge:
    work: Workspace
    falsify: Falsify | None
    monitor: Monitor
    budget: Budget

    def judgement(self) -> Judgement:
        """The model may be left with a rival's policy, until the judgement is enacted."""
        work, own = self.work, self._test()
        if not (work.position.round > 0 and (own.holds or work.is_out_of_rounds) and work.is_meant_to_hold):
            return own
        if own.holds:
            own = self._with_dead_zone(own) or own
        elif earlier := self._earlier_round(own):
            return earlier
        return own if work.rounds.is_out_of_time else self._filter(own) or own

    def _with_dead_zone(self, own: Judgement) -> Judgement | None:
        """A network's output is never quite 0, and where the legacy controller is nearly always safe, that is most of
        the cost. The width that saves most takes the test."""
        work, cost = self.work, own.survey.figures["reference_cost"]

        def cost_with(width: float) -> float:
            work.model.set_dead_zone(width)
            return reference_cost(work)

        if work.system.has_legacy:
            lowest, width = min((cost_with(width), width) for width in DEAD_ZONES)
            work.model.set_dead_zone(width)
            if lowest < cost - WORTH_A_TEST * abs(cost) and (quieter := self._test()).holds:
                return replace(quieter, dead_zone=width)
        work.model.set_dead_zone(0.0)
        return None

    def _earlier_round(self, own: Judgement) -> Judgement | None:
        if not self.work.rounds.best:
            return None
        with as_in_best_round(self.work):
            earlier = self._test()
        if not (earlier.holds or earlier.survey.figures["unsafe_runs"] < own.survey.figures["unsafe_runs"]):
            return None
        self.monitor.note("The last round failed its stopping test, and an earlier one takes its place.")
        return replace(earlier, winner="best round")

    def _filter(self, own: Judgement) -> Judgement | None:
        work, figures = self.work, own.survey.figures
        if not filter_promises_more(work, is_safe=not figures["unsafe_runs"]):
            return None
        work.model.policy = FilteredLegacy(work.model)
        if not (figures["unsafe_runs"] or is_cheaper(work, reference_cost(work), figures["reference_cost"])):
            return None
        seconds = seconds_with_the_filter(work, self.budget.audit)
        wait = f"The filtered legacy controller does better. Its evidence may take {math.ceil(seconds / 60)} min"
        if not self.budget.allows(seconds):
            self.monitor.note(f"{wait}, which solver.time_budget does not leave.")
            return None
        self.monitor.note(f"{wait}, and is taken next.")
        return replace(rival, winner="filter") if (rival := self._test()).holds else None

    def _test(self) -> Judgement:
        work = self.work
        due = work.rounds_left <= 0
        found = survey(work, due, self.falsify)
        is_legacy = not work.system.has_cost and work.model.networks["policy"].is_zero
        if not due and is_legacy and self._holds(found):
            due, found = True, survey(work, True, self.falsify)  # nothing is cheaper than a safe legacy controller
        return Judgement(found, due and self._holds(found))

    def _holds(self, found: Survey) -> bool:
        work, figures = self.work, found.figures
        if work.settings.tolerance:
            return figures["violating_mass"] <= work.settings.tolerance
        return not (figures["unsafe_runs"] or figures["close_calls"] or figures.get("falsified"))

"""From a learned safe set to a planner: choose the rest, train the backup, and tune the feedback."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import Diverged, Unprovable
from neuraldensity.control.restoring import on_cpu
from neuraldensity.definition.system import least
from neuraldensity.evidence.proof import share_once_settled
from neuraldensity.models.planner import Planner
from neuraldensity.neural.backup import halting
from neuraldensity.neural.backup.rests import Home
from neuraldensity.neural.backup.stage import BackupStage, Goal
from neuraldensity.neural.backup.steering import Setting, Steering, first_choice, holds_for, homes, last_choice
from neuraldensity.neural.backup.trial import Trial
from neuraldensity.neural.collocation import resample
from neuraldensity.neural.driver import Driver
from neuraldensity.plant.layer import memory_of
from neuraldensity.proof.declared import Declared
from neuraldensity.proof.native import ACCEPTED, STEERING_STEPS, Checker
from neuraldensity.proof.safeguard import Safeguard

DRAWN, POOL, TRIED = 32_768, 4096, 64
"""Of each kind of start."""
SERVES = 0.5
"""The least share of the supply. From other starts the backup overrides every command until a plan is accepted."""
SUFFICES = 0.9
"""The share of the trial from which plans must be accepted, for the search to go no further."""
RETREAT = 0.3
"""The backup ends with the clearance that its roomiest rest needs, up to this many scales."""
SHARES = 0.7, 0.5, 0.35, 0.25, 0.1, 0.0
CHECKS_IN_A_PERIOD, CHECKS_WITH_FEEDBACK = 3.5, 7.0
"""The work that one period may take, in long checks. A halt's margins are nearly straight, and need few tries."""
LONG = 0.9
"""The quantile of the trial's checks that counts as long. The longest of all varies too much from seed to seed."""


class BackupCourse:
    def __init__(self, driver: Driver) -> None:
        self.driver, self.work, self.model = driver, driver.work, driver.work.model
        self.memory, self.horizon = memory_of(self.work.system), self.work.plan.margin_horizon

    def planner(self) -> Planner:
        """Raises `Unprovable`. Every rank makes the same choices, from the same random numbers."""
        self.driver.announce("backup")
        declared = Declared(self.memory.hardware, self.memory.bounds.settled)
        pool, trial = self._starts()
        halt = halting.halt(declared, halting.wary_sides(self.model), trial, self.horizon)
        found = [self._halting(halt, pool, trial)] if halting.is_a_stop(halt) and trial.supply_share(halt) else []
        if (not found or trial.share(found[0]) < SUFFICES) and not declared.own.has_choice:
            candidates = self._homes(declared, pool)
            for choose in (first_choice, last_choice):
                steered = choose(candidates, trial, self.horizon)
                found += filter(None, [steered and self._steering(*steered, pool, trial)])
                if max(map(trial.supply_share, found), default=0) >= (SUFFICES if declared.pushes.size else SERVES):
                    break
        best = max(found, key=trial.merit, default=halt)
        if trial.supply_share(best) < SERVES <= trial.supply_share(halt):
            best = halt
        if not found and trial.supply_share(best) < SERVES:
            raise Unprovable(self._why_no_rest(declared, pool))
        if (share := trial.supply_share(best)) < SERVES:
            raise Unprovable(f"plans were accepted from only {share:.0%} of the supply{self._would_do(best, trial)}")
        planner = self._finished(best, trial)
        if declared.window and (share := self._share_in_the_loop(planner)) < SERVES:
            raise Unprovable(
                f"the checker's own bounds on the unmeasured states left plans for only {share:.0%} of the supply"
            )
        return planner

    def _share_in_the_loop(self, planner: Planner) -> float:
        (model := copy.copy(on_cpu(self.model))).planner = planner
        return share_once_settled(model)

    def _homes(self, declared: Declared, pool: Tensor) -> list[Home]:
        return homes(declared, self.model.clearance_scale.exact.numpy(), pool, self.horizon)

    @torch.no_grad()
    def _starts(self) -> tuple[Tensor, Trial]:
        """The supply's tightest, the safe part of the domain, and the tightest places where the policy goes."""
        own, model = self.memory.own, self.model

        def by_margin(states: Tensor, belief: Tensor) -> tuple[Tensor, Tensor]:
            margins = least(model.margins(belief.to(self.work.device)).cpu() / model.clearance_scale.like(belief))
            order = margins.argsort()
            order = order[margins[order] > 0]
            return states[order], belief[order]

        drawn = own.supply.sample(DRAWN), own.domain.sample(DRAWN)
        supply, domain = (by_margin(states, self.memory.first_belief(states)) for states in drawn)
        reached = self.work.rounds.points.get("population", supply[1]).cpu()
        reached = by_margin(reached, reached)[1]
        reached = reached[: max(1, len(reached) // 4)]
        kinds = [supply[1], supply[1][: DRAWN // 16], domain[1], self._safe_part(), reached]
        kinds = [kind for kind in kinds if len(kind)]
        if not len(supply[0]):
            raise Unprovable("the learned safe set holds none of the supply")
        tight = supply[0][: DRAWN // 256], domain[0], supply[0] if self.memory.is_needed else reached
        tried = torch.stack([resample(kind if len(kind) else supply[0], TRIED) for kind in tight]).flatten(0, 1)
        pool = torch.cat([resample(kind, POOL) for kind in kinds])
        return pool[torch.randperm(len(pool))], Trial(model.clearance_scale.exact.numpy(), tried, drawn[0][: 4 * TRIED])

    def _safe_part(self) -> Tensor:
        """Of the solver's own domain, which has the actuators too."""
        states = self.work.system.domain.sample(DRAWN)
        return states[least(self.model.margins(states.to(self.work.device))).cpu() > 0]

    def _halting(self, plain: Safeguard, pool: Tensor, trial: Trial) -> Safeguard:
        planner, system = plain.planner, self.work.system
        declared, is_pinned = plain.checker.declared, ~np.isnan(planner.pinned)
        stops = np.where(
            planner.pinned == declared.floor, system.domain.low.exact.numpy(), system.domain.high.exact.numpy()
        )
        tolerance = np.where(is_pinned, 0.1 * declared.radius, np.inf)
        goal = Goal(
            1.5 * self.horizon, stops, tolerance, np.zeros(plain.checker.axes), np.zeros(system.constraint_count)
        )
        guided = halting.retimed(
            plain.checker, replace(planner, **self._trained(plain, goal, pool)), trial, self.horizon
        )
        return guided if trial.score(guided) > trial.score(plain) + 0.005 else plain

    def _steering(self, steering: Steering, choice: Setting, pool: Tensor, trial: Trial) -> Safeguard | None:
        """Before there is a network, soft feedback often looks best. A stiff one needs a network that leaves it room,
        so it gets a try of its own if the first falls short."""
        choice = steering.improved(choice, trial, [1.0], every=3)
        first = self._with_network(steering, choice, pool, trial)
        if first is None or trial.share(first) >= SUFFICES or len(steering.holds) == 1:
            return first
        steering.forget_network()
        second = self._with_network(steering, steering.stiff(choice), pool, trial)
        return max(filter(None, [first, second]), key=trial.merit)

    def _with_network(self, steering: Steering, choice: Setting, pool: Tensor, trial: Trial) -> Safeguard | None:
        steering.keep_law(choice)
        if (plain := steering.safeguard(choice)) is None:
            return None
        declared, found, period = steering.declared, steering.rests(choice)[0], self.work.system.period
        judged, longest = plain.judge(trial.starts), 0.8 * STEERING_STEPS * choice.hold * period
        steps = judged.steps[judged.verdict == ACCEPTED]
        usual = np.quantile(steps, 0.9) * choice.hold * period if len(steps) else longest
        room = found[len(found) // 2]
        tolerance = np.where(declared.matters & ~declared.is_free, room.room[: declared.size], np.inf)
        headroom, needed = found[-1].settled, np.minimum(found[0].loss, RETREAT * trial.scale)
        goal = Goal(
            min(float(longest), max(self.horizon, float(usual))), plain.planner.home, tolerance, headroom, needed
        )
        steering.network = self._trained(plain, goal, pool)
        untuned, share = steering.safeguard(choice), (judged.verdict == ACCEPTED).mean()
        if untuned is not None and not trial.share(untuned) < SUFFICES <= share:
            guided = steering.safeguard(steering.improved(choice, trial, [1.0, 0.5], every=2))
            if guided is not None and trial.score(guided) > trial.score(plain):
                return guided
        # The network does not see its tubes, and may lead where they grow. The linear law is then tuned in its place.
        steering.forget_network()
        return steering.safeguard(steering.improved(choice, trial, [1.0, 0.5, 0.5]))

    def _trained(self, plain: Safeguard, goal: Goal, pool: Tensor) -> dict[str, Any]:
        stage = BackupStage(self.work, plain, goal, pool.to(self.work.device))
        try:
            self.driver.fit(stage, announce=False)
        except Diverged:  # the policy is trained by now, and the linear law may do
            return {}
        return {"weights": stage.weights(), "guided": goal.duration / self.work.system.period}

    def _finished(self, safeguard: Safeguard, trial: Trial) -> Planner:
        judged = safeguard.judge(trial.starts)
        planner, flows = safeguard.planner, np.r_[judged.flows[judged.verdict == ACCEPTED], 0]
        checks = CHECKS_WITH_FEEDBACK if planner.has_feedback else CHECKS_IN_A_PERIOD
        checks += 2 * (len(planner.home_input) - 1)
        work = math.ceil(max(checks * max(np.quantile(flows, LONG), 20), 2.5 * flows.max()))
        return replace(planner, work=work, clearance_scale=tuple(self.model.shape.clearance_scale))

    def _why_no_rest(self, declared: Declared, pool: Tensor) -> str:
        if declared.own.has_choice:
            return "no choice is safe to hold for ever, and a plan cannot switch between choices by feedback"
        if not self._homes(declared, pool):
            return "no input holds the plant at a safe rest, so a plan has nowhere to end"
        hold = holds_for(declared, self.horizon)[0]
        for share in SHARES * bool(declared.pushes.size or declared.sensor_error.any() or declared.window):
            if any(home.plain_rests(hold).rests for home in self._homes(declared.scaled(share), pool)[:2]):
                bearable = f"one would bear {share:.0%} of them" if share else "there would be one without them"
                return f"no rest set bears the disturbances and the errors; {bearable}"
        return "no rest set was found, even without disturbances: some state may drift, with nothing to restore it"

    def _would_do(self, safeguard: Safeguard, trial: Trial) -> str:
        declared, planner = safeguard.checker.declared, safeguard.planner
        for share in SHARES:
            checker = Checker(declared.scaled(share), planner.has_feedback, planner.detail)
            with suppress(Unprovable):
                if trial.supply_share(Safeguard(checker, planner)) >= SERVES:
                    if not share:
                        return "; without the disturbances and the errors they would be"
                    return f"; {share:.0%} of the disturbances and the errors would do"
        return ""

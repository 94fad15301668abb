"""Plans with feedback: their home, the length of their steps and their gains, by what the checker then accepts."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch

from neuraldensity.models.planner import Planner
from neuraldensity.neural.backup.linear import Calm, motion, regulator
from neuraldensity.neural.backup.rests import Found, Home
from neuraldensity.neural.backup.squeeze import squeezed
from neuraldensity.neural.backup.trial import Trial
from neuraldensity.proof.declared import Declared
from neuraldensity.proof.native import STEERING_STEPS, Checker
from neuraldensity.proof.safeguard import Rests, Safeguard

HOLDS = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256]
SOUGHT, RANKED, TRIED = 256, 64, 4
"""Equilibria."""
MOST_PIECES = 16


@dataclass(frozen=True)
class Setting:
    """The weights are powers of ten, one for each state and each input."""

    hold: int
    pieces: int
    law: tuple[float, ...]
    feedback: tuple[float, ...]


class Steering:
    """Planners with feedback that end at one home."""

    def __init__(self, home: Home, horizon: float) -> None:
        self.home, self.declared, self.slopes = home, home.calm.declared, home.calm.slopes(home.point)
        self.holds = holds_for(self.declared, horizon)
        self.network: dict[str, Any] = {}
        self._law: np.ndarray | None = None
        self._plain_rests, self._rests = cache(home.plain_rests), cache(self._rests_for)

    def rests(self, choice: Setting) -> tuple[list[Found], Rests | None]:
        return self._rests(choice.hold, choice.feedback)

    def _rests_for(self, hold: int, feedback: tuple[float, ...]) -> tuple[list[Found], Rests | None]:
        """Some have the plan's own feedback, since its tube settles into their shape."""
        home, (cycle, _, plain) = self.home, self._plain_rests(hold)
        own = list(home.sized(cycle, hold, 10.0 ** np.array(feedback)))
        found = home.roomiest(plain + own)
        found += [rest for rest in home.roomiest(own, [np.inf]) if rest not in found]
        return found, Rests(home.checker, [rest.rest for rest in found]) if found else None

    def keep_law(self, choice: Setting) -> None:
        """A network is trained for one law, whatever the hold becomes."""
        self._law = self._law_of(choice)

    def forget_network(self) -> None:
        self.network, self._law = {}, None

    def safeguard(self, choice: Setting) -> Safeguard | None:
        (found, rests), calm, size = self.rests(choice), self.home.calm, self.declared.size
        if rests is None:
            return None
        weights = 10.0 ** np.array(choice.feedback)
        try:
            law = self._law_of(choice) if self._law is None else self._law
            cost = regulator(motion(self.slopes, choice.hold * self.declared.own.period), calm.radius, weights)[1]
        except (np.linalg.LinAlgError, ValueError):
            return None
        planner = Planner(
            rests=[rest.rest for rest in found],
            has_feedback=True,
            home=self.home.point[:size],
            home_input=self.home.point[size:],
            law=law,
            lean=np.full(size, 0.5),
            pinned=np.full(size, np.nan),
            state_cost=(weights / calm.radius**2)[:size],
            input_cost=(weights / calm.radius**2)[size:],
            cost_to_go=cost,
            first_hold=choice.hold,
            hold=choice.hold,
            pieces=choice.pieces,
            work=2 * STEERING_STEPS * choice.pieces,
            detail=self.home.checker.detail,
            **self.network,
        )
        return Safeguard(self.home.checker, planner, rests=rests)

    def _law_of(self, choice: Setting) -> np.ndarray:
        """It only brings the plant to rest, wherever that is on the free axes."""
        steered, radius = self.declared.matters & ~self.declared.is_free, self.home.calm.radius
        axes, law = (
            np.r_[steered, np.ones(len(radius) - len(steered), bool)],
            np.zeros((len(radius) - len(steered), len(steered))),
        )
        if steered.any():
            moved = motion(self.slopes[np.ix_(steered, axes)], choice.hold * self.declared.own.period)
            law[:, steered] = regulator(moved, radius[axes], 10.0 ** np.array(choice.law)[axes])[0]
        return law

    def best(self, choices: Iterable[Setting], trial: Trial, every: int = 1) -> tuple[float, Setting]:
        scored = (
            (trial.score(guard, every) if (guard := self.safeguard(choice)) else -math.inf, choice)
            for choice in choices
        )
        return max(scored, key=lambda pair: pair[0])

    def plain(self, holds: Iterable[int], pieces: int = 1) -> Iterator[Setting]:
        def even(power: float) -> tuple[float, ...]:
            return (power,) * self.declared.size + (0.0,) * len(self.declared.input_radius)

        for hold in holds:
            snug = tuple(np.log10(self._plain_rests(hold).snug).tolist())
            yield Setting(hold, pieces, snug, snug)
            for feedback in (snug, even(1), even(2.5), even(4)):
                yield from (Setting(hold, pieces, even(law), feedback) for law in (0.5, 2))

    def stiff(self, choice: Setting) -> Setting:
        feedback = (2.5,) * self.declared.size + (0.0,) * len(self.declared.input_radius)
        return replace(choice, hold=self.holds[0], feedback=feedback)

    def improved(self, choice: Setting, trial: Trial, strides: Iterable[float], every: int = 1) -> Setting:
        """One weight at a time, for as long as that pays."""
        scores = trial.scores(first, every) if (first := self.safeguard(choice)) else None

        def adopts(other: Setting) -> bool:
            nonlocal choice, scores
            if other == choice or (guard := self.safeguard(other)) is None:
                return False
            found = trial.scores(guard, every) if scores is None else trial.improvement(guard, scores, every)
            if found is not None:
                choice, scores = other, found
            return found is not None

        def climbs(name: str, stride: np.ndarray) -> bool:
            began = choice
            for _ in range(3):
                moved: dict[str, Any] = {name: tuple((np.array(getattr(choice, name)) + stride).clip(-4, 10).tolist())}
                if not adopts(replace(choice, **moved)):
                    break
            return choice != began

        for stride in strides:
            for other in self._retimed(choice):
                adopts(other)
            for name, direction in self._directions():
                if not climbs(name, stride * direction):
                    climbs(name, -stride * direction)
        return choice

    def _retimed(self, choice: Setting) -> list[Setting]:
        at, counts = self.holds.index(choice.hold), (choice.pieces // 2, 2 * choice.pieces)
        others = [replace(choice, hold=hold) for hold in self.holds[max(0, at - 1) : at + 2] if hold != choice.hold]
        return others + [replace(choice, pieces=pieces) for pieces in counts if 1 <= pieces <= MOST_PIECES]

    def _directions(self) -> Iterator[tuple[str, np.ndarray]]:
        """The law has no use for the weight of a free axis."""
        axes, size = np.eye(self.declared.size + len(self.declared.input_radius)), self.declared.size
        for name in ["law"] * (self._law is None) + ["feedback"]:
            for direction in [axes[:size].sum(0), *axes[:size][self.declared.matters], *axes[size + 1 :]]:
                if name != "law" or direction[:size][~self.declared.is_free].any() or not direction[:size].any():
                    yield name, direction


@torch.no_grad()
def homes(declared: Declared, scale: np.ndarray, safe: torch.Tensor, horizon: float) -> list[Home]:
    """Equilibria that differ, the most promising first."""
    calm, size = Calm(declared), declared.size
    checker, starts = Checker(declared, has_feedback=True), safe[:SOUGHT].double().numpy() * declared.matters
    points = calm.equilibria(np.c_[starts, declared.own.controls.sample(len(starts)).double().numpy()])
    is_unlimited = np.r_[(declared.turn > 0) | ~declared.matters, np.zeros(len(declared.input_radius), bool)]
    points = points[((abs(points - calm.middle) < calm.radius) | is_unlimited).all(-1)]
    clearance = np.array([(checker.least_clearance(np.c_[point, point][:size]) / scale).min() for point in points])
    kept: list[np.ndarray] = []
    counted = np.r_[~declared.is_free, np.ones(len(declared.input_radius), bool)]
    for point in points[np.argsort(-clearance)][np.sort(-clearance) < 0]:
        kept += [point] * all((abs(point - other) / calm.radius)[counted].max() > 0.15 for other in kept)
    found, hold = [Home(checker, calm, point, scale) for point in kept[:RANKED]], holds_for(declared, horizon)[0]
    return sorted(found, key=lambda home: home.rough_price(hold))[:TRIED]


def holds_for(declared: Declared, horizon: float) -> list[int]:
    """A plan must outlast an escape, and need not be many times as long."""
    fewest = max(declared.delay, 0.7 * horizon / declared.own.period / STEERING_STEPS)
    return [hold for hold in HOLDS if hold >= fewest][:6] or [math.ceil(fewest)]


def first_choice(candidates: list[Home], trial: Trial, horizon: float) -> tuple[Steering, Setting] | None:
    """None if no rest set holds."""
    options = [Steering(home, horizon) for home in candidates]
    for at, pieces in [(1, 1), (0, 2), (3, 1)] * bool(options):
        tried = [
            (*option.best(option.plain(option.holds[at : at + 1] or option.holds[:1], pieces), trial, 6), option)
            for option in options
        ]
        score, first, option = max(tried, key=lambda found: found[0])
        if score > -math.inf:
            return option, option.best([first, *option.plain(option.holds)], trial, 6)[1]
    return None


def last_choice(candidates: list[Home], trial: Trial, horizon: float) -> tuple[Steering, Setting] | None:
    """Where no rest set holds, or so barely that few plans can join it."""
    if candidates and (home := squeezed(candidates[0], hold := holds_for(candidates[0].calm.declared, horizon)[0])):
        option = Steering(home, horizon)
        option.holds = [hold]
        score, choice = option.best(option.plain([hold], MOST_PIECES), trial, 6)
        return (option, choice) if score > -math.inf else None
    return None

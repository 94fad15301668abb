"""Chooses how plans end, how long their steps are and how stiff their feedback is, by what the checker then accepts."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch

from neuraldensity.definition.system import least
from neuraldensity.models.networks import NeuralModel
from neuraldensity.models.planner import Planner, Rest
from neuraldensity.neural.backup.linear import Calm, motion, regulator
from neuraldensity.neural.backup.rests import Found, Home
from neuraldensity.neural.backup.squeeze import squeezed
from neuraldensity.proof.declared import Declared
from neuraldensity.proof.native import ACCEPTED, ENDLESS, STEERING_STEPS, Checker
from neuraldensity.proof.safeguard import Rests, Safeguard

HOLDS = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256]
SOUGHT, RANKED, TRIED = 256, 64, 4
"""Equilibria."""
HALTING_STRIDES = 12, 6
"""Into which the horizon is cut."""
TELLING = 0.1
"""Margins count up to this many clearance scales."""
PRICE_OF_A_FLOW, MOST_PIECES = 1e-4, 16


class Trial:
    """Starts from which to judge planners: by those accepted, then by their margins, then by the work."""

    def __init__(self, scale: np.ndarray, starts: torch.Tensor, supplied: torch.Tensor) -> None:
        self.starts, self._supplied, self.scale = starts.numpy(), supplied, scale

    def share(self, safeguard: Safeguard) -> float:
        return float((safeguard.judge(self.starts).verdict == ACCEPTED).mean())

    def supply_share(self, safeguard: Safeguard) -> float:
        return float((safeguard.judge(self._supplied).verdict == ACCEPTED).mean())

    def score(self, safeguard: Safeguard, every: int = 1) -> float:
        judged = safeguard.judge(self.starts[::every])
        margin = np.nan_to_num((judged.margins / self.scale).min(-1) / TELLING, nan=-9).clip(-9, 1)
        scores = np.where(
            judged.verdict == ACCEPTED, 1 + 0.5 * np.sqrt(margin.clip(0)), 0.7 * np.exp(margin.clip(max=0))
        )
        return float(np.where(judged.verdict == ENDLESS, 0, scores).mean() - PRICE_OF_A_FLOW * judged.flows.mean())


@torch.no_grad()
def halt(declared: Declared, lean: np.ndarray, trial: Trial, horizon: float) -> Safeguard:
    """With the input that is best held for ever."""
    checker, size, inputs = Checker(declared, has_feedback=False), declared.size, declared.own.controls
    zeros, holds = np.zeros(size), [max(1, round(horizon / declared.own.period / count)) for count in HALTING_STRIDES]
    unused = {"state_cost": zeros, "input_cost": np.zeros(inputs.size), "cost_to_go": np.zeros((size, size))}

    def planners(held: np.ndarray, pinned: np.ndarray) -> Iterator[Planner]:
        rest = Rest(np.r_[1, held][None], np.zeros(0), np.zeros((size, size)))
        law = np.zeros((inputs.size, size))
        for hold, first, pieces in (holds[0], 2, 4), *itertools.product(holds, (2, 4, 12), [1]):
            yield Planner(
                [rest],
                False,
                zeros,
                held,
                law,
                lean,
                pinned,
                **unused,
                first_hold=min(first, hold),
                hold=hold,
                pieces=pieces,
                work=400,
            )

    candidates = np.unique(np.r_[inputs.corners().numpy(), [declared.hardware.idle.exact.numpy()]], axis=0)
    guards = [
        Safeguard(checker, planner)
        for pair in zip(candidates, _pinned(declared, candidates, horizon), strict=True)
        for planner in planners(*pair)
    ]
    return max(guards, key=lambda guard: trial.score(guard, every=3))


def _pinned(declared: Declared, held: np.ndarray, horizon: float) -> np.ndarray:
    """The stop at which each of those inputs leaves each axis, from any start and under any steady push."""
    count, step = 32 * len(held), max(declared.own.period, horizon / 200)
    state = torch.tensor(declared.middle + declared.radius * (2 * torch.rand(count, declared.size).numpy() - 1)).float()
    pushes = torch.lerp(*torch.tensor(declared.pushes).float(), torch.rand(count, declared.pushes.shape[1]).round())
    floor, ceiling, control = (
        torch.tensor(part).float() for part in (declared.floor, declared.ceiling, held.repeat(32, 0))
    )
    widths = torch.tensor(2 * declared.radius).float()
    for _ in range(round(2 * horizon / step)):  # moves are capped, so that a short lag cannot blow up
        moves = step * declared.dynamics(state, control, pushes)
        state = (state + moves.clamp(-widths / 20, widths / 20)).clamp(floor, ceiling)
    return np.select(
        [(state == stop).view(len(held), 32, -1).all(1).numpy() for stop in (floor, ceiling)],
        [declared.floor, declared.ceiling],
        np.nan,
    )


@torch.enable_grad()
def wary_sides(model: NeuralModel) -> np.ndarray:
    """Without feedback a tube is wide, and its backup has to serve the side with the least margin."""
    state = model.system.supply.sample(1024).requires_grad_()
    (slopes,) = torch.autograd.grad(least(model.margins(state)).sum(), state)
    slopes = slopes.nan_to_num(0, 0, 0)
    return (0.5 - 0.5 * (2 * slopes.mean(0) / (slopes.abs().mean(0) + 1e-30)).clamp(-1, 1)).double().numpy()


@dataclass(frozen=True)
class Choice:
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

    def rests(self, choice: Choice) -> tuple[list[Found], Rests | None]:
        return self._rests(choice.hold, choice.feedback)

    def _rests_for(self, hold: int, feedback: tuple[float, ...]) -> tuple[list[Found], Rests | None]:
        """Some have the plan's own feedback, since its tube settles into their shape."""
        home, (cycle, _, plain) = self.home, self._plain_rests(hold)
        own = list(home.sized(cycle, hold, 10.0 ** np.array(feedback)))
        found = home.roomiest(plain + own)
        found += [rest for rest in home.roomiest(own, [np.inf]) if not any(rest is other for other in found)]
        return found, Rests(home.checker, [rest.rest for rest in found]) if found else None

    def keep_law(self, choice: Choice) -> None:
        """A network is trained for one law, whatever the hold becomes."""
        self._law = self._law_of(choice)

    def forget_network(self) -> None:
        self.network, self._law = {}, None

    def safeguard(self, choice: Choice) -> Safeguard | None:
        (found, rests), calm, size = self.rests(choice), self.home.calm, self.declared.size
        if rests is None:
            return None
        weights = 10.0 ** np.array(choice.feedback)
        try:
            law = self._law_of(choice) if self._law is None else self._law
            cost = regulator(motion(self.slopes, choice.hold * self.declared.own.period), calm.radius, weights)[1]
        except (np.linalg.LinAlgError, ValueError):
            return None
        costs, (home, home_input) = np.split(weights / calm.radius**2, [size]), np.split(self.home.point, [size])
        unpinned = np.full(size, 0.5), np.full(size, np.nan)
        timing = choice.hold, choice.hold, choice.pieces, 2 * STEERING_STEPS * choice.pieces
        others = self.network | {"detail": self.home.checker.detail}
        planner = Planner(
            [rest.rest for rest in found], True, home, home_input, law, *unpinned, *costs, cost, *timing, **others
        )
        return Safeguard(self.home.checker, planner, rests=rests)

    def _law_of(self, choice: Choice) -> np.ndarray:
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

    def best(self, choices: Iterable[Choice], trial: Trial, every: int = 1) -> tuple[float, Choice]:
        scored = (
            (trial.score(guard, every) if (guard := self.safeguard(choice)) else -math.inf, choice)
            for choice in choices
        )
        return max(scored, key=lambda pair: pair[0])

    def plain(self, holds: Iterable[int], pieces: int = 1) -> Iterator[Choice]:
        def even(power: float) -> tuple[float, ...]:
            return (power,) * self.declared.size + (0.0,) * len(self.declared.input_radius)

        for hold in holds:
            snug = tuple(np.log10(self._plain_rests(hold).snug).tolist())
            yield Choice(hold, pieces, snug, snug)
            for feedback in (snug, even(1), even(2.5), even(4)):
                yield from (Choice(hold, pieces, even(law), feedback) for law in (0.5, 2))

    def improved(self, choice: Choice, trial: Trial, strides: Iterable[float], every: int = 1) -> Choice:
        """One weight at a time, for as long as that pays."""
        score, choice = self.best([choice], trial, every)
        axes, size = np.eye(len(choice.law)), self.declared.size
        directions = [axes[:size].sum(0), *axes[:size][self.declared.matters], *axes[size + 1 :]]
        for stride in strides:
            at = self.holds.index(choice.hold)
            others = [replace(choice, hold=hold) for hold in self.holds[max(0, at - 1) : at + 2] if hold != choice.hold]
            others += [
                replace(choice, pieces=pieces)
                for pieces in (choice.pieces // 2, 2 * choice.pieces)
                if 1 <= pieces <= MOST_PIECES
            ]
            score, choice = max((score, choice), self.best(others, trial, every), key=lambda pair: pair[0])
            for name in ["law"] * (self._law is None) + ["feedback"]:
                for direction in directions:
                    if name == "law" and not direction[:size][~self.declared.is_free].any() and direction[:size].any():
                        continue
                    for side in (stride, -stride):
                        began = score
                        for _ in range(3):
                            moved = tuple((np.array(getattr(choice, name)) + side * direction).clip(-4, 10).tolist())
                            found = self.best([replace(choice, **{name: moved})], trial, every)
                            if found[0] <= score + 1e-3:
                                break
                            score, choice = found
                        if score > began:
                            break
        return choice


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


def steering(candidates: list[Home], trial: Trial, horizon: float) -> tuple[Steering, Choice] | None:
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
    if options and (home := squeezed(candidates[0], hold := options[0].holds[0])):
        option = Steering(home, horizon)
        option.holds = [hold]
        score, choice = option.best(option.plain([hold], MOST_PIECES), trial, 6)
        return (option, choice) if score > -math.inf else None
    return None

"""Proposes rest sets about an equilibrium. proof/rest.py decides which of them hold."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from neuraldensity.models.planner import Rest
from neuraldensity.neural.backup.linear import Calm, brisk_weights, motion, regulator, riccati_step
from neuraldensity.proof.native import Checker
from neuraldensity.proof.rest import Phase, certified, phases_of

STIFFNESSES = 0.1, 10.0, 1e3
"""The states' weights in their half-widths, beside 1 for the inputs'."""
SETTLING_STEPS = 3, 6, 12, 24, 48
SIZES = 0.7, 0.2, 0.05, 0.01, 0.002
"""Of the room for a tube that enters, as a share of what the inputs' limits would allow."""
WIDEST = 0.3
"""In half-widths."""
LOSSES = np.inf, 0.3, 0.06, 0.012, 0.002
"""The roomiest rest is kept that needs no more clearance than each of these, in clearance scales."""
SLIGHT = 0.1
"""Where the pushes take a smaller share and still no rest holds, weights that lessen it further will not help."""
SHUFFLE = 0.3 * np.array([1, 1, -1, -1, -1, -1, 1, 1])
"""Of one input's room. A wheeled robot that stands still cannot correct a drift to the side; one that rocks can."""


@dataclass(eq=False)
class Found:
    rest: Rest
    room: np.ndarray
    """For an entering tube, on each axis."""
    settled: np.ndarray
    """How far the pushes move each axis."""
    loss: np.ndarray
    """Of each clearance."""
    checker: Checker

    @cached_property
    def is_proved(self) -> bool:
        return bool(certified(self.checker, self.rest.steps, self.rest.boxes))


class Plain(NamedTuple):
    """What a home offers, whatever the plans' own feedback is."""

    cycle: np.ndarray
    snug: np.ndarray
    """The weights with which the pushes take least."""
    rests: list[Found]


@dataclass
class Home:
    """An equilibrium, and how the plant is held there."""

    checker: Checker
    calm: Calm
    point: np.ndarray
    clearance_scale: np.ndarray
    weights: np.ndarray | None = None
    """Those that a search has found for it."""

    def plain_rests(self, hold: int) -> Plain:
        for cycle in self._cycles(hold):
            usual = self._usual_weights(cycle, hold)
            price = partial(self._price, cycle, hold)
            found = [rest for each in usual for rest in self.sized(cycle, hold, each)]
            if (snug := self.weights) is None:
                if price(snug := min(usual, key=price)) < SLIGHT and not found:
                    continue
                snug = _descended(price, snug)
            if found := self.roomiest([*found, *self.sized(cycle, hold, snug)]):
                return Plain(cycle, snug, found)
        return Plain(self.point[None], usual[0], [])

    def rough_price(self, hold: int) -> float:
        cycle = self.point[None]
        return min(self._price(cycle, hold, weights, turns=2) for weights in self._usual_weights(cycle, hold)[1:6])

    def _usual_weights(self, cycle: np.ndarray, hold: int) -> list[np.ndarray]:
        calm = self.calm
        motions = [
            motion(slopes, hold * calm.declared.own.period) for slopes in calm.slopes(_halfway(cycle, calm.size))
        ]
        weights = [np.where(np.arange(len(calm.radius)) < calm.size, stiffness, 1) for stiffness in STIFFNESSES]
        return weights + [brisk_weights(motions, calm.radius, steps) for steps in SETTLING_STEPS]

    def shares(self, cycle: np.ndarray, hold: int, weights: np.ndarray, turns: int) -> tuple[float, float]:
        """Of the clearance and of the inputs' room, that the pushes take after some turns of `_fitted`. Unlike that,
        it has a value where no rest holds yet."""
        calm, size, found = self.calm, self.calm.size, (np.inf, np.inf)
        try:
            steps = self._steps(cycle, hold, weights)[0]
        except (np.linalg.LinAlgError, ValueError):
            return found
        middles, radii = cycle, self._least(cycle)
        for turn in range(turns):
            phases = phases_of(self.checker, steps, np.stack([middles - radii, middles + radii], -1))
            if not phases or (limits := _limits(phases)) is None:
                return found[0] + 1e3 * (turns - turn), found[1]
            middles, radii = limits[0], limits[1] + self._least(cycle)
            boxes = (np.c_[middles[0] - reach, middles[0] + reach][:size] for reach in (0, radii[0]))
            calmly, pushed = map(self.checker.least_clearance, boxes)
            lost = (calmly - pushed) / np.minimum(calmly, self.clearance_scale).clip(min=1e-30)
            used = radii / (calm.radius - abs(middles - calm.middle)).clip(min=1e-30)
            found = min(1e2, float(lost.max())), min(1e2, float(used[:, size:].max()))
        return found

    def _price(self, cycle: np.ndarray, hold: int, weights: np.ndarray, turns: int = 3) -> float:
        return sum(self.shares(cycle, hold, weights, turns))

    def _least(self, cycle: np.ndarray) -> np.ndarray:
        return np.tile(2e-4 * self.calm.radius, (len(cycle), 1))

    def roomiest(self, found: list[Found], losses: Sequence[float] = LOSSES) -> list[Found]:
        """For each of the `losses`, the roomiest that is proved and needs no more clearance."""
        kept, found = list[Found](), sorted(found, key=lambda rest: -self._volume(rest))
        for most in losses:
            fitting = (rest for rest in found if (rest.loss <= most * self.clearance_scale).all())
            proved = next((rest for rest in fitting if rest.is_proved), None)
            kept += [proved] if proved is not None and proved not in kept else []
        return kept

    def _volume(self, found: Found) -> float:
        counted = self.calm.declared.matters & ~self.calm.declared.is_free
        return np.log(found.room[: self.calm.size] / self.calm.declared.radius)[
            counted if counted.any() else ...
        ].mean()

    def _cycles(self, hold: int) -> Iterator[np.ndarray]:
        """The points at which the steps take effect. Rocking is tried only where standing cannot work."""
        calm, size = self.calm, self.calm.size
        yield self.point[None]
        moved = motion(calm.slopes(self.point), time := hold * calm.declared.own.period)
        gain = regulator(moved, calm.radius, np.ones_like(calm.radius))[0]
        if abs(np.linalg.eigvals(moved[:, :size] + moved[:, size:] @ gain)).max() < 1 - 1e-6:
            return
        for nudge in np.diag(calm.radius - abs(self.point - calm.middle))[size:]:
            points = [self.point]
            for share in SHUFFLE:
                points[-1] = np.r_[points[-1][:size], self.point[size:]] + share * nudge
                points.append(calm.after(points[-1], time, 2))
            yield np.array(points[:-1])

    def sized(self, cycle: np.ndarray, hold: int, weights: np.ndarray) -> Iterator[Found]:
        calm, size, declared = self.calm, self.calm.size, self.calm.declared
        try:
            steps, cost, shapes = self._steps(cycle, hold, weights)
        except (np.linalg.LinAlgError, ValueError):
            return
        free, settling = np.flatnonzero(declared.is_free), np.zeros((size, size))
        settling[free] = np.linalg.solve(cost[np.ix_(free, free)], cost[free]) * ~declared.is_free
        least = self._least(cycle)
        fitted = self._fitted(steps, cycle, least, least)
        if fitted is None:
            return
        spare = calm.radius - abs(fitted[0] - calm.middle) - fitted[2]
        spare[:, :size] = WIDEST * calm.radius[:size]
        for share in SIZES:
            room = np.maximum(least, share * shapes * (spare / shapes).min())
            if (sized := self._fitted(steps, fitted[0], fitted[1], room)) is None:
                continue
            middles, radii, settled, swept = sized
            clearance = self.checker.least_clearance(swept)
            loss = self.checker.least_clearance(np.c_[self.point, self.point][:size]) - clearance
            if (clearance > 0).all():
                yield Found(
                    Rest(steps, np.stack([middles - radii, middles + radii], -1), settling),
                    room[0],
                    settled.max(0),
                    loss,
                    self.checker,
                )

    def _steps(self, cycle: np.ndarray, hold: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With the first one's cost to go, and the proportions of each one's level sets."""
        calm, size, period, delay = self.calm, self.calm.size, self.calm.declared.own.period, self.calm.declared.delay
        slopes = calm.slopes(_halfway(cycle, size))
        motions = [motion(each, hold * period) for each in slopes]
        laws = [regulator(motions[0], calm.radius, weights)] * len(cycle)
        for _ in range(40 * (len(cycle) > 1)):
            before = laws[0][1].diagonal()
            for at in reversed(range(len(cycle))):
                laws[at] = riccati_step(motions[at], laws[(at + 1) % len(cycle)][1], weights / calm.radius**2)
            if (abs(laws[0][1].diagonal() - before) < 1e-4 * before).all():
                break
        steps, shapes = [], []
        for at, (point, (gain, cost)) in enumerate(zip(cycle, laws, strict=True)):
            is_moving = delay and len(cycle) > 1
            reference = (
                calm.after(cycle[at - 1], (hold - delay) * period, 2)
                if is_moving
                else np.r_[point[:size], cycle[at - 1][size:]]
            )
            steps.append(np.r_[hold, point[size:], reference, (gain @ motion(slopes[at - 1], delay * period)).ravel()])
            rows = np.r_[np.eye(size), gain]
            shapes.append(np.sqrt(np.maximum(np.diag(rows @ np.linalg.solve(cost, rows.T)), 1e-30)))
        return np.array(steps), laws[0][1], np.array(shapes)

    def _fitted(
        self, steps: np.ndarray, middles: np.ndarray, radii: np.ndarray, room: np.ndarray
    ) -> tuple[np.ndarray, ...] | None:
        """Boxes that hold what the pushes do within them, with `room` to spare. Wider boxes have wider remainders, so
        they are grown until that settles."""
        size, radii = self.calm.size, np.maximum(radii, room)
        for _ in range(20):
            boxes = np.stack([middles - radii, middles + radii], -1)
            if not all(self.checker.allows(box[size:]) for box in boxes):
                return None
            if (phases := phases_of(self.checker, steps, boxes)) is None or (limits := _limits(phases)) is None:
                return None
            if (abs(limits[0] - middles) + 1.005 * limits[1] + 0.6 * room <= radii).all():
                swept = np.array([phase.swept for phase in phases])
                return middles, radii, limits[1], np.c_[swept[..., 0].min(0), swept[..., 1].max(0)]
            middles, radii = limits[0], 1.02 * limits[1] + room
        return None


def _descended(price: Callable[[np.ndarray], float], weights: np.ndarray) -> np.ndarray:
    least = price(weights)
    for factor in (10, 10, 3) * bool(np.isfinite(least)):
        for axis in np.eye(len(weights)):
            for change in (factor**axis, factor**-axis):
                if (tried := price(weights * change)) < 0.98 * least:
                    least, weights = tried, weights * change
                    break
    return weights


def _halfway(cycle: np.ndarray, size: int) -> np.ndarray:
    return np.c_[(cycle + np.roll(cycle, -1, 0))[:, :size] / 2, cycle[:, size:]]


def _limits(phases: Sequence[Phase]) -> tuple[np.ndarray, np.ndarray] | None:
    """The middles and the radii of what the inputs of the phases lead to in the end."""

    def through(matrix: np.ndarray, middle: np.ndarray, inputs: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        for phase in phases:
            matrix, middle = phase.matrix @ matrix, phase.image + phase.matrix @ (middle - phase.centre)
            yield matrix, middle, (inputs := np.hstack([phase.matrix @ inputs, phase.inputs]))

    start, same = phases[0].centre, np.eye(len(phases[0].centre))
    *_, (whole, end, inputs) = through(same, start, np.zeros((len(start), 0)))
    slowest = abs(np.linalg.eigvals(whole)).max()
    if not slowest ** (1 / len(phases)) < 0.985:  # or it would take too many conditions
        return None
    middle, power = start + np.linalg.solve(same - whole, end - start), whole
    while slowest > 1e-2:
        inputs, power, slowest = np.c_[inputs, power @ inputs], power @ power, slowest**2
    ends = list(through(same, middle, inputs))
    return np.roll([end[1] for end in ends], 1, 0), np.roll([abs(end[2]).sum(-1) for end in ends], 1, 0)

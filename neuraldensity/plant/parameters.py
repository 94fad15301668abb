"""The problem over the box of its uncertain parameters. A point of the box gives each one's share of its range."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.compiled import fidelity
from neuraldensity.compiled.kernels import in_one_piece
from neuraldensity.compiled.special import is_tracing
from neuraldensity.definition.imperfections import GAIN
from neuraldensity.definition.system import System
from neuraldensity.plant.rebuilding import Rebuilder

Point = Sequence[float]
MOST_CORNERS, INNER_POINTS = 16, 2
SCANNED, SCANNED_ALONE = 1024, 513
"""The points of the box, and of one parameter's range, at which the problem is looked at."""
PROBES = 256
MOST_CHOSEN = 32
"""Of the scanned points. Each costs one more call of the problem's function."""
NEARLY = 0.95
"""The ends of a range stand for it if their effects lie this nearly as far apart as any two."""


@dataclass(frozen=True)
class Outline:
    """The few points through which training sees the box."""

    extremes: list[list[float]]
    """For each parameter, the two shares whose dynamics differ most."""
    tightest: list[list[float]]
    """Those that leave less clearance somewhere than every landmark."""


class Parameters:
    def __init__(self, own: System, ranges: Mapping[str, Sequence[float]]) -> None:
        self.own, self.ranges, self.size = own, ranges, len(ranges)
        with seeded("variants"):
            inner = torch.rand(INNER_POINTS, self.size).tolist()
            drawn = torch.rand(MOST_CORNERS, self.size).round().tolist()
        corners = list(itertools.product([0, 1], repeat=self.size)) if 2**self.size <= MOST_CORNERS else drawn
        self.landmarks: list[Point] = [[0.5] * self.size, *([*corners, *inner] if ranges else [])]
        """The middle, the corners, and a few points between."""

    def at(self, point: Point) -> System:
        return self.own.calling(self._rebuild(self._values(point))) if self.ranges else self.own

    @cached_property
    def middle(self) -> System:
        return self.at(self.landmarks[0])

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor, points: Tensor) -> Tensor:
        """Each row's at its own point; or, unless the box `is_continuous`, at the nearest of the `stand_ins`."""
        if not self.ranges:
            return self.own.dynamics(state, control, disturbance)
        if self.is_continuous:
            return self._continuous(state, control, disturbance, points)
        places, (first, *others) = self.stand_ins
        nearest = (points.detach()[:, None] - places.to(points)).square().sum(-1).argmin(-1, keepdim=True)
        rate = first.dynamics(state, control, disturbance)
        for index, other in enumerate(others, 1):
            rate = torch.where(nearest == index, other.dynamics(state, control, disturbance), rate)
        return rate

    def clearance_at(self, state: Tensor, point: Tensor, *control: Tensor) -> Tensor:
        """Of one row. The box must be `is_continuous`."""
        return (self._with_tensors(point[0]) if self.ranges else self.own).clearance(state, *control)

    def prepare(self) -> None:
        """Does the scans, which cannot be done within a trace."""
        _ = self.clearance, not self.ranges or self.is_continuous or self.stand_ins

    @cached_property
    def is_continuous(self) -> bool:
        """Whether the problem gives the same answers when its parameters are tensors, so that each run can have its
        own. `math.cos(self.tilt)` and an `if` on a parameter do not. A constructor that cannot take tensors is
        left out, if the problem's functions read nothing that it derives from them."""
        for runs_constructor in (True, False):
            self._runs_constructor = runs_constructor
            if self._takes_tensors():
                return True
        return False

    def _takes_tensors(self) -> bool:
        probes = self._probes
        which = torch.arange(len(probes[0])) % len(self.landmarks)
        points = torch.tensor(self.landmarks, dtype=torch.float32)[which]
        with torch.no_grad():
            wanted = torch.stack([self.at(point).dynamics(*probes) for point in self.landmarks])
        try:
            with warnings.catch_warnings(action="ignore"):
                found = self._continuous(*probes, points)
                obstacle = not self.own.compile_obstacle and fidelity.obstacle(self._continuous, *probes, points)
        except Exception:
            return False
        wanted = wanted[which, torch.arange(len(which))]
        return not obstacle and bool(
            ((found - wanted).abs() <= (1e-4 if self._runs_constructor else 2e-6) * wanted.abs().amax(0)).all()
        )

    @cached_property
    def stand_ins(self) -> tuple[Tensor, list[System]]:
        """The landmarks, and then one by one the scanned point whose dynamics are least like any so far."""
        points, effects, _ = self._scan
        chosen = list(range(len(self.landmarks)))
        apart = torch.cdist(effects := _scaled(effects), effects[chosen], p=torch.inf).amin(-1)
        while len(chosen) < len(self.landmarks) + MOST_CHOSEN and apart.max() > 0:
            chosen.append(int(apart.argmax()))
            apart = apart.minimum((effects - effects[chosen[-1]]).abs().amax(-1))
        return torch.tensor([points[at] for at in chosen], dtype=torch.float32), [self.at(points[at]) for at in chosen]

    @cached_property
    def clearance(self) -> Callable[..., Tensor]:
        """The least anywhere in the box."""
        return self.least_clearance(self._tightest)

    def least_clearance(self, tightest: Sequence[Point]) -> Callable[..., Tensor]:
        """At the landmarks and at those points."""
        kept = list[tuple[System, Tensor]]()
        for variant in map(self.at, [*self.landmarks, *tightest]):
            found = variant.clearance(*self._probes[:2])
            if not any(found.equal(other) for _, other in kept):
                kept.append((variant, found))
        if len(kept) == 1:
            return kept[0][0].clearance
        return lambda *given: torch.stack([variant.clearance(*given) for variant, _ in kept]).amin(0)

    def outline(self) -> Outline:
        return Outline([self._extremes(axis) for axis in range(self.size)], self._tightest)

    def _values(self, point: Any) -> dict[str, Any]:
        pairs = zip(self.ranges.items(), point, strict=True)
        return {name: low + share * (high - low) for (name, (low, high)), share in pairs}

    @cached_property
    def _rebuild(self) -> Rebuilder:
        return Rebuilder(self.own.problem, self.ranges, lambda problem: self._effects(self.own.calling(problem)))

    def _with_tensors(self, point: Tensor) -> System:
        build = self._rebuild.unchecked if self._runs_constructor else self._rebuild.assigned
        return self.own.calling(build(self._values(point.unbind())))

    def _continuous(self, *batches: Tensor) -> Tensor:
        return in_one_piece(self._row_by_row, *batches)

    def _row_by_row(self, *batches: Tensor) -> Tensor:
        def of_a_row(state: Tensor, control: Tensor, disturbance: Tensor, point: Tensor) -> Tensor:
            return self._with_tensors(point).dynamics(state[None], control[None], disturbance[None])[0]

        return torch.stack(list(map(of_a_row, *batches))) if is_tracing() else torch.vmap(of_a_row)(*batches)

    @cached_property
    def _probes(self) -> tuple[Tensor, Tensor, Tensor]:
        own = self.own
        with seeded("variants"):
            states = torch.cat([own.domain.sample(PROBES), own.supply.sample(PROBES // 4)])
            return states, own.controls.sample(len(states)), own.disturbances.sample(len(states))

    @torch.no_grad()
    def _effects(self, variant: System) -> tuple[Tensor, Tensor]:
        return variant.dynamics(*self._probes), variant.clearance(*self._probes[:2])

    def _effects_at(self, points: Sequence[Point]) -> tuple[Tensor, Tensor]:
        """The dynamics and the clearances, each (points, probes, columns)."""
        rates, clearances = zip(*(self._effects(self.at(point)) for point in points), strict=True)
        return torch.stack(rates), torch.stack(clearances)

    @cached_property
    def _scan(self) -> tuple[list[Point], Tensor, Tensor]:
        spread = torch.quasirandom.SobolEngine(self.size).draw(SCANNED if self.size > 1 else SCANNED_ALONE)
        points = [*self.landmarks, *spread.tolist()]
        return points, *self._effects_at(points)

    @cached_property
    def _tightest(self) -> list[list[float]]:
        if not (self.ranges and self.own.has_constraints):
            return []
        points, _, clearances = self._scan
        clearances, found = _scaled(clearances), list[list[float]]()
        lowest = clearances[: len(self.landmarks)].amin(0)
        while len(found) < MOST_CHOSEN and (gains := (lowest - clearances).amax(-1)).max() > 1e-4:
            found.append(list(points[best := int(gains.argmax())]))
            lowest = lowest.minimum(clearances[best])
        return found

    def _extremes(self, axis: int) -> list[float]:
        def along(shares: Sequence[float], through: Point) -> tuple[Tensor, Tensor]:
            return self._effects_at([[*through[:axis], share, *through[axis + 1 :]] for share in shares])

        shares = torch.linspace(0, 1, SCANNED_ALONE).tolist()
        rates, clearances = along(shares, self.landmarks[0])
        name, (low, high) = list(self.ranges.items())[axis]
        # It may act only together with another, whose middle is 0.
        tried = rates, clearances, *along([0, 0.3, 1], self.landmarks[-1])
        if low < high and all((effects == effects[:1]).all() for effects in tried):
            raise InputError(
                f"imperfections.uncertain names {name!r}, which changes neither the dynamics nor the clearance. "
                f"Leave it out; for an input that is weaker than commanded, use {GAIN}."
            )
        apart = torch.cdist(rates := _scaled(rates), rates)
        if apart[0, -1] >= NEARLY * apart.max():
            return [0.0, 1.0]
        return sorted(shares[at] for at in divmod(int(apart.argmax()), len(shares)))


def _scaled(effects: Tensor) -> Tensor:
    """(points, probes, columns) as a row for each point: the change from the first, in each column's largest."""
    change = (effects - effects[:1]).nan_to_num(0, 0, 0)
    return (change / change.abs().amax((0, 1)).clamp(min=1e-30)).flatten(1)

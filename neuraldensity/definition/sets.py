"""Convex sets for controls, disturbances and supplies. Each knows its own geometry."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from neuraldensity.base.errors import InputError

MOST_CORNER_AXES = 6


class Constant:
    """A fixed array that follows the dtype and device of whatever it is combined with."""

    def __init__(self, values: ArrayLike | Tensor) -> None:
        self.exact = torch.as_tensor(np.array(np.asarray(values), dtype=float, ndmin=1))
        self._copies: dict[tuple[torch.dtype, bool | torch.device], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        key = (other.dtype, other.is_cpu or other.device)  # building a device object is slow
        if key not in self._copies:
            if torch.compiler.is_compiling():
                return self.exact.to(other)
            with torch.inference_mode(False):  # the copy outlives this call and may meet autograd later
                self._copies[key] = self.exact.to(other)
        return self._copies[key]


class InputSet(ABC):
    """A set symmetric about `center`, reaching `radius` along each axis."""

    def __init__(
        self, center: np.ndarray, radius: np.ndarray, names: Sequence[str] | str, unit: Sequence[str] | str
    ) -> None:
        self.center, self.radius = Constant(center), Constant(radius)
        self.size = len(center)
        self.names = (names,) if isinstance(names, str) else tuple(names)
        self.units = (unit,) * self.size if isinstance(unit, str) else tuple(unit)
        self.unit = unit if isinstance(unit, str) else ", ".join(unit)
        if len(self.units) != self.size:
            raise InputError(
                f"A set with {self.size} axes has {len(self.units)} units. Give one, or one for each axis."
            )
        if self.names and len(self.names) != self.size:
            raise InputError(f"A set with {self.size} axes has {len(self.names)} names. Give one name for each axis.")

    def named(self, names: Sequence[str]) -> "InputSet":
        """With those names, unless it has its own."""
        other = copy.copy(self)
        other.names = self.names or tuple(names)
        return other

    @property
    def is_point(self) -> bool:
        return not bool(self.radius.exact.any())

    @abstractmethod
    def project(self, points: Tensor) -> Tensor:
        """The nearest members, (..., size)."""

    @abstractmethod
    def extreme(self, direction: Tensor) -> Tensor:
        """The members farthest along `direction`, (..., size)."""

    @abstractmethod
    def corners(self) -> Tensor:
        """A few extreme points that outline the set, (count, size)."""

    @abstractmethod
    def inward(self, gradient: Tensor, excess: Tensor) -> Tensor:
        """`gradient` less the part whose descent would add to `excess`, a point's offset from the set."""

    @property
    def needs_guess(self) -> bool:
        """Whether `around` reads its argument."""
        return False

    def around(self, guess: Tensor) -> Tensor:
        """The extremes worth trying at each state, given a (batch, size) guess of the worst: (count, batch, size)."""
        return self.corners().to(guess)[:, None].expand(-1, guess.shape[0], -1)

    def snap(self, points: Tensor, toward: Tensor | None = None) -> Tensor:
        """Where only some members may be sent: the nearest of those, or the next on the way `toward` other points."""
        return points

    def mixed(self, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        """`function`, interpolated between the members that may be sent."""
        return function(points)

    def opposite(self, points: Tensor) -> Tensor:
        """Their mirror images about the centre."""
        return 2 * self.center.like(points) - points

    def from_unit(self, points: Tensor) -> Tensor:
        """Members from points of [-1, 1]^size."""
        return self.project(torch.addcmul(self.center.like(points), points, self.radius.like(points)))

    def sample(self, count: int, device: torch.device | str = "cpu") -> Tensor:
        return self.from_unit(2 * torch.rand(count, self.size, device=device) - 1)

    def sample_extremes(self, count: int, device: torch.device | str = "cpu") -> Tensor:
        return self.extreme(torch.randn(count, self.size, device=device))


class Box(InputSet):
    """All points with `low <= point <= high`. Numbers give one axis, sequences several."""

    def __init__(
        self, low: ArrayLike, high: ArrayLike, *, names: Sequence[str] | str = (), unit: Sequence[str] | str = ""
    ) -> None:
        lows, highs = np.array(low, dtype=float, ndmin=1), np.array(high, dtype=float, ndmin=1)
        if lows.shape != highs.shape or lows.ndim != 1:
            raise InputError(f"Box({low!r}, {high!r}): give low and high as two numbers or two lists of equal length.")
        if not (np.isfinite(lows).all() and np.isfinite(highs).all()):
            raise InputError(f"Box({low!r}, {high!r}) is unbounded or NaN. Give finite limits.")
        if (lows > highs).any():
            raise InputError(f"Box({low!r}, {high!r}) is empty. Make low at most high on every axis.")
        super().__init__((lows + highs) / 2, (highs - lows) / 2, names, unit)
        self.low, self.high = Constant(lows), Constant(highs)

    def project(self, points: Tensor) -> Tensor:
        return torch.clamp(points, self.low.like(points), self.high.like(points))

    def extreme(self, direction: Tensor) -> Tensor:
        return torch.where(direction > 0, self.high.like(direction), self.low.like(direction))

    def corners(self) -> Tensor:
        if self.size > MOST_CORNER_AXES:
            signs = 2 * torch.cat([torch.eye(self.size), torch.ones(1, self.size)]).double() - 1
            return self.extreme(torch.cat([signs, -signs]))
        ends = [
            sorted({low, high}) for low, high in zip(self.low.exact.tolist(), self.high.exact.tolist(), strict=True)
        ]
        return torch.tensor(list(itertools.product(*ends)), dtype=torch.float64)

    def inward(self, gradient: Tensor, excess: Tensor) -> Tensor:
        return gradient.masked_fill(gradient * excess < 0, 0)


class Ball(InputSet):
    """All points within `radius` of `center`."""

    def __init__(
        self, center: ArrayLike, radius: float, *, names: Sequence[str] | str = (), unit: Sequence[str] | str = ""
    ) -> None:
        middle = np.array(center, dtype=float, ndmin=1)
        if middle.ndim != 1 or not np.isfinite(middle).all() or not 0 <= radius < np.inf:
            raise InputError(
                f"Ball({center!r}, {radius}) is empty or unbounded. Give a finite centre and a radius >= 0."
            )
        super().__init__(middle, np.full(len(middle), float(radius)), names, unit)
        self.reach = float(radius)

    def project(self, points: Tensor) -> Tensor:
        center = self.center.like(points)
        if self.reach == 0:
            return center + 0 * points
        offset = (points - center) / self.reach
        length = offset.square().sum(-1, keepdim=True).clamp(min=1).sqrt()
        # Rounding must not leave a projected point outside.
        return torch.where(length > 1, center + offset / length * (self.reach * (1 - 4e-7)), points)

    def extreme(self, direction: Tensor) -> Tensor:
        return self.center.like(direction) + self.reach * torch.nn.functional.normalize(direction, dim=-1, eps=1e-30)

    def corners(self) -> Tensor:
        if self.size == 2:
            angles = torch.arange(8, dtype=torch.float64) * torch.pi / 4
            return self.extreme(torch.stack([angles.cos(), angles.sin()], -1))
        axes = torch.eye(self.size, dtype=torch.float64)
        return self.extreme(torch.cat([axes, -axes]))

    def inward(self, gradient: Tensor, excess: Tensor) -> Tensor:
        normal = torch.nn.functional.normalize(excess, dim=-1, eps=1e-30)
        return gradient - (gradient * normal).sum(-1, keepdim=True).clamp(max=0) * normal

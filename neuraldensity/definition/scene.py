"""What a problem learns only at run time: a map, and things that move."""

import keyword
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from numbers import Real

from torch import Tensor

from neuraldensity.base.errors import InputError

TAKEN = "measurement", "desired", "applied", "state", "self"
MOST_MOVERS, MOST_CELLS_IN_SIGHT = 1000, 200


@dataclass(frozen=True)
class Map:
    """Occupied cells. The distance is to the nearest one's centre."""

    sight: float
    """Longer distances count as this. It must exceed the distance that the clearance asks for."""
    finest: float = 0.05
    """The smallest cell that is accepted. With `sight`, it bounds the work of a decision."""
    most_cells: int = 4_000_000

    def __post_init__(self) -> None:
        _require_numbers(self)
        if self.sight > MOST_CELLS_IN_SIGHT * self.finest:
            raise InputError(f"Map.sight is over {MOST_CELLS_IN_SIGHT} cells. Shorten it, or raise `finest`.")


@dataclass(frozen=True)
class Movers:
    """Points that move in any way. All that are within `sight` are given, and others may appear there."""

    speed: float
    sight: float
    most: int
    error: float = 0.0
    """Of each coordinate."""

    def __post_init__(self) -> None:
        _require_numbers(self)
        if self.most % 1 or self.most > MOST_MOVERS:
            raise InputError(f"Movers.most is {self.most}. Give a whole number up to {MOST_MOVERS}.")


class Scene:
    """`position` names the two states that place the plant, and `heading` any that turns it. Each keyword declares a
    `Map` or `Movers`, at most one of each. `clearance` takes the distance to it under that name, and a loop takes the
    thing itself."""

    def __init__(self, position: Sequence[str], heading: str | None = None, **parts: Map | Movers) -> None:
        self.position, self.heading = tuple(position), heading
        if isinstance(position, str) or len(set(self.position)) != 2 or heading in self.position:
            raise InputError('A Scene\'s position is two states, as in Scene(("x", "y"), ...), and no heading.')
        names = [[name for name, part in parts.items() if isinstance(part, kind)] for kind in (Map, Movers)]
        if not parts or max(map(len, names)) > 1 or sum(map(len, names)) < len(parts):
            raise InputError("A Scene takes one Map, one Movers, or one of each, as in Scene(..., map=Map(sight=1)).")
        if bad := [name for name in parts if name in TAKEN or keyword.iskeyword(name) or not name.isidentifier()]:
            raise InputError(f"A part of a Scene cannot be called {bad[0]!r}. Choose another name.")
        self.map_name, self.movers_name = (next(iter(found), None) for found in names)
        self.map = next((part for part in parts.values() if isinstance(part, Map)), None)
        self.movers = next((part for part in parts.values() if isinstance(part, Movers)), None)
        self.names = [*names[0], *names[1]]
        self.sights = [float(parts[name].sight) for name in self.names]

    def __repr__(self) -> str:
        parts = zip(self.names, filter(None, (self.map, self.movers)), strict=True)
        return f"Scene({self.position}, {self.heading!r}, " + ", ".join(f"{name}={part}" for name, part in parts) + ")"

    def pose(self, states: Sequence[str]) -> list[int]:
        """The axes of the position and of the heading, which is -1 if there is none."""
        if unknown := [name for name in (*self.position, self.heading) if name is not None and name not in states]:
            raise InputError(f"The scene names {unknown[0]!r}, which is no state. Choose from: {', '.join(states)}.")
        return [states.index(name) if name else -1 for name in (*self.position, self.heading)]

    def by_columns(self, clearance: Callable[..., Tensor], size: int) -> Callable[[Tensor], Tensor]:
        """Of `size` states that may be followed by the distances. Without them nothing is in sight."""

        def among(row: Tensor) -> Tensor:
            distances = row[:, size:].T if row.shape[1] > size else [0 * row[:, 0] + far for far in self.sights]
            return clearance(row[:, :size], **dict(zip(self.names, distances, strict=True)))

        return among


def _require_numbers(part: Map | Movers) -> None:
    for entry in fields(part):
        value, may_be_zero = getattr(part, entry.name), entry.name == "error"
        if not (isinstance(value, Real) and (0 < float(value) < math.inf or (may_be_zero and value == 0))):
            raise InputError(f"{type(part).__name__}.{entry.name} is {value!r}. Make it a positive number.")

"""A grid of occupied cells."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neuraldensity.base.errors import InputError

FARTHEST = 1e9


class OccupancyMap:
    """`occupied[row, column]` has y along its rows. Anything but 0 is occupied, as is ROS's -1 for an unknown cell and
    all that lies beyond the grid. `origin` is the outer corner of cell [0, 0]: x, y and perhaps the grid's angle.

    A contiguous array of booleans is not copied, so a loop sees any change to it."""

    def __init__(self, occupied: ArrayLike, resolution: float, origin: ArrayLike = (0.0, 0.0)) -> None:
        cells, corner = _numbers(occupied, "grid"), _numbers(origin, "origin").astype(float)
        if cells.ndim != 2 or not cells.size:
            raise InputError(f"The map's grid has shape {cells.shape}. Give (rows, columns), with y along the rows.")
        if (size := _numbers(resolution, "resolution")).ndim or not 0 < float(size) < FARTHEST:
            raise InputError(f"The map's resolution is {resolution}. Give the side of a cell, above 0.")
        if corner.shape not in ((2,), (3,)) or abs(corner).max() > FARTHEST:
            raise InputError(f"The map's origin is {corner.tolist()}. Give (x, y) or (x, y, angle).")
        self._occupied, self._resolution = np.ascontiguousarray(cells, bool), float(size)
        self._origin = float(corner[0]), float(corner[1]), math.remainder(corner[2:].sum(), 2 * math.pi)

    @classmethod
    def from_yaml(cls, path: str | os.PathLike[str]) -> "OccupancyMap":
        """From a ROS map: a YAML file and the image that it names. Every cell that is not free is occupied."""
        from neuraldensity.scenes.ros_files import read_map

        return cls(*read_map(path))

    @property
    def occupied(self) -> np.ndarray:
        return self._occupied

    @property
    def resolution(self) -> float:
        return self._resolution

    @property
    def origin(self) -> tuple[float, float, float]:
        return self._origin

    def centres(self) -> np.ndarray:
        """Of the occupied cells, (count, 2)."""
        (x, y, angle), (rows, columns) = self._origin, np.nonzero(self._occupied)
        places = complex(x, y) + np.exp(1j * angle) * self._resolution * (columns + 0.5 + 1j * (rows + 0.5))
        return np.c_[places.real, places.imag]

    def __repr__(self) -> str:
        return f"OccupancyMap({self._occupied.shape} cells of {self._resolution:g}, from {self._origin})"


def _numbers(given: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise InputError(f"The map's {what} has rows of different lengths. Give a plain array.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"The map's {what} is not made of numbers. To read a file, use OccupancyMap.from_yaml.")
    if np.ma.is_masked(given) or (array.dtype.kind == "f" and not np.isfinite(array).all()):
        raise InputError(f"The map's {what} is NaN, infinite or masked. Give numbers; an unknown cell is occupied.")
    return array

"""Measured curves and maps, for a problem's methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from neuraldensity.base.errors import InputError


def interpolate(at: Tensor | Sequence[Tensor], knots: ArrayLike | Sequence[ArrayLike], values: ArrayLike) -> Tensor:
    """Linear in each axis, and constant beyond the ends: `interpolate(speed, speeds, torques)`, or for a map
    `interpolate((speed, load), (speeds, loads), table)`, with a row of `table` for each speed."""
    places, axes = ([at], [knots]) if isinstance(at, Tensor) else (list(at), list(knots))  # type: ignore[arg-type]
    table, *grids = (_numbers(part) for part in (values, *axes))
    if len(places) != len(grids) or any(grid.ndim != 1 for grid in grids) or table.shape != tuple(map(len, grids)):
        raise InputError(
            f"The table has shape {table.shape}. Give one list of knots and one tensor for each of its axes."
        )
    if not all(len(grid) > 1 and (np.diff(grid) > 0).all() for grid in grids):
        raise InputError("A table's knots do not rise. Give at least two on each axis, sorted and all different.")
    cells, shares = [], []
    for place, grid in zip(torch.broadcast_tensors(*places), grids, strict=True):
        edges, inside = place.new_tensor(grid), place.clamp(float(grid[0]), float(grid[-1]))
        cell = (torch.bucketize(inside.detach().contiguous(), edges) - 1).clamp(0, len(grid) - 2)
        cells.append(cell)
        shares.append((inside - edges[cell]) / edges.diff()[cell])
    return _blended(places[0].new_tensor(table), (), cells, shares)


def _blended(table: Tensor, chosen: tuple[Tensor, ...], cells: list[Tensor], shares: list[Tensor]) -> Tensor:
    if not cells:
        return table[chosen]
    low, high = (_blended(table, (*chosen, cells[0] + side), cells[1:], shares[1:]) for side in (0, 1))
    return low + shares[0] * (high - low)


def _numbers(given: Any) -> np.ndarray:
    try:
        array = np.array(given.numpy(force=True) if isinstance(given, Tensor) else given, np.float32)
    except (TypeError, ValueError) as error:
        raise InputError("A table or its knots are not a plain array of numbers. Check the rows' lengths.") from error
    if not np.isfinite(array).all():
        raise InputError("A table or its knots hold NaN or infinity. Fill those entries in.")
    return array

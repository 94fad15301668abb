"""The compiled, threaded loops over nodes. `strides` is a tuple so that loops over axes unroll."""

from typing import Any

import numpy as np
from numba import prange

from neuraldensity.base.jit import jit

Array = np.ndarray
Strides = tuple[int, ...]
TIE_BREAK = 1e-2


def kernel(function: Any) -> Any:
    return jit(parallel=True, fastmath={"contract", "reassoc", "nsz"})(function)


@jit(inline="always")
def _corner(fractions: Array, row: int, corner: int, strides: Strides) -> tuple[int, float]:
    offset, weight = 0, 1.0
    for axis in range(len(strides)):
        if corner >> axis & 1:
            offset += strides[axis]
            weight *= fractions[row, axis]
        else:
            weight *= 1.0 - fractions[row, axis]
    return offset, weight


@jit(inline="always")
def _interpolated(table: Array, cells: Array, fractions: Array, row: int, strides: Strides) -> float:
    total = 0.0
    for corner in range(1 << len(strides)):
        offset, weight = _corner(fractions, row, corner, strides)
        total += weight * table[cells[row] + offset]
    return total


@kernel
def locate(points: Array, axes: tuple[Array, ...], strides: Strides, cells: Array, fractions: Array) -> None:
    """Fill in each point's lowest corner and its place in the cell. Points beyond an axis count as on its end."""
    for row in prange(len(points)):
        first = 0
        for axis in range(len(strides)):
            nodes, coordinate = axes[axis], points[row, axis]
            cell, span = 0, len(nodes) - 1
            while span > 1:
                half = span >> 1
                cell += half * (nodes[cell + half] <= coordinate)
                span -= half
            fractions[row, axis] = min(max((coordinate - nodes[cell]) / (nodes[cell + 1] - nodes[cell]), 0.0), 1.0)
            first += cell * strides[axis]
        cells[row] = first


@kernel
def interpolate(table: Array, cells: Array, fractions: Array, strides: Strides) -> Array:
    values = np.empty(len(cells))
    for row in prange(len(cells)):
        values[row] = _interpolated(table, cells, fractions, row, strides)
    return values


@kernel
def stencils(cells: Array, fractions: Array, strides: Strides) -> tuple[Array, Array]:
    """The nodes and weights of each interpolation: the rows of a stochastic matrix."""
    count = 1 << len(strides)
    nodes, weights = np.empty((len(cells), count), np.int32), np.empty((len(cells), count))
    for row in prange(len(cells)):
        for corner in range(count):
            offset, weights[row, corner] = _corner(fractions, row, corner, strides)
            nodes[row, corner] = cells[row] + offset
    return nodes, weights


@kernel
def sweep(starts: Array, columns: Array, weights: Array, source: Array, decay: float, old: Array, new: Array) -> None:
    """new = source + decay * A @ old, for A in compressed rows."""
    for row in prange(len(source)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += weights[entry] * old[columns[entry]]
        new[row] = source[row] + decay * total


@kernel
def game_sweep(
    deficit: Array,
    clearance: Array,
    moves: tuple[Array, Array, Array, Array],
    strides: Strides,
    controls: int,
    disturbances: int,
    backup: Array,
    adversary: Array,
) -> Array:
    """One step of h(x) = min(clearance, max_u min_d h(next)), on clearance - h. Updates the players' choices.

    Where the closest approach is already past, every move scores the same; the margin after the move breaks the tie.
    """
    cells, fractions, end_clearance, path_clearance = moves
    new = np.empty_like(deficit)
    for node in prange(len(deficit)):
        best, best_margin = -np.inf, -np.inf
        favourite, reply = backup[node], adversary[node]
        for control_turn in range(controls):
            control = (favourite + control_turn) % controls  # last sweep's choices go first, to prune the others
            worst, worst_margin, worst_move = np.inf, np.inf, 0
            for turn in range(disturbances):
                move = (reply + turn) % disturbances
                row = (node * controls + control) * disturbances + move
                after = end_clearance[row] - _interpolated(deficit, cells, fractions, row, strides)
                margin = min(after, path_clearance[row])
                worst_margin = min(worst_margin, margin)
                if margin + TIE_BREAK * after < worst:
                    worst, worst_move = margin + TIE_BREAK * after, move
                if worst <= best and worst_margin <= best_margin:
                    break
            best_margin = max(best_margin, worst_margin)
            if worst > best:
                best, backup[node], adversary[node] = worst, control, worst_move
        new[node] = max(clearance[node] - best_margin, 0.0)
    return new

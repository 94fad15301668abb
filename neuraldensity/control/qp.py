"""Many small projections at once: the nearest point of a box or ball that satisfies a few half-spaces."""

import numpy as np
from numba import njit

Array = np.ndarray
TOLERANCE = 1e-7
SWEEPS = 20_000


@njit(cache=True)
def _into_set(point: Array, radius: Array, is_ball: bool) -> None:
    if is_ball:
        point /= max(1.0, np.sqrt((point**2).sum()) / radius[0])
        return
    for axis in range(len(point)):
        point[axis] = min(max(point[axis], -radius[axis]), radius[axis])


@njit(cache=True)
def _project(target: Array, normals: Array, levels: Array, radius: Array, is_ball: bool, point: Array) -> bool:
    """Dykstra's alternating projections, which here are coordinate ascent on the dual. False if there is no such
    point."""
    size = len(point)
    pushes, correction, pushed = np.zeros(len(levels)), np.zeros(size), np.empty(size)
    lengths = (normals**2).sum(1)
    point[:] = target
    for sweep in range(SWEEPS):
        change = 0.0
        for row in range(len(levels)):
            if lengths[row] > 0:
                slack = -levels[row]
                for axis in range(size):
                    slack += normals[row, axis] * point[axis]
                move = max(-pushes[row], -slack / lengths[row])
                pushes[row] += move
                change = max(change, abs(move) * np.sqrt(lengths[row]))
                for axis in range(size):
                    point[axis] += move * normals[row, axis]
            elif levels[row] > 0:
                return False
        for axis in range(size):
            point[axis] += correction[axis]
            pushed[axis] = point[axis]
        _into_set(point, radius, is_ball)
        for axis in range(size):
            correction[axis] = pushed[axis] - point[axis]
        if change < TOLERANCE:
            return True
        if sweep % 8 == 0:  # Farkas: the pushes weigh the rows into one that the whole set fails
            combined = (normals * pushes.reshape(-1, 1)).sum(0)
            reach = np.sqrt((combined**2).sum()) * radius[0] if is_ball else (np.abs(combined) * radius).sum()
            if reach < (pushes * levels).sum():
                return False
    return bool(((normals * point).sum(1) - levels >= -1e-4 * np.sqrt(lengths)).all())


@njit(cache=True)
def nearest(targets: Array, normals: Array, levels: Array, radius: Array, is_ball: bool) -> tuple[Array, Array]:
    """min |u - target| with normals @ u >= levels and u in a set centred on 0 whose size is about 1.

    Where that is infeasible, every level is lowered by the least common amount that makes it feasible.
    """
    points, feasible = np.empty_like(targets), np.empty(len(targets), np.bool_)
    trial = np.empty(targets.shape[1])
    for row in range(len(targets)):
        feasible[row] = _project(targets[row], normals[row], levels[row], radius, is_ball, points[row])
        if feasible[row]:
            continue
        points[row] = targets[row]
        _into_set(points[row], radius, is_ball)
        low, high = 0.0, (levels[row] - (normals[row] * points[row]).sum(1)).max()
        for _ in range(16):
            middle = (low + high) / 2
            if _project(targets[row], normals[row], levels[row] - middle, radius, is_ball, trial):
                high, points[row] = middle, trial
            else:
                low = middle
    return points, feasible

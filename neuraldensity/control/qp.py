"""Many small projections at once: the nearest point of a box or ball that satisfies a few half-spaces.

QP libraries take one program for each call from Python, and a comparison needs millions.
"""

import numpy as np
from numba import njit

Array = np.ndarray
TOLERANCE = 1e-9
BISECTIONS = 24


@njit(cache=True)
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for axis in range(len(first)):
        total += first[axis] * second[axis]
    return total


@njit(cache=True)
def _split(normals: Array, active: Array, row: int, basis: Array, weights: Array) -> Array:
    """Write normal `row` as `weights` times the active normals plus an orthogonal rest, by Gram-Schmidt."""
    count = len(active)
    for index in range(count + 1):
        basis[index] = normals[active[index] if index < count else row]
        for earlier in range(index):
            share = _dot(basis[earlier], basis[index]) / _dot(basis[earlier], basis[earlier])
            for axis in range(basis.shape[1]):
                basis[index, axis] -= share * basis[earlier, axis]
    for index in range(count - 1, -1, -1):
        along = _dot(basis[index], normals[row])
        for later in range(index + 1, count):
            along -= weights[later] * _dot(basis[index], normals[active[later]])
        weights[index] = along / _dot(basis[index], basis[index])
    return basis[count]


@njit(cache=True)
def _onto_polytope(target: Array, normals: Array, levels: Array, point: Array) -> bool:
    """Goldfarb and Idnani's dual active-set method, for unit normals. False if the polytope is empty."""
    size, count = len(point), 0
    active, prices, weights = np.empty(size + 1, np.int64), np.empty(size + 1), np.empty(size + 1)
    basis = np.empty((size + 1, size))
    point[:] = target
    for _ in range(10 * len(levels) + 10):
        row, worst = -1, TOLERANCE
        for other in range(len(levels)):
            shortfall = levels[other] - _dot(normals[other], point)
            if shortfall > worst:
                row, worst = other, shortfall
        if row < 0:
            return True
        price = 0.0
        while True:
            rest = _split(normals, active[:count], row, basis, weights)
            room = _dot(rest, rest)
            move = (levels[row] - _dot(normals[row], point)) / room if room > 1e-14 and count < size else np.inf
            leaving = -1
            for index in range(count):
                if weights[index] > 1e-12 and prices[index] / weights[index] < move:
                    leaving, move = index, prices[index] / weights[index]
            if move == np.inf:
                return False
            for axis in range(size):
                point[axis] += move * rest[axis]
            for index in range(count):
                prices[index] -= move * weights[index]
            price += move
            if leaving < 0:
                break
            count -= 1
            active[leaving], prices[leaving] = active[count], prices[count]
        active[count], prices[count] = row, price
        count += 1
    return False


@njit(cache=True)
def _solve(target: Array, normals: Array, levels: Array, ball_radius: float, point: Array, exactly: bool) -> bool:
    """A ball's multiplier only shrinks the target toward the centre, so bisect on that."""
    if not _onto_polytope(target, normals, levels, point):
        return False
    if _dot(point, point) <= ball_radius**2:
        return True
    trial, low, high = np.empty_like(point), 0.0, 1.0
    if not _onto_polytope(0 * target, normals, levels, point) or _dot(point, point) > ball_radius**2:
        return False
    for _ in range(BISECTIONS if exactly else 0):
        middle = (low + high) / 2
        if _onto_polytope(middle * target, normals, levels, trial) and _dot(trial, trial) <= ball_radius**2:
            low, point[:] = middle, trial
        else:
            high = middle
    return True


@njit(cache=True, nogil=True)
def nearest(targets: Array, normals: Array, levels: Array, radius: Array, is_ball: bool) -> tuple[Array, Array]:
    """min |u - target| with normals @ u >= levels and u in a set centred on 0 whose size is about 1.

    Where that is infeasible, every level is lowered by the least common amount that makes it feasible.
    """
    rows, size = normals.shape[1:]
    points, feasible = np.empty_like(targets), np.empty(len(targets), np.bool_)
    faces = np.concatenate((np.empty((rows, size)), np.eye(size), -np.eye(size)))
    bounds, lengths = np.concatenate((np.empty(rows), -radius, -radius)), np.empty(rows)
    ball_radius = radius[0] if is_ball else np.inf
    for index in range(len(targets)):
        for row in range(rows):
            lengths[row] = np.sqrt(_dot(normals[index, row], normals[index, row])) + 1e-100
            for axis in range(size):
                faces[row, axis] = normals[index, row, axis] / lengths[row]
            bounds[row] = levels[index, row] / lengths[row]
        feasible[index] = _solve(targets[index], faces, bounds, ball_radius, points[index], True)
        if feasible[index]:
            continue
        low, high = 0.0, levels[index].max()  # with this much off, the centre is feasible
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            bounds[:rows] = (levels[index] - middle) / lengths
            if _solve(targets[index], faces, bounds, ball_radius, points[index], False):
                high = middle
            else:
                low = middle
        bounds[:rows] = (levels[index] - high) / lengths
        _solve(targets[index], faces, bounds, ball_radius, points[index], True)
    return points, feasible

"""Many small projections at once: the nearest point of a box or ball that satisfies a few half-spaces.

QP libraries take one program for each call from Python, and a comparison needs millions.
"""

import numpy as np

from neuraldensity.base.jit import jit

Array = np.ndarray
Scratch = tuple[Array, Array, Array, Array, Array]
TOLERANCE = 1e-9
BISECTIONS = 24
inner = jit(_nrt=False)
"""For what allocates nothing. Counting references to the arrays would take most of a small program's time."""


@inner
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for axis in range(len(first)):
        total += first[axis] * second[axis]
    return total


@inner
def _assign(target: Array, source: Array, factor: float) -> None:
    """Numba takes seconds to compile an assignment of slices, for the sake of its error message."""
    for axis in range(len(target)):
        target[axis] = factor * source[axis]


@inner
def _orthogonalise(normal: Array, index: int, basis: Array, shares: Array) -> None:
    """Gram-Schmidt: `normal` is row `index` of `basis`, plus that row of `shares` times the rows before it. The
    diagonal of `shares` keeps the rows' squared lengths."""
    _assign(basis[index], normal, 1.0)
    for earlier in range(index):
        share = shares[index, earlier] = _dot(basis[earlier], basis[index]) / shares[earlier, earlier]
        for axis in range(basis.shape[1]):
            basis[index, axis] -= share * basis[earlier, axis]
    shares[index, index] = _dot(basis[index], basis[index])


@inner
def _split(normal: Array, count: int, basis: Array, shares: Array, weights: Array) -> None:
    """Write `normal` as `weights` times the `count` active normals plus an orthogonal rest, left in `basis`."""
    _orthogonalise(normal, count, basis, shares)
    for index in range(count - 1, -1, -1):
        weights[index] = shares[count, index]
        for later in range(index + 1, count):
            weights[index] -= weights[later] * shares[later, index]


@inner
def _onto_polytope(target: Array, normals: Array, levels: Array, point: Array, scratch: Scratch) -> bool:
    """Goldfarb and Idnani's dual active-set method, for unit normals. False if the polytope is empty."""
    size, count = len(point), 0
    active, prices, weights, basis, shares = scratch
    _assign(point, target, 1.0)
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
            _split(normals[row], count, basis, shares, weights)
            rest, room = basis[count], shares[count, count]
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
            for index in range(leaving, count):
                _orthogonalise(normals[active[index]], index, basis, shares)
        active[count], prices[count] = row, price
        count += 1
    return False


@jit()
def _solve(
    target: Array, normals: Array, levels: Array, ball_radius: float, point: Array, bisections: int, scratch: Scratch
) -> bool:
    """A ball's multiplier only shrinks the target toward the centre, so bisect on that."""
    if not _onto_polytope(target, normals, levels, point, scratch):
        return False
    if _dot(point, point) <= ball_radius**2:
        return True
    shrunk, trial, low, high = np.empty(len(point)), np.empty(len(point)), 0.0, 1.0
    _assign(shrunk, target, 0.0)
    if not _onto_polytope(shrunk, normals, levels, point, scratch) or _dot(point, point) > ball_radius**2:
        return False
    for _ in range(bisections):
        middle = (low + high) / 2
        _assign(shrunk, target, middle)
        if _onto_polytope(shrunk, normals, levels, trial, scratch) and _dot(trial, trial) <= ball_radius**2:
            low = middle
            _assign(point, trial, 1.0)
        else:
            high = middle
    return True


def nearest(targets: Array, normals: Array, levels: Array, radius: Array, is_ball: bool) -> tuple[Array, Array]:
    """min |u - target| with normals @ u >= levels and u in a set centred on 0 whose size is about 1.

    Where that is infeasible, every level is lowered by the least common amount that makes it feasible.
    """
    points, feasible = np.empty(targets.shape), np.empty(len(targets), bool)
    _nearest(targets, normals, levels, radius, radius[0] if is_ball else np.inf, BISECTIONS, points, feasible)
    return points, feasible


@jit(nogil=True)
def _nearest(
    targets: Array,
    normals: Array,
    levels: Array,
    radius: Array,
    ball_radius: float,
    bisections: int,
    points: Array,
    feasible: Array,
) -> None:
    rows, size = normals.shape[1], normals.shape[2]
    faces, bounds, lengths = np.empty((rows + 2 * size, size)), np.empty(rows + 2 * size), np.empty(rows)
    most = size + 1
    scratch = np.empty(most, np.int64), np.empty(most), np.empty(most), np.empty((most, size)), np.empty((most, most))
    for side in range(2 * size):
        bounds[rows + side] = -radius[side % size]
        for axis in range(size):
            faces[rows + side, axis] = (axis == side) - (axis == side - size)
    for index in range(len(targets)):
        low, high = 0.0, 0.0
        for row in range(rows):
            lengths[row] = _dot(normals[index, row], normals[index, row]) ** 0.5 + 1e-100
            _assign(faces[row], normals[index, row], 1 / lengths[row])
            if levels[index, row] > high:
                high = levels[index, row]  # with this much off, the centre is feasible
        _lower(bounds, levels[index], lengths, low)
        feasible[index] = _solve(targets[index], faces, bounds, ball_radius, points[index], bisections, scratch)
        if feasible[index]:
            continue
        for _ in range(bisections):
            middle = (low + high) / 2
            _lower(bounds, levels[index], lengths, middle)
            # A literal 0 would have numba compile a second copy.
            if _solve(targets[index], faces, bounds, ball_radius, points[index], 0 * bisections, scratch):
                high = middle
            else:
                low = middle
        _lower(bounds, levels[index], lengths, high)
        _solve(targets[index], faces, bounds, ball_radius, points[index], bisections, scratch)


@inner
def _lower(bounds: Array, levels: Array, lengths: Array, amount: float) -> None:
    for row in range(len(levels)):
        bounds[row] = (levels[row] - amount) / lengths[row]

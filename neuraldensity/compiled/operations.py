"""Torch's operations on arrays of graph nodes. Those not here are decomposed into these by torch itself."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from neuraldensity.compiled.graph import PRIMITIVES, Node, Untraceable
from neuraldensity.compiled.indexing import cells_of, read, search

Array = np.ndarray
Rule = Callable[..., Any]


def _primitive(name: str) -> Rule:
    return lambda first, *others: first.apply(name, *others)


def _power(base: Node, exponent: Node) -> Node:
    value = float(exponent.detail) if exponent.operation == "constant" else math.nan
    if value in (1, 2, 3, 4):
        return functools.reduce(Node.__mul__, [base] * int(value))
    if value in (-0.5, -1, -2, -3):
        return 1 / _power(base, base.graph.number(-value))
    return base.apply("sqrt") if value == 0.5 else base.apply("pow", exponent)


def _remainder(value: Node, divisor: Node) -> Node:
    rest = value.apply("fmod", divisor)
    return (rest * divisor < 0).where(rest + divisor, rest)


def _divide(top: Node, bottom: Node, rounding_mode: str | None = None) -> Node:
    return (top / bottom).apply(rounding_mode) if rounding_mode else top / bottom


def _clamp(value: Node, low: Node | None = None, high: Node | None = None) -> Node:
    value = value if low is None else value.apply("maximum", low)
    return value if high is None else value.apply("minimum", high)


def _sigmoid(value: Node) -> Node:
    return 1 / ((-value).apply("exp") + 1)


def truth(value: Node) -> Node:
    return value if _is_truth(value) else value.where(1, 0)


def _is_truth(value: Node, depth: int = 4) -> bool:
    if value.operation == "where" and depth:
        return all(_is_truth(side, depth - 1) for side in value.operands[1:])
    return value.operation in ("lt", "le", "eq") or value.is_constant(0) or value.is_constant(1)


ELEMENTWISE: dict[str, Rule] = {name: _primitive(name) for name in PRIMITIVES} | {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "addcmul": lambda a, b, c, value=1: a + b * value * c,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "pow": _power,
    "remainder": _remainder,
    "round": lambda a: a.apply("round"),
    "ceil": lambda a: -(-a).apply("floor"),
    "neg": lambda a: -a,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.apply("sqrt"),
    "sign": lambda a: (a > 0) - (a < 0),
    "sgn": lambda a: (a > 0) - (a < 0),
    "relu": lambda a: a.apply("maximum", 0),
    "leaky_relu": lambda a, slope=0.01: a.apply("maximum", 0) + a.apply("minimum", 0) * slope,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, high: _clamp(a, None, high),
    "hardtanh": lambda a, low=-1, high=1: _clamp(a, low, high),
    "sigmoid": _sigmoid,
    "masked_fill": lambda a, mask, value: mask.where(value, a),
    "threshold_backward": lambda gradient, a, threshold: (a <= threshold).where(0, gradient),
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "ne": lambda a, b: a.equals(b).equals(0),
    "isnan": lambda a: a.equals(a).equals(0),
    "isinf": lambda a: a.apply("abs").equals(math.inf),
    "logical_not": lambda a: a.equals(0),
    "logical_and": lambda a, b: a.where(truth(b), 0),
    "logical_or": lambda a, b: a.where(1, truth(b)),
    "copy": lambda _, source, non_blocking=None: source,
    "fill": lambda _, value: value,
    "zero": lambda a: a.graph.number(0),
}
"""Rules on single nodes. The tracer broadcasts them."""


def _axes(values: Array, dim: Any) -> list[int]:
    return [dim] if isinstance(dim, int) and values.ndim else list(dim or range(values.ndim))


def _reduction(combine: Rule, empty: float) -> Rule:
    def reduce(values: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Array:
        axes = _axes(values, dim)
        moved = np.moveaxis(values, axes, range(-len(axes), 0))
        result = np.empty(moved.shape[: values.ndim - len(axes)], object)
        for index in np.ndindex(result.shape):
            parts = list(np.ravel(moved[(*index, ...)]))
            result[index] = functools.reduce(combine, parts) if parts else empty
        return np.expand_dims(result, axes) if keepdim else result

    return reduce


def mapped(rule: Rule, *operands: Any) -> Array:
    with np.errstate(invalid="ignore"):  # NumPy would blame the rule for any comparison with NaN
        return np.asarray(np.frompyfunc(rule, len(operands), 1)(*operands), object)


_sum = _reduction(Node.__add__, 0)
_amin, _amax = _reduction(_primitive("minimum"), math.inf), _reduction(_primitive("maximum"), -math.inf)


def _mean(values: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Array:
    return _sum(values, dim, keepdim) / math.prod(values.shape[axis] for axis in _axes(values, dim))


def _norm(values: Array, order: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Array:
    sizes = mapped(_primitive("abs"), values)
    if math.isinf(order):
        return (_amax if order > 0 else _amin)(sizes, dim, keepdim)
    total = _sum(mapped(lambda size: _power(size, size.graph.number(order)), sizes), dim, keepdim)
    return mapped(lambda size: _power(size, size.graph.number(1 / order)), total)


def _extreme(is_better: Rule) -> Rule:
    """The best value and its index. As in torch, the first of equals wins, and so does the first NaN."""

    def better(best: tuple[Node, Any], other: tuple[Node, Any]) -> tuple[Node, Node]:
        wins = other[0].equals(other[0]).where(is_better(other[0], best[0]), best[0].equals(best[0]))
        return wins.where(other[0], best[0]), wins.where(other[1], best[1])

    def extreme(values: Array, dim: int | None = None, keepdim: bool = False) -> tuple[Array, Array]:
        values, dim = (values.ravel(), 0) if dim is None else (values, dim)
        indices = np.indices(values.shape)[dim].astype(float)
        best = _reduction(better, math.nan)(mapped(lambda *pair: pair, values, indices), dim, keepdim)
        return mapped(lambda pair: pair[0], best), mapped(lambda pair: pair[1], best)

    return extreme


_least, _greatest = _extreme(Node.__lt__), _extreme(Node.__gt__)


def _gather(values: Array, dim: int, index: Array, sparse_grad: bool = False) -> Array:
    result = np.empty(index.shape, object)
    for place, chosen in np.ndenumerate(index):
        table = values[tuple(slice(None) if axis == dim % index.ndim else at for axis, at in enumerate(place))]
        result[place] = read(cells_of(list(table)), chosen)
    return result


def _scatter(values: Array, dim: int, index: Array, source: Any, accumulate: bool = False) -> Array:
    """An index beyond either end makes the element at that end NaN."""
    result, dim = values.copy(), dim % index.ndim
    for place, chosen in np.ndenumerate(index):
        given = source[place] if isinstance(source, np.ndarray) else source
        targets = [(*place[:dim], position, *place[dim + 1 :]) for position in range(values.shape[dim])]
        for position, target in enumerate(targets):
            result[target] = chosen.equals(position).where(
                result[target] + given if accumulate else given, result[target]
            )
        result[targets[0]] = (chosen < 0).where(math.nan, result[targets[0]])
        result[targets[-1]] = (chosen >= len(targets)).where(math.nan, result[targets[-1]])
    return result


def _product(left: Array, right: Array) -> Array:
    return _sum(left[..., None] * right[..., None, :, :], -2)


def _distances(left: Array, right: Array, order: float, compute_mode: int | None = None) -> Array:
    return _norm(left[..., None, :] - right[..., None, :, :], order, -1)


def _distances_backward(gradient: Array, left: Array, right: Array, order: float, distances: Array) -> Array:
    if order != 2:
        raise Untraceable("the gradient of cdist with p other than 2")
    weights = mapped(lambda slope, distance: distance.where(slope / distance, 0), gradient, distances)
    return _sum(weights[..., None] * (left[..., None, :] - right[..., None, :, :]), -2)


def _solve(matrices: Array, sides: Array, left: bool = True, check_errors: bool = False) -> tuple[Any, ...]:
    """Gauss-Jordan elimination with partial pivoting. The matrices stand in for their factors, which only torch's
    own gradient reads."""
    if not left:
        raise Untraceable("linalg.solve with left=False")
    size, is_vector = matrices.shape[-1], sides.ndim == 1 or sides.shape == matrices.shape[:-1]
    sides = sides[..., None] if is_vector else sides
    batch = np.broadcast_shapes(matrices.shape[:-2], sides.shape[:-2])
    joined = np.concatenate([np.broadcast_to(part, batch + part.shape[-2:]) for part in (matrices, sides)], -1)
    joined = mapped(joined.flat[0].graph.number, joined)
    rows, absolute = list(np.moveaxis(joined, -2, 0)), _primitive("abs")
    for pivot in range(size):
        at = (..., slice(pivot, pivot + 1))
        for below in range(pivot + 1, size):
            swap = mapped(lambda low, high: absolute(low) > absolute(high), rows[below][at], rows[pivot][at])
            pair = rows[pivot], rows[below]
            rows[below], rows[pivot] = (mapped(Node.where, swap, *order) for order in (pair, pair[::-1]))
        scaled = rows[pivot] / rows[pivot][at]
        rows = [scaled if index == pivot else row - row[at] * scaled for index, row in enumerate(rows)]
    solution = np.stack(rows, -2)[..., size:]
    return solution[..., 0] if is_vector else solution, matrices, None, None


def _solve_again(matrices: Array, pivots: Array, sides: Array, left: bool = True, adjoint: bool = False) -> Array:
    return _solve(matrices.swapaxes(-1, -2) if adjoint else matrices, sides, left)[0]


def _invert(matrices: Array, check_errors: bool = False) -> tuple[Array, None]:
    return _solve(matrices, np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape).astype(object))[0], None


def _cumulative(combine: Rule) -> Rule:
    return lambda values, dim, dtype=None: np.frompyfunc(combine, 2, 1).accumulate(values, dim, dtype=object)


ON_ARRAYS: dict[str, Rule] = {
    "sum": _sum,
    "mean": _mean,
    "prod": _reduction(Node.__mul__, 1),
    "amin": _amin,
    "amax": _amax,
    "any": lambda values, *rest: _reduction(ELEMENTWISE["logical_or"], 0)(mapped(truth, values), *rest),
    "all": lambda values, *rest: _reduction(ELEMENTWISE["logical_and"], 1)(mapped(truth, values), *rest),
    "min": lambda values, *dim: _least(values, *dim) if dim else _amin(values),
    "max": lambda values, *dim: _greatest(values, *dim) if dim else _amax(values),
    "argmin": lambda *arguments: _least(*arguments)[1],
    "argmax": lambda *arguments: _greatest(*arguments)[1],
    "cumsum": _cumulative(Node.__add__),
    "linalg_vector_norm": _norm,
    "mm": _product,
    "bmm": _product,
    "mv": lambda matrix, vector: _sum(matrix * vector, -1),
    "dot": lambda left, right: _sum(left * right),
    "addmm": lambda bias, left, right, beta=1, alpha=1: bias * beta + _product(left, right) * alpha,
    "gather": _gather,
    "searchsorted": search,
    "bucketize": lambda values, knots, **options: search(knots, values, **options),
    "scatter": lambda values, dim, index, source: _scatter(values, dim, index, source),
    "scatter_add": functools.partial(_scatter, accumulate=True),
    "_cdist_forward": _distances,
    "_cdist_backward": _distances_backward,
    "_linalg_solve_ex": _solve,
    "linalg_lu_solve": _solve_again,
    "linalg_inv_ex": _invert,
}
"""Rules on whole arrays, with the arguments of torch's operation of that name."""

MOVES = (
    {"cat", "stack", "flip", "roll", "repeat", "clone", "_unsafe_view", "constant_pad_nd", "tril", "triu"}
    | {"index", "index_select", "index_put", "select_scatter", "slice_scatter", "diag_embed"}
    | {"select_backward", "slice_backward", "diagonal_backward"}
)
"""These only move elements or add zeros, so torch itself can run them on element numbers."""
FILLS = {"full_like", "zeros_like", "ones_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
FILLS |= {"new_empty_strided"}
"""These read only the shape."""

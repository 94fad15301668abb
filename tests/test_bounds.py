"""The checker's bounds on each operation, against mpmath."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_export import needs_compiler

from neuraldensity.base.errors import Unprovable
from neuraldensity.compiled.graph import PRIMITIVES, Graph
from neuraldensity.compiled.special import Section
from neuraldensity.proof import native
from neuraldensity.proof.program import Instructions

pytestmark = needs_compiler
SIZES = {
    "STATES": 2,
    "SENSED": 2,
    "OUTPUTS": 2,
    "WINDOW": 0,
    "INPUTS": 1,
    "PUSHES": 0,
    "CONSTRAINTS": 1,
    "PENDING": 0,
    "MAPS": 0,
    "MOVERS": 0,
    "REGISTERS": 32,
}
mp = mpmath.mp.clone()
mp.prec = 400


def truncated(a):
    return mp.floor(a) if a >= 0 else mp.ceil(a)


UNARY = "sqrt floor sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log1p log10 erf"
EXACT = {name: (1, getattr(mp, name)) for name in UNARY.split()} | {
    "abs": (1, abs),
    "round": (1, mp.nint),
    "trunc": (1, truncated),
    "log2": (1, lambda a: mp.log(a, 2)),
    "add": (2, lambda a, b: a + b),
    "sub": (2, lambda a, b: a - b),
    "mul": (2, lambda a, b: a * b),
    "div": (2, lambda a, b: a / b),
    "minimum": (2, min),
    "maximum": (2, max),
    "lt": (2, lambda a, b: mp.mpf(a < b)),
    "le": (2, lambda a, b: mp.mpf(a <= b)),
    "eq": (2, lambda a, b: mp.mpf(a == b)),
    "pow": (2, mp.power),
    "atan2": (2, mp.atan2),
    "hypot": (2, mp.hypot),
    "fmod": (2, lambda a, b: a - b * truncated(a / b)),
    "where": (3, lambda a, b, c: b if a else c),
}


def graph_of(expression, graph):
    """An expression is a variable's number, a constant, or an operation and its operands."""
    if isinstance(expression, tuple):
        return graph.apply(expression[0], *(graph_of(operand, graph) for operand in expression[1:]))
    return graph.node("argument", detail=expression) if isinstance(expression, int) else graph.number(expression)


def exactly(expression, point):
    if not isinstance(expression, tuple):
        return point[expression] if isinstance(expression, int) else mp.mpf(float(np.float32(expression)))
    operands = [exactly(operand, point) for operand in expression[1:]]
    value = EXACT[expression[0]][1](*operands)
    if not isinstance(value, mp.mpf) or not mp.isfinite(value):
        raise ZeroDivisionError
    return value


def bounded(expression, box):
    graph, program = Graph(), Instructions()
    code = np.array(program.code(Section(graph, [], [graph_of(expression, graph)], 1)), np.intc)
    constants, box, form = native.floats([*program.constants, 0]), native.floats(box), native.floats(np.zeros(8))
    assert program.registers <= SIZES["REGISTERS"]
    library = native._library(tuple((SIZES | {"GENERATORS": 0, "STEPS": 1}).items()))
    library.bound_over(*(part.ctypes.data for part in (code, constants, box, form)))
    return form.tolist()


def assert_holds(expression, box):
    low, high, middle, error, _, *slopes = bounded(expression, box := native.floats(box))
    if not low <= high:
        return
    centres, random = (np.float32(0.5) * box).sum(-1).tolist(), np.random.default_rng(0)
    shares = np.r_[np.indices((3, 3, 3)).reshape(3, -1).T / 2, random.random((12, 3))]
    points = [
        [a + mp.mpf(share) * (mp.mpf(b) - a) for share, (a, b) in zip(row, box.tolist(), strict=True)] for row in shares
    ]
    for point in [*points, [mp.mpf(min(max(0, a), b)) for a, b in box.tolist()]]:
        try:
            value = exactly(expression, point)
        except (ZeroDivisionError, OverflowError):
            assert not isinstance(expression[1], int) or expression[0] == "atan2", (
                "it was bounded where it is undefined"
            )
            continue
        assert low <= value <= high
        line = middle + sum(slope * (x - centre) for slope, x, centre in zip(slopes, point, centres, strict=True))
        assert not np.isfinite([middle, error]).all() or abs(value - line) <= error


@st.composite
def spans(draw):
    size = 10.0 ** draw(st.sampled_from([-40, -20, -3, -1, 0, 0, 0, 0, 1, 2]))
    start = size * draw(st.floats(-3, 3) | st.sampled_from([0, 0.5, 1, -1, 1.5, np.pi / 2]))
    return sorted([start, start + size * draw(st.sampled_from([0, 1e-7, 1e-4, 0.03, 0.3, 1, -1, 4]))])


boxes = st.lists(spans(), min_size=3, max_size=3)


def test_every_operation_of_the_graph_is_tried():
    assert set(EXACT) == set(PRIMITIVES)


@pytest.mark.parametrize("name", EXACT)
@given(boxes)
def test_an_operation_keeps_to_its_bounds(name, box):
    assert_holds((name, *range(EXACT[name][0])), box)


@pytest.mark.parametrize("power", [-2.0, -0.5, 0.0, 1.5, 2.0, 3.0, 0.3])
@given(boxes)
def test_a_constant_power_keeps_to_its_bounds(power, box):
    assert_holds(("pow", 0, power), box)


def applications(operands):
    names = st.sampled_from(["add", "sub", "mul"] * 4 + sorted(set(EXACT) - {"pow", "exp", "expm1", "sinh", "cosh"}))
    return names.flatmap(lambda name: st.tuples(st.just(name), *[operands] * EXACT[name][0]))


@settings(max_examples=400)
@given(applications(st.recursive(st.sampled_from([0, 1, 2, 0, 1, 0.1, -3.0]), applications, max_leaves=6)), boxes)
def test_compositions_keep_to_their_bounds(expression, box):
    assert_holds(("add", expression, 0.25), box)


@pytest.mark.parametrize("name", sorted(set(EXACT) - {"where"}))
def test_bounds_are_of_second_order_where_the_operation_is_smooth(name):
    start = 1.3 if name == "acosh" else 0.6
    low, high, _, error, *_ = bounded((name, *range(EXACT[name][0])), [[start, start + 2e-3], [1.7, 1.702], [0, 0]])
    assert high - low < 1.5e-2 and error < 1e-4


def test_a_wide_exponentials_line_keeps_within_its_range():
    low, high, middle, error, spread, *_ = bounded(("exp", 0), [[-1, 1], [0, 0], [0, 0]])
    assert [middle - spread - error, middle + spread + error] == pytest.approx([low, high], abs=1e-3)


def test_what_is_exactly_still_is_seen_to_be():
    rate = ("sub", 0, ("mul", 1, ("cos", 2)))
    assert bounded(rate, [[0, 30], [0, 0], [-np.inf, np.inf]])[0] == 0


def test_an_operation_without_bounds_is_named():
    graph = Graph()
    with pytest.raises(Unprovable, match="`lookup`"):
        Instructions().code(Section(graph, [], [graph.node("lookup", [graph.number(1.0)])], 1))

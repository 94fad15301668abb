"""A traced function as instructions for bounds.c. What that lacks is restated in what it has."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from neuraldensity.base.errors import Unprovable
from neuraldensity.compiled.graph import Graph, Node
from neuraldensity.compiled.indexing import Entries
from neuraldensity.compiled.registers import Registers
from neuraldensity.compiled.special import Section

_NAMES = re.findall(r"enum {(.*?)}", Path(__file__).with_name("bounds.c").read_text(), re.DOTALL)[0]
OPERATIONS = [name.lower() for name in re.findall(r"\w+", _NAMES)]
KEEPING_WHOLE = "add", "subtract", "multiply", "maximum", "minus", "where"
MOST_POWER, MOST_INSTRUCTIONS = 64, 20_000
UNIT = 2.0**-24
"""Of rounding to float32."""


class Instructions:
    """Several functions, which share their constants and their registers."""

    def __init__(self) -> None:
        self.constants: list[float] = []
        self.registers, self._tables = 1, dict[Entries, int]()

    def code(self, section: Section, held_at_zero: Collection[int] = (), spare: Sequence[int] = ()) -> list[int]:
        """The results in `held_at_zero` are replaced by minus the argument in the same place. The `spare` variables
        stand for the errors of nonlinear terms that several results share."""
        kept = [result for at, result in enumerate(section.results) if at not in held_at_zero]
        restated = _Restated(section.graph.needed_by(kept))
        results = [
            restated.minus(restated.node("variable", detail=at)) if at in held_at_zero else restated.of[result]
            for at, result in enumerate(section.results)
        ]
        nodes, code = restated.graph.needed_by(results), list[int]()
        if len(nodes) > MOST_INSTRUCTIONS:
            raise Unprovable(
                f"its functions take {len(nodes):,} operations, and the checker at most {MOST_INSTRUCTIONS:,}"
            )
        registers, shared = Registers(nodes, results), dict(zip(_shared(nodes, results), spare, strict=False))
        picking = set(restated.graph.needed_by([node.operands[0] for node in nodes if node.operation == "entry"]))
        for node in nodes:
            operands = [registers.of[operand] for operand in node.operands]
            operands += self._table(node.detail) if node.operation == "entry" else []
            if node.operation in ("span", "variable"):
                operands = [node.detail] if node.operation == "variable" else list(map(self._constant, node.detail))
            operation = OPERATIONS.index("constant" if node.operation == "span" else node.operation)
            code += [operation, registers.take(node), *(operands + operands[:1] * 2)[:3]]
            if node in picking and node.operation in ("floor", "negative"):
                code += [OPERATIONS.index("cases"), registers.of[node], 0, 0, 0]
            if node in shared:
                code += [OPERATIONS.index("share"), registers.of[node], shared[node], 0, 0]
            registers.release_operands(node)  # only now, since no operation may write what it reads
        for at, result in enumerate(results):
            code += [OPERATIONS.index("result"), at, registers.of[result], 0, 0]
        self.registers = max(self.registers, registers.count)
        return [*code, OPERATIONS.index("end")]

    def _table(self, entries: Entries) -> list[int]:
        if entries not in self._tables:
            self._tables[entries] = len(self.constants)
            self.constants += entries.values.tolist()
        return [self._tables[entries], len(entries.values)]

    def _constant(self, value: float) -> int:
        if value not in self.constants:
            self.constants.append(value)
        return self.constants.index(value)


def _shared(nodes: Sequence[Node], results: Sequence[Node]) -> list[Node]:
    """The nonlinear terms that are used more than once, for more than one result. The last come first."""
    reached, uses = (
        {node: set[int]() for node in nodes},
        Counter(operand for node in nodes for operand in node.operands),
    )
    for at, result in enumerate(results):
        reached[result].add(at)
    for node in reversed(nodes):
        for operand in node.operands:
            reached[operand] |= reached[node]
    is_curved: dict[Node, bool] = {}
    for node in nodes:
        is_scaled = node.operation == "multiply" and any(operand.operation == "span" for operand in node.operands)
        is_linear = is_scaled or node.operation in ("add", "subtract", "minus", "span", "variable")
        is_curved[node] = not is_linear or any(is_curved[operand] for operand in node.operands)
    return [node for node in reversed(nodes) if is_curved[node] and uses[node] > 1 and len(reached[node]) > 1]


def arguments_of(section: Section, results: Sequence[Node]) -> set[int]:
    return {node.detail for node in section.graph.needed_by(results) if node.operation == "argument"}


def rounded_outward(low: float | np.ndarray, high: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The narrowest span of float32 numbers that holds this one."""
    below, above = np.asarray(low, np.float32), np.asarray(high, np.float32)
    return (
        np.where(below.astype(float) > low, np.nextafter(below, np.float32(-np.inf)), below),
        np.where(above.astype(float) < high, np.nextafter(above, np.float32(np.inf)), above),
    )


class _Restated:
    """Each identity holds exactly for real numbers, wherever its left side is defined and the right side is not NaN."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.graph, self.of, self._whole = Graph(), dict[Node, Node](), set[Node]()
        for node in nodes:
            self.of[node] = self._restated(node, [self.of[operand] for operand in node.operands])

    def node(self, operation: str, *operands: Node | float, detail: object = None) -> Node:
        nodes = [at if isinstance(at, Node) else self.number(at) for at in operands]
        made = self.graph.node(operation, nodes, detail)
        keeps_whole = operation in KEEPING_WHOLE and self._whole.issuperset(nodes[operation == "where" :])
        if (
            keeps_whole
            or operation in ("floor", "negative")
            or ((value := _value_of(made)) is not None and value % 1 == 0)
        ):
            self._whole.add(made)
        return made

    def number(self, value: float, slack: float = 0) -> Node:
        ends = (value - slack * abs(value), value + slack * abs(value)) if slack else (value, value)
        return self.node("span", detail=tuple(map(float, rounded_outward(*ends))))

    def minus(self, a: Node) -> Node:
        if a.operation == "span":
            return self.node("span", detail=(0 - a.detail[1], 0 - a.detail[0]))
        return a.operands[0] if a.operation == "minus" else self.node("minus", a)

    def _restated(self, node: Node, operands: list[Node]) -> Node:
        if node.operation in ("constant", "argument"):
            return (
                self.number(float(node.detail))
                if node.operation == "constant"
                else self.node("variable", detail=node.detail)
            )
        if node.operation == "entry":
            return self.node("entry", *operands, detail=node.detail)
        if node.operation in ("floor", "trunc", "round") and operands[0] in self._whole:
            return operands[0]  # its bounds are rounded outward, and would reach the next whole number
        if node.operation in (
            "add",
            "maximum",
            "where",
            "floor",
            "sin",
            "cos",
            "sqrt",
            "exp",
            "log",
            "atan",
            "tanh",
            "erf",
        ):
            return self.node(node.operation, *operands)
        if rule := self._rules().get(node.operation):
            return rule(*operands)
        raise Unprovable(f"the checker has no bounds for the operation `{node.operation}`")

    def _rules(self) -> dict[str, Callable[..., Node]]:
        do, minus, times, over = self.node, self.minus, self._times, self._over

        def less(a: Node | float, b: Node | float) -> Node:
            return do("negative", do("subtract", a, b))

        def magnitude(a: Node) -> Node:
            return do("add", do("maximum", a, 0), do("maximum", minus(a), 0))

        def truncated(a: Node) -> Node:
            return do("where", do("negative", a), minus(do("floor", minus(a))), do("floor", a))

        def about(value: float) -> Node:
            return self.number(value, 1e-15)

        def arcsine(a: Node) -> Node:
            return times(do("atan", over(a, do("add", 1, do("sqrt", do("subtract", 1, times(a, a)))))), self.number(2))

        def angle(y: Node, x: Node) -> Node:
            """By halves, which has no pole but on the cut."""
            return times(do("atan", over(y, do("add", length(x, y), x))), self.number(2))

        def length(a: Node, b: Node) -> Node:
            return do("sqrt", do("add", times(a, a), times(b, b)))

        def equal(a: Node, b: Node) -> Node:
            return do("where", a, 1, 1) if a is b else do("where", do("subtract", a, b), 0, 1)

        return {
            "sub": lambda a, b: do("subtract", a, b),
            "mul": times,
            "div": over,
            "minimum": lambda a, b: minus(do("maximum", minus(a), minus(b))),
            "lt": less,
            "le": lambda a, b: do("where", less(b, a), 0, 1),
            "eq": equal,
            "abs": magnitude,
            # At a tie the sum's rounding leaves both whole numbers possible.
            "round": lambda a: do("floor", do("add", a, 0.5)),
            "trunc": truncated,
            "fmod": lambda a, b: do("subtract", a, times(b, truncated(over(a, b)))),
            "tan": lambda a: over(do("sin", a), do("cos", a)),
            "asin": arcsine,
            "acos": lambda a: do("subtract", about(math.pi / 2), arcsine(a)),
            "sinh": lambda a: times(do("subtract", do("exp", a), do("exp", minus(a))), self.number(0.5)),
            "cosh": lambda a: times(do("add", do("exp", a), do("exp", minus(a))), self.number(0.5)),
            "asinh": lambda a: do("log", do("add", a, do("sqrt", do("add", times(a, a), 1)))),
            "acosh": lambda a: do("log", do("add", a, do("sqrt", do("subtract", times(a, a), 1)))),
            "atanh": lambda a: times(do("log", over(do("add", 1, a), do("subtract", 1, a))), self.number(0.5)),
            "expm1": lambda a: do("subtract", do("exp", a), 1),
            "log1p": lambda a: do("log", do("add", a, 1)),
            "log2": lambda a: times(do("log", a), about(1 / math.log(2))),
            "log10": lambda a: times(do("log", a), about(1 / math.log(10))),
            "hypot": length,
            "pow": self._power,
            "atan2": angle,
        }

    def _times(self, a: Node, b: Node) -> Node:
        return self.node("square", a) if a is b else self.node("multiply", a, b)

    def _over(self, a: Node, b: Node) -> Node:
        if (value := _value_of(b)) and 1e-30 < abs(value) < 1e30:
            return self._times(a, self.number(1 / value, 1e-15))
        return self._times(a, self.node("reciprocal", b))

    def _power(self, a: Node, b: Node) -> Node:
        power = _value_of(b)
        if power is None or abs(power) > MOST_POWER or 2 * power % 1:
            return self.node("exp", self._times(b, self.node("log", a)))
        if power <= 0:
            return self.node("reciprocal", self._power(a, self.number(-power))) if power else self.number(1)
        if power % 1:
            return self._power(self.node("sqrt", a), self.number(2 * power))
        if power % 2:
            return a if power == 1 else self._times(a, self._power(a, self.number(power - 1)))
        return self.node("square", self._power(a, self.number(power / 2)))


def _value_of(node: Node) -> float | None:
    return node.detail[0] if node.operation == "span" and node.detail[0] == node.detail[1] else None

"""What one row of a batch goes through, as a graph of operations on single numbers."""

import ctypes
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

ARITHMETIC = {
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "div": "a / b",
    "minimum": "lesser(a, b)",
    "maximum": "greater(a, b)",
    "lt": "a < b ? 1.0f : 0.0f",
    "le": "a <= b ? 1.0f : 0.0f",
    "eq": "a == b ? 1.0f : 0.0f",
    "where": "a != 0 ? b : c",
    "abs": "fabsf(a)",
    "sqrt": "sqrtf(a)",
    "round": "rintf(a)",
}
_UNARY = "floor trunc sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log1p log2 log10 erf"
CALLS = {name: f"{name}f(a)" for name in _UNARY.split()} | {
    name: f"{name}f(a, b)" for name in ("pow", "atan2", "hypot", "fmod")
}
PRIMITIVES = ARITHMETIC | CALLS
"""The C expression of each operation, in its operands a, b and c."""


class Untraceable(Exception):
    """The code does something that no graph can stand for. The message names it."""


@dataclass(eq=False, slots=True)
class Node:
    """A number, or an operation with several `result` nodes. Nodes are made in an order in which they can run."""

    graph: "Graph"
    operation: str
    operands: tuple["Node", ...]
    detail: Any

    def apply(self, operation: str, *others: "Number") -> "Node":
        return self.graph.apply(operation, self, *others)

    def where(self, chosen: "Number", otherwise: "Number") -> "Node":
        return self.apply("where", chosen, otherwise)

    def __add__(self, other: "Number") -> "Node":
        return self.apply("add", other)

    def __sub__(self, other: "Number") -> "Node":
        return self.apply("sub", other)

    def __mul__(self, other: "Number") -> "Node":
        return self.apply("mul", other)

    def __truediv__(self, other: "Number") -> "Node":
        return self.apply("div", other)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.apply("sub", other, self)

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.apply("div", other, self)

    def __neg__(self) -> "Node":
        return self * -1

    def __lt__(self, other: "Number") -> "Node":
        return self.apply("lt", other)

    def __le__(self, other: "Number") -> "Node":
        return self.apply("le", other)

    def __gt__(self, other: "Number") -> "Node":
        return self.graph.apply("lt", other, self)

    def __ge__(self, other: "Number") -> "Node":
        return self.graph.apply("le", other, self)

    def equals(self, other: "Number") -> "Node":
        return self.apply("eq", other)

    def is_constant(self, value: float) -> bool:
        return self.operation == "constant" and self.detail == value


Number = Node | float


class Graph:
    """Equal operations on equal operands are one node."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self._constants: dict[tuple[float, float], Node] = {}

    def node(self, operation: str, operands: Iterable[Node] = (), detail: Any = None) -> Node:
        operands = tuple(operands)
        key = (operation, operands, detail.tobytes() if operation == "constant" else detail)
        if (found := self._nodes.get(key)) is None:
            found = self._nodes[key] = Node(self, operation, operands, detail)
        return found

    def number(self, value: Number) -> Node:
        if not isinstance(value, Node):
            if (key := (value, math.copysign(1, value))) not in self._constants:
                rounded = np.float32(ctypes.c_float(value).value)  # it overflows quietly
                self._constants[key] = self.node("constant", detail=rounded)
            return self._constants[key]
        if value.graph is not self:
            raise Untraceable("a value of the batch that a section uses and was not given")
        return value

    def apply(self, operation: str, *operands: Number) -> Node:
        """Only what is exact is simplified: 0 * x stays, since x may be NaN."""
        first, *others = nodes = [self.number(operand) for operand in operands]
        if operation == "where" and first.operation == "constant":
            return others[0] if first.detail else others[1]
        neutral = _NEUTRAL.get(operation)
        if neutral is not None and others[0].is_constant(neutral):
            return first
        if neutral is not None and operation not in ("sub", "div") and first.is_constant(neutral):
            return others[0]
        return self.node(operation, nodes)

    def results(self, node: Node, count: int) -> list[Node]:
        return [self.node("result", [node], index) for index in range(count)]

    def needed_by(self, roots: Sequence[Node]) -> list[Node]:
        """The nodes that `roots` depend on, in running order."""
        needed = set(roots)
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(node.operands)
        return [node for node in self._nodes.values() if node in needed]


_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "minimum": np.inf, "maximum": -np.inf}

"""Indices that depend on the row: reading a table, and searching one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from neuraldensity.compiled.graph import Node, Number, Untraceable

MOST_ENTRIES = 2**24 - 1
"""Indices are counted in float32."""


@dataclass(frozen=True)
class Entries:
    """Constants, of which the last is NaN. An `entry` node reads one, and its index is always among them."""

    data: bytes

    @classmethod
    def of(cls, values: Any) -> "Entries":
        if np.size(values) > MOST_ENTRIES:
            raise Untraceable(f"a table of more than {MOST_ENTRIES:,} numbers")
        return cls(np.append(values, math.nan).astype(np.float32).tobytes())

    @property
    def values(self) -> np.ndarray:
        return np.frombuffer(self.data, np.float32)


Cells = Entries | Sequence[Node]


def cells_of(nodes: Sequence[Node]) -> Cells:
    return Entries.of([node.detail for node in nodes]) if all(node.operation == "constant" for node in nodes) else nodes


def is_within(index: Node, count: int) -> Node:
    """By halves, which rounding in a bound on a whole number cannot reach."""
    return (index > -0.5).where(index < count - 0.5, 0)


def read(cells: Cells, index: Node, is_valid: Number = 1) -> Node:
    """Where torch would raise, for an index beyond the table, this gives NaN."""
    graph = index.graph
    if isinstance(cells, Entries):
        count = len(cells.values) - 1
        if index.operation == "constant" and is_valid == 1:
            return graph.number(float(cells.values[int(index.detail) if 0 <= index.detail < count else count]))
        return graph.node(
            "entry", [graph.number(is_valid).where(is_within(index, count), 0).where(index, count)], cells
        )
    found = graph.number(math.nan)
    for position, cell in enumerate(cells):
        found = index.equals(position).where(cell, found)
    return graph.number(is_valid).where(found, math.nan)


def search(
    knots: np.ndarray, values: Any, out_int32: bool = False, right: bool = False, side: str | None = None
) -> Any:
    """As `torch.searchsorted`: by halving where the knots are constants, and else by counting."""
    values, is_right = np.asarray(values, object), right or side == "right"

    def is_past(value: Node, knot: Node) -> Node:
        return (value < knot if is_right else value <= knot).where(0, 1)

    found = np.empty(values.shape, object)
    for place, value in np.ndenumerate(values):
        own = list(knots if knots.ndim == 1 else knots[place[:-1]])
        value = own[0].graph.number(value)
        if isinstance(cells := cells_of(own), Entries):
            count, left = value.graph.number(0), len(own) + 1
            while left > 1:
                count, left = (
                    count + is_past(value, read(cells, count + (left // 2 - 1))) * (left // 2),
                    left - left // 2,
                )
        else:
            count = sum((is_past(value, knot) for knot in own), value.graph.number(0))
        found[place] = count
    return found

"""Translate traced graphs into C functions that need little stack.

Each function takes its arguments in an array, and leaves its results there. A variable is used again once its number
is no longer needed.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from neuraldensity.compiled.graph import CALLS, PRIMITIVES, Node, Untraceable
from neuraldensity.compiled.registers import Registers
from neuraldensity.compiled.special import Layers, Section, Table

SAVED_REGISTERS = 128
"""Bytes of each call, with room for alignment."""
LIBRARY_STACK, TRIGONOMETRY_STACK = 160, 640
"""Of the C library's functions, in bytes. Reducing a large angle takes the most."""
STATEMENT_BYTES, LOOP_BYTES, LIBRARY_BYTES = 16, 200, 12_000
"""Of Thumb-2 code, generously."""


def literal(value: float) -> str:
    if not math.isfinite(value):
        return {"inf": "INFINITY", "-inf": "(-INFINITY)"}.get(str(float(value)), "NAN")
    text = np.format_float_scientific(np.float32(value), trim="0") + "f"
    return f"({text})" if text[0] == "-" else text


@dataclass(frozen=True)
class Function:
    name: str
    stack: int
    """In bytes, with all that it calls."""


class Translator:
    def __init__(self) -> None:
        self.definitions: list[str] = []
        self.table_bytes, self.code_bytes = 0, LIBRARY_BYTES
        self._functions: dict[object, Function] = {}
        self._arrays: dict[bytes, str] = {}

    def function(self, source: Section | Layers | Table) -> Function:
        if source not in self._functions:
            if isinstance(source, Section):
                body, stack = self._section(source)
            else:
                body, stack = self._table(source) if isinstance(source, Table) else self._network(source)
            self._functions[source] = made = Function(f"part{len(self._functions)}", stack + SAVED_REGISTERS)
            self.definitions.append("\n    ".join([f"PART void {made.name}(float *io) {{", *body]) + "\n}")
        return self._functions[source]

    def array(self, values: Tensor | np.ndarray) -> str:
        numbers = values.detach().float().contiguous().numpy().ravel() if isinstance(values, Tensor) else values
        if (key := numbers.tobytes()) not in self._arrays:
            name = self._arrays[key] = f"table{len(self._arrays)}"
            cells = [f"{number:.8e}f" if math.isfinite(number) else literal(number) for number in numbers.tolist()]
            rows = (", ".join(cells[start : start + 6]) for start in range(0, len(cells), 6))
            self.definitions.append(f"static const float {name}[{len(cells)}] = {{\n    " + ",\n    ".join(rows) + "};")
            self.table_bytes += numbers.nbytes
        return self._arrays[key]

    def _network(self, layers: Layers) -> tuple[list[str], int]:
        widest, source = max(layer.out_features for layer in layers), "io"
        body = [f"float even[{widest}], odd[{widest}];"]
        for index, layer in enumerate(layers):
            target, width = ("even", "odd")[index % 2], layer.out_features
            weight, bias = self.array(layer.weight.T), self.array(layer.bias)
            body.append(f"DENSE({target}, {source}, {weight}, {bias}, {layer.in_features}, {width})")
            last = f"io[j] = {target}[j]" if layer is layers[-1] else f"{target}[j] = silu({target}[j])"
            body.append(f"for (int j = 0; j < {width}; j++) {last};")
            source = target
        self.code_bytes += 2 * LOOP_BYTES * len(layers)
        return body, 8 * widest + LIBRARY_STACK

    def _table(self, table: Table) -> tuple[list[str], int]:
        """Multilinear interpolation."""
        count, columns = len(table.axes), table.values.shape[1]
        body = [f"float share[{count}], corner[{2**count}];", "long row = 0;"]
        for index, axis in enumerate(table.axes):
            body.append(
                f"row = row * {len(axis)} + cell({self.array(axis)}, {len(axis)}, io[{index}], &share[{index}]);"
            )
        values = self.array(table.values)
        body.append(f"for (int column = 0; column < {columns}; column++) {{")
        body += [
            f"    corner[{at}] = {values}[(row + {far}) * {columns} + column];" for at, far in enumerate(table.offsets)
        ]
        body += [f"    io[column] = among_corners(corner, share, {2**count});", "}"]
        self.code_bytes += LOOP_BYTES * (2 + count) + 2 * STATEMENT_BYTES * 2**count
        return body, 4 * (count + 2**count) + SAVED_REGISTERS

    def _section(self, section: Section) -> tuple[list[str], int]:
        orders = section.graph.needed_by(section.results), list(_depth_first(section.results))
        best = min((_Body(self, section, nodes) for nodes in orders), key=lambda body: body.variables)
        declared = [f"float {', '.join(f'v{index}' for index in range(best.variables))};"] * bool(best.variables)
        declared += [f"float call[{best.widest_call}];"] * bool(best.widest_call)
        self.code_bytes += STATEMENT_BYTES * len(best.lines)
        return [*declared, *best.lines], 4 * (best.variables + best.widest_call) + best.deepest_call


def _depth_first(roots: Sequence[Node]) -> Iterator[Node]:
    """Each number just before its first use. Torch's own order holds a whole tensor of them at a time."""
    seen, pending = set[Node](), [(root, False) for root in reversed(roots)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            pending += [(node, True), *((operand, False) for operand in reversed(node.operands))]


class _Body:
    """The statements of one section, for its nodes in one order."""

    def __init__(self, translator: Translator, section: Section, nodes: list[Node]) -> None:
        self.lines, self.widest_call, self.deepest_call = list[str](), 0, 0
        self._translator, self._registers, self._names = (
            translator,
            Registers(nodes, section.results),
            dict[Node, str](),
        )
        for node in nodes:
            if node.operation in ("constant", "argument"):
                self._names[node] = literal(node.detail) if node.operation == "constant" else f"io[{node.detail}]"
            elif node.operation != "result":
                operands = [self._names[operand] for operand in node.operands]
                self._registers.release_operands(node)  # first, since C may assign to an operand
                if node.operation == "entry":
                    self._assign(node, f"{translator.array(node.detail.values)}[(long){operands[0]}]")
                else:
                    (self._compute if node.operation in PRIMITIVES else self._call)(node, operands)
        moved = {at: result for at, result in enumerate(section.results) if self._names[result] != f"io[{at}]"}
        for result in dict.fromkeys(moved.values()):
            if result.operation == "argument":  # another result may take its place
                self._assign(result, self._names[result])
        self.lines += [f"io[{at}] = {self._names[result]};" for at, result in moved.items()] or ["(void)io;"]

    @property
    def variables(self) -> int:
        return self._registers.count

    def _assign(self, node: Node, expression: str) -> None:
        self._names[node] = f"v{self._registers.take(node)}"
        if self._names[node] != expression:
            self.lines.append(f"{self._names[node]} = {expression};")

    def _compute(self, node: Node, operands: list[str]) -> None:
        template = PRIMITIVES[node.operation]
        if node.operation in ("minimum", "maximum") and node.operands[1].operation == "constant":
            template = "a > b ? b : a" if node.operation == "minimum" else "a < b ? b : a"
        if node.operation in CALLS:
            library = TRIGONOMETRY_STACK if node.operation in ("sin", "cos", "tan") else LIBRARY_STACK
            self.deepest_call = max(self.deepest_call, library)
        self._assign(node, re.sub(r"\b[abc]\b", lambda name: operands["abc".index(name[0])], template))

    def _call(self, node: Node, operands: list[str]) -> None:
        condition, loop = "", ""
        if node.operation == "section":
            (mask, *operands), source, count = operands, node.detail, len(node.detail.results)
            condition = "" if node.operands[0].is_constant(1) else f"if ({mask} != 0) "
            loop = f"for (int i = 0; i < {source.repeats}; i++) " * (source.repeats > 1)
        elif node.operation == "forward":
            source, count = node.detail.layers, node.detail.layers[-1].out_features
        elif node.operation == "lookup":
            source, count = node.detail, node.detail.values.shape[1]
        else:
            raise Untraceable("an operation on a whole batch")
        function = self._translator.function(source)
        self.widest_call = max(self.widest_call, len(operands), count)
        self.deepest_call = max(self.deepest_call, function.stack)
        # A section that is skipped leaves what it finds. Its results are not used, but must have a value.
        given = [*operands, *["0"] * (count - len(operands)) * bool(condition)]
        self.lines += [f"call[{at}] = {operand};" for at, operand in enumerate(given)]
        self.lines.append(f"{condition}{loop}{function.name}(call);")
        for at, result in enumerate(self._registers.results(node, count)):
            if result is not None:
                self._assign(result, f"call[{at}]")

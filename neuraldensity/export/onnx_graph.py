"""Translate a traced graph into plain ONNX operators. Each number becomes a (batch, 1) column."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor

from neuraldensity.compiled.graph import Node, Untraceable
from neuraldensity.compiled.special import Layers, Section, Table

SAME = (
    "add sub mul div abs sqrt round floor sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log erf pow"
)
RENAMED = {name: name.capitalize() for name in SAME.split()} | {"minimum": "Min", "maximum": "Max"}
COMPARISONS = {"lt": "Less", "le": "LessOrEqual", "eq": "Equal"}


class Builder:
    def __init__(self, anchor: str) -> None:
        """`anchor` is a finite (batch, 1) column."""
        self.nodes, self.constants = list[NodeProto](), dict[Any, TensorProto]()
        self._anchor, self._made, self._fixed = anchor, dict[Any, str](), set[str]()
        self._truths: dict[str, str] = {}

    def constant(self, values: Any, kind: type = np.float32) -> str:
        array: np.ndarray = np.array(values.detach().numpy() if isinstance(values, Tensor) else values, kind)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, f"c{len(self.constants)}")
            self._fixed.add(self.constants[key].name)
        return self.constants[key].name

    def emit(self, operator: str, *operands: str | float, name: str | None = None, **attributes: Any) -> str:
        inputs = [operand if isinstance(operand, str) else self.constant(operand) for operand in operands]
        if (key := (operator, *inputs, name, *attributes.items())) not in self._made:
            self._made[key] = output = name or f"n{len(self.nodes)}"
            self.nodes.append(
                helper.make_node(operator, inputs, [output], f"{operator}_{len(self.nodes)}", **attributes)
            )
            if self._fixed.issuperset(inputs):
                self._fixed.add(output)
        return self._made[key]

    def columns(self, matrix: str, count: int) -> list[str]:
        ends = [self.constant([at], np.int64) for at in range(max(count, 1) + 1)]
        return [self.emit("Slice", matrix, ends[at], ends[at + 1], ends[1]) for at in range(count)]

    def joined(self, columns: Sequence[str], name: str | None = None) -> str:
        """A column that does not depend on the state gets the batch's length here."""
        full = [
            self.emit("Add", self.emit("Mul", self._anchor, 0), column) if column in self._fixed else column
            for column in columns
        ]
        return self.emit("Concat", *full, name=name, axis=1)

    def section(self, section: Section, arguments: Sequence[str]) -> list[str]:
        """For all rows. Those that a mask leaves out are discarded by what follows."""
        values: dict[Node, Any] = {}
        for node in section.graph.needed_by(section.results):
            operands = [values[operand] for operand in node.operands]
            match node.operation:
                case "constant":
                    values[node] = self.constant(node.detail)
                case "argument":
                    values[node] = arguments[node.detail]
                case "result":
                    values[node] = operands[0][node.detail]
                case "forward":
                    values[node] = self._network(node.detail.layers, operands)
                case "lookup":
                    values[node] = self._lookup(node.detail, operands)
                case "entry":
                    rows = self.emit("Cast", operands[0], to=TensorProto.INT64)
                    values[node] = self.emit("Gather", self.constant(node.detail.values), rows)
                case "section" if node.detail.repeats == 1:
                    values[node] = self.section(node.detail, operands[1:])
                case _:
                    values[node] = self._primitive(node.operation, *operands)
        return [values[result] for result in section.results]

    def _network(self, layers: Layers, inputs: Sequence[str]) -> list[str]:
        values = self.joined(inputs)
        for layer in layers:
            values = self.emit("Gemm", values, self.constant(layer.weight), self.constant(layer.bias), transB=1)
            values = values if layer is layers[-1] else self.emit("Mul", values, self.emit("Sigmoid", values))
        return self.columns(values, layers[-1].out_features)

    def _lookup(self, table: Table, coordinates: Sequence[str]) -> list[str]:
        """Rows are counted in float32, which is exact up to 16 million."""
        emit, row, shares = self.emit, self.constant(0), []

        def taken(values: Tensor, rows: str) -> str:
            found = emit("Gather", self.constant(values), emit("Cast", rows, to=TensorProto.INT64))
            return emit("Flatten", found, axis=1)

        for axis, coordinate in zip(table.axes, coordinates, strict=True):
            passed = self._number(emit("LessOrEqual", self.constant(axis[1:-1]), self.joined([coordinate])))
            cell = emit("MatMul", passed, self.constant(np.ones((len(axis) - 2, 1))))
            shares.append(emit("Div", emit("Sub", coordinate, taken(axis, cell)), taken(axis.float().diff(), cell)))
            row = emit("Add", emit("Mul", row, len(axis)), cell)
        corners = [taken(table.values, emit("Add", row, offset)) for offset in table.offsets]
        for share in shares:
            pairs = zip(corners, corners[len(corners) // 2 :], strict=False)
            corners = [emit("Add", low, emit("Mul", share, emit("Sub", high, low))) for low, high in pairs]
        return self.columns(corners[0], table.values.shape[1])

    def _number(self, truth: str) -> str:
        self._truths[number := self.emit("Cast", truth, to=TensorProto.FLOAT)] = truth
        return number

    def _primitive(self, operation: str, *operands: str) -> str:
        emit, (first, *others) = self.emit, operands
        if operation in RENAMED:
            return emit(RENAMED[operation], *operands)
        if operation in COMPARISONS:
            return self._number(emit(COMPARISONS[operation], *operands))
        match operation:
            case "where" if first in self._truths:
                return emit("Where", self._truths[first], *others)
            case "where":
                return emit("Where", emit("Equal", first, 0), *reversed(others))
            case "trunc":
                return emit("Mul", emit("Sign", first), emit("Floor", emit("Abs", first)))
            case "fmod":
                return emit("Mod", *operands, fmod=1)
            case "log2" | "log10":
                return emit("Div", emit("Log", first), math.log(int(operation[3:])))
            case "log1p":  # the rounding of 1 + x is divided out again
                moved = emit("Sub", whole := emit("Add", first, 1), 1)
                return emit(
                    "Where", emit("Equal", moved, 0), first, emit("Mul", emit("Log", whole), emit("Div", first, moved))
                )
            case "expm1":
                return emit("Mul", emit("Tanh", emit("Mul", first, 0.5)), emit("Add", emit("Exp", first), 1))
            case "hypot":
                return emit("Sqrt", emit("Add", *(emit("Mul", side, side) for side in operands)))
            case "atan2":
                slope = emit("Where", emit("Equal", first, 0), 0, emit("Div", *operands))
                turn = emit("Where", emit("Less", first, 0), -math.pi, math.pi)
                return emit("Add", emit("Atan", slope), emit("Where", emit("Less", others[0], 0), turn, 0))
        raise Untraceable("a loop, or an operation on a whole batch")

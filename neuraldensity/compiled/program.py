"""From a graph to the instructions of machine.c: each node gets a register, which is freed after its last use."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from neuraldensity.compiled.graph import PRIMITIVES, Graph, Node
from neuraldensity.compiled.indexing import Entries
from neuraldensity.compiled.registers import Registers
from neuraldensity.compiled.special import Call, Layers, Pass, Section, Table

OPCODES = [
    *PRIMITIVES,
    "end",
    "forward",
    "backward",
    "lookup",
    "entry",
    "section",
    "call",
    "kernel",
    "constant",
    "mean",
    "load",
    "store",
]
_OPCODE = {name: number for number, name in enumerate(OPCODES)}


@dataclass
class Tables:
    """What instructions refer to by number."""

    layers: list[nn.Linear] = field(default_factory=list)
    learning: set[nn.Linear] = field(default_factory=set)
    calls: list[Call] = field(default_factory=list)
    copies: dict[Table | Entries, Tensor] = field(default_factory=dict)

    def address(self, table: Table | Entries) -> list[int]:
        """Of a copy of its knots and values, in two halves."""
        if table not in self.copies:
            parts = (*table.axes, table.values) if isinstance(table, Table) else [torch.tensor(table.values)]
            self.copies[table] = torch.cat([part.flatten().float() for part in parts])
        return _halves(self.copies[table].data_ptr())

    def first_layer(self, layers: Layers) -> int:
        if layers[0] not in self.layers:
            self.layers += layers
        return self.layers.index(layers[0])


def _halves(address: int) -> list[int]:
    return np.array([address], np.int64).view(np.int32).tolist()


@dataclass(frozen=True)
class Program:
    forward: np.ndarray
    backward: np.ndarray
    """It finds the forward pass's registers as that left them."""
    registers: int
    tables: Tables
    mixes_rows: bool
    length: int
    """Of the forward pass, its kernels and its networks, as a measure of its work."""


def assemble(graph: Graph, forward: Sequence[Node], backward: Sequence[Node] = ()) -> Program:
    """Each pass is given by the nodes that it must reach."""
    nodes = graph.needed_by([*forward, *backward])
    # A loop overwrites the values that it carries, so all loads come before the stores, and in the forward pass.
    early = set(graph.needed_by([*forward, *(node for node in nodes if node.operation in ("load", "forward"))]))
    early.update(node for node in nodes if node.operation == "result" and node.operands[0] in early)
    passes = [
        sorted((node for node in nodes if (node in early) == is_early), key=lambda node: node.operation == "store")
        for is_early in (True, False)
    ]
    assembler = _Assembler([*passes[0], *passes[1]], Tables())
    first, second = (np.array(assembler.code(part), np.int32) for part in passes)
    mixes_rows = any(node.operation == "mean" for node in nodes)
    length = len(first) + sum(node.detail.operations for node in passes[0] if node.operation == "kernel")
    networks = (node.detail.layers for node in passes[0] if node.operation == "forward")
    length += sum(layer.weight.numel() for layers in networks for layer in layers) // 3
    return Program(first, second, assembler.registers.count, assembler.tables, mixes_rows, length)


class _Assembler:
    def __init__(self, nodes: list[Node], tables: Tables, kept: Sequence[Node] = ()) -> None:
        self.tables, self.registers = tables, Registers(nodes, kept)
        self._differentiated = {node.operands[0] for node in nodes if node.operation == "backward"}
        self._tapes: dict[Node, list[int]] = {}

    def code(self, nodes: Sequence[Node]) -> list[int]:
        code: list[int] = []
        for node in nodes:
            if node.operation not in ("result", "argument"):
                code += self._instruction(node)
                self.registers.release_operands(node)
        return [*code, _OPCODE["end"]]

    def _instruction(self, node: Node) -> list[int]:
        operation, detail = "load" if node.operation == "seed" else node.operation, node.detail
        operands = [self.registers.of[operand] for operand in node.operands[operation == "backward" :]]
        match operation:
            case "constant":
                fields = [self.registers.take(node), int(detail.view(np.int32))]
            case "load":
                fields = [self.registers.take(node), *detail]
            case "store":
                fields = [*operands, *detail[:2]]
            case "forward":
                fields = [
                    *self._pass(node),
                    *operands,
                    *self.registers.take_results(node, detail.layers[-1].out_features),
                ]
            case "backward":
                forward = node.operands[0]
                fields = [*self._tapes[forward], *operands, *self.registers.take_results(node, len(forward.operands))]
            case "lookup":
                columns, lengths = detail.values.shape[1], map(len, detail.axes)
                fields = [*self.tables.address(detail), len(operands), columns, *lengths, *operands]
                fields += self.registers.take_results(node, columns)
            case "entry":
                fields = [self.registers.take(node), *operands, *self.tables.address(detail)]
            case "section":
                fields = self._section(node, detail, operands)
            case "call":
                self.tables.calls.append(detail)
                fields = [
                    len(self.tables.calls) - 1,
                    self.registers.reserve(len(operands) + detail.results),
                    len(operands),
                ]
                fields += [detail.results, *operands, *self.registers.take_results(node, detail.results)]
            case "kernel":
                fields = [*_halves(detail.address), len(operands), detail.results, *operands]
                fields += self.registers.take_results(node, detail.results)
            case _:
                fields = [self.registers.take(node), *operands]
        return [_OPCODE[operation], *fields]

    def _pass(self, node: Node) -> list[int]:
        network: Pass = node.detail
        is_taped = node in self._differentiated
        learns = is_taped and network.learns
        size = is_taped * sum(layer.out_features for layer in network.layers[:-1])
        if learns:
            size += sum(layer.in_features for layer in network.layers)
            self.tables.learning.update(network.layers)
        first = self.tables.first_layer(network.layers)
        self._tapes[node] = [first, len(network.layers), self.registers.reserve(size), size, learns]
        return self._tapes[node]

    def _section(self, node: Node, section: Section, operands: list[int]) -> list[int]:
        nodes = section.graph.needed_by(section.results)
        inner = _Assembler(nodes, self.tables, kept=section.results)
        inner.registers.of = {argument: inner.registers.reserve(1) for argument in section.arguments}
        code, count = inner.code(nodes), len(section.results)
        header = [
            operands[0],
            self.registers.reserve(inner.registers.count),
            len(section.arguments),
            count,
            len(code),
            section.repeats,
        ]
        left_in = [inner.registers.of[result] for result in section.results]
        return [*header, *operands[1:], *self.registers.take_results(node, count), *left_in, *code]

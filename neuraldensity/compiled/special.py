"""The operations that a trace does not look into. Outside a trace each does the same in torch."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from neuraldensity.base.torch_internals import flattened, unflattened
from neuraldensity.compiled import tracer as tracing
from neuraldensity.compiled.graph import Graph, Node, Untraceable
from neuraldensity.compiled.operations import mapped

Layers = tuple[nn.Linear, ...]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Pass:
    """One evaluation of a SiLU network."""

    layers: Layers
    learns: bool


@dataclass(frozen=True, eq=False)
class Section:
    """A graph of its own, for some of the rows."""

    graph: Graph
    arguments: list[Node]
    results: list[Node]
    repeats: int


@dataclass(frozen=True, eq=False)
class Call:
    """A function on NumPy batches, with the shapes of one row of its arguments and of its result."""

    function: Callable[..., np.ndarray]
    shapes: list[tuple[int, ...]]
    results: int


@dataclass(frozen=True, eq=False)
class Table:
    """Values at the nodes of a rectilinear grid, a row for each in C order."""

    axes: Sequence[Tensor]
    values: Tensor

    @property
    def offsets(self) -> list[int]:
        """From the first row of a cell to each of its corners."""
        offsets = [0]
        for axis in self.axes:
            offsets = [offset * len(axis) + side for offset in offsets for side in (0, 1)]
        return offsets


def is_tracing() -> bool:
    return tracing.current() is not None


def traced_lookup(table: Table, points: Tensor) -> Tensor:
    """Multilinear interpolation. It carries no gradient."""
    tracer, width = tracing.current(), table.values.shape[1]
    assert tracer is not None
    table = tracer.routines.setdefault(id(table.values), table)
    nodes = [tracer.graph.node("lookup", map(tracer.graph.number, row), table) for row in tracer.read(points)]
    results = [result for node in nodes for result in tracer.graph.results(node, width)]
    return tracer.tensor(points.new_zeros(len(points), width), results)


def traced_network(layers: Layers, features: Tensor) -> Tensor:
    tracer = tracing.current()
    assert tracer is not None
    learns = layers[-1].weight.requires_grad and torch.is_grad_enabled()
    return _Network.apply(features, tracer.anchor if learns else None, Pass(layers, learns), tracer)


class _Network(torch.autograd.Function):
    """The values that it returns are zeros: a trace that depended on them would be refused anyway."""

    @staticmethod
    def forward(context: Any, features: Tensor, anchor: Tensor | None, network: Pass, tracer: tracing.Tracer) -> Tensor:
        context.passes = [tracer.graph.node("forward", row, network) for row in tracer.read(features)]
        context.tracer, context.like = tracer, features
        width = network.layers[-1].out_features
        results = [result for node in context.passes for result in tracer.graph.results(node, width)]
        return tracer.tensor(features.new_zeros(len(features), width), results)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        tracer, results = context.tracer, []
        for forward, row in zip(context.passes, tracer.read(gradient), strict=True):
            node = tracer.graph.node("backward", [forward, *row], next(_unique))  # equal passes each add their gradient
            results += tracer.graph.results(node, len(forward.operands))
            if forward.detail.learns:
                tracer.lessons.append(node)
        return tracer.tensor(context.like, results), None, None, None


_unique = itertools.count()


def batch_mean(values: Tensor) -> Tensor:
    """The mean over the batch, (1, ...); in a large loop with gradients, over the row's half of it. It carries no
    gradient."""
    if (tracer := tracing.current()) is None:
        return values.detach().mean(0, keepdim=True)
    means = mapped(lambda node: tracer.graph.node("mean", [node]), tracer.read(values))
    return tracer.tensor(values, list(means.ravel()))


def only_where(
    mask: Tensor, function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor], otherwise: Sequence[Tensor]
) -> Sequence[Tensor]:
    """`function(*arguments)` for the rows where `mask` is set. The others cost nothing, and keep `otherwise`."""
    if (tracer := tracing.current()) is None:
        if not mask.any():
            return otherwise
        found = function(*(argument[mask] for argument in arguments))
        return [old.index_put((mask,), new) for old, new in zip(otherwise, found, strict=True)]
    found = _section(tracer, mask, function, arguments, 1)
    return [
        torch.where(mask.view(-1, *[1] * (new.ndim - 1)), new, old) for old, new in zip(otherwise, found, strict=True)
    ]


def repeated(function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor], times: int) -> Sequence[Tensor]:
    """`function` of its own results, at least once. It is traced only once, and carries no gradient."""
    with torch.no_grad():
        arguments = [argument.detach() for argument in arguments]
        if (tracer := tracing.current()) is not None:
            return _section(tracer, arguments[0].new_ones(1), function, arguments, times)
        for _ in range(times):
            arguments = function(*arguments)
        return arguments


def _section(
    tracer: tracing.Tracer,
    mask: Tensor,
    function: Callable[..., Sequence[Tensor]],
    arguments: Sequence[Tensor],
    repeats: int,
) -> Sequence[Tensor]:
    if torch.is_grad_enabled() and any(argument.requires_grad for argument in arguments):
        raise Untraceable("a gradient through only_where")
    operands = [tracer.graph.number(operand) for operand in tracer.flat([mask, *arguments])]
    section, found = routine_of(tracer, function, arguments, repeats)
    return tracer.split(
        found, tracer.graph.results(tracer.graph.node("section", operands, section), len(section.results))
    )


def routine_of(
    tracer: tracing.Tracer, function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor], repeats: int = 1
) -> tuple[Section, Sequence[Tensor]]:
    """`function` as a graph of its own, and tensors like its results."""
    outer, tracer.graph = tracer.graph, (inner := Graph())
    given = [inner.node("argument", detail=index) for index in range(sum(part.numel() for part in arguments))]
    results = tracer.flat(found := function(*tracer.split(arguments, given)))
    tracer.graph = outer
    return Section(inner, given, [inner.number(result) for result in results], repeats), found


def shared(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Marks a function of batches that an export is to hold once, and call for each row. Those of its arguments that
    are no batches must be hashable."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if (tracer := tracing.current()) is None or not tracer.for_export:
            return function(*arguments, **options)
        batches = [part for part in arguments if isinstance(part, Tensor)]
        key = function, *(part.shape[1:] if isinstance(part, Tensor) else part for part in arguments), *options.items()
        if key not in tracer.routines:
            nesting = []

            def of_a_row(*rows: Tensor) -> list[Tensor]:
                remaining = iter(rows)
                whole: Any = (next(remaining) if isinstance(part, Tensor) else part for part in arguments)
                leaves, nest = flattened(function(*whole, **options))
                nesting.append(nest)
                return leaves

            tracer.routines[key] = *routine_of(tracer, of_a_row, [batch[:1] for batch in batches]), nesting[0]
        section, likes, nest = tracer.routines[key]
        if len(section.graph.needed_by(section.results)) < 3 * (len(section.arguments) + len(section.results)):
            return function(*arguments, **options)  # a call would be longer
        graph, rows = tracer.graph, []
        for row in range(len(batches[0])):
            operands = [graph.number(1), *map(graph.number, tracer.flat([batch[row] for batch in batches]))]
            node = graph.node("section", operands, section)
            rows.append(tracer.split(likes, graph.results(node, len(section.results))))
        return unflattened([torch.cat(parts) for parts in zip(*rows, strict=True)], nest)

    return call


def in_numpy(function: Callable[..., np.ndarray], *arguments: Tensor) -> Tensor:
    """`function` of float32 batches, whose result has the shape of the first. It carries no gradient."""
    if (tracer := tracing.current()) is None:
        return torch.from_numpy(function(*(argument.detach().numpy() for argument in arguments))).float()
    call = Call(function, [tuple(argument.shape[1:]) for argument in arguments], arguments[0].numel())
    node = tracer.graph.node("call", tracer.flat(arguments), call)
    return tracer.tensor(arguments[0], tracer.graph.results(node, call.results))

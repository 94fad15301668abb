"""A long function of plain arithmetic as one instruction, in machine code of its own.

The machine writes every value of a step to memory, and keeps most for the backward pass. A kernel holds its values in
the processor, and works them out again for its gradient. It is also traced only once, however often a step calls it.
"""

import ctypes
import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.compiled import tracer as tracing
from neuraldensity.compiled.graph import CALLS, PRIMITIVES, Node
from neuraldensity.compiled.special import Section, routine_of
from neuraldensity.compiled.toolchain import NoCompiler, cached_library

WORTH_A_KERNEL = 100
"""Operations. A shorter function would hardly win back the second that the C compiler takes."""
FLAGS = ["-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"]
"""Without contraction, a kernel rounds exactly as the machine does."""
ON_VECTORS = {name: PRIMITIVES[name] for name in ("add", "sub", "mul", "div")} | {
    "minimum": "either((a < b) | (a != a), a, b)",
    "maximum": "either((a > b) | (a != a), a, b)",
    "lt": "either(a < b, ALL(1), ALL(0))",
    "le": "either(a <= b, ALL(1), ALL(0))",
    "eq": "either(a == b, ALL(1), ALL(0))",
    "where": "either(a != ALL(0), b, c)",
}
"""The other primitives are loops over a vector's numbers."""


@dataclass(frozen=True, eq=False)
class Kernel:
    address: int
    results: int
    operations: int


def in_one_piece(function: Callable[..., Tensor], *batches: Tensor) -> Tensor:
    """`function(*batches)`. In a trace for the machine it becomes a kernel, if it is long and of primitives alone.

    It must read nothing of the batch but its arguments. What it calls may, since that becomes no kernel of its own.
    """
    tracer = tracing.current()
    if tracer is None or not tracer.for_machine or not all(batch.dtype == torch.float32 for batch in batches):
        return function(*batches)
    tracer.for_machine = False
    try:
        return _as_kernel_or_inline(tracer, function, batches)
    finally:
        tracer.for_machine = True


def _as_kernel_or_inline(tracer: tracing.Tracer, function: Callable[..., Tensor], batches: Sequence[Tensor]) -> Tensor:
    rows = [batch[:1].detach() for batch in batches]
    value, like = _traced(tracer, (function, "value"), lambda *row: [function(*row)], rows)
    if value is None:
        return function(*batches)
    gradient = None
    if torch.is_grad_enabled() and any(batch.requires_grad for batch in batches):
        gradient, _ = _traced(tracer, (function, "gradient"), functools.partial(_pulled_back, function), [*rows, like])
        if gradient is None:
            return function(*batches)
    return _Call.apply(tracer, value, gradient, like, *batches)


def _pulled_back(function: Callable[..., Tensor], *given: Tensor) -> Sequence[Tensor]:
    *rows, seed = given
    result = function(*(row.requires_grad_() for row in rows))
    if not result.requires_grad:
        return [torch.zeros_like(row) for row in rows]
    return torch.autograd.grad(result, rows, seed, materialize_grads=True)


def _traced(
    tracer: tracing.Tracer, name: Any, function: Callable[..., Sequence[Tensor]], rows: Sequence[Tensor]
) -> tuple[Kernel | None, Tensor]:
    """Any kernel, and a tensor like the first result."""
    if (key := (name, *(row.shape for row in rows))) not in tracer.routines:
        section, found = routine_of(tracer, function, rows)
        tracer.routines[key] = _kernel(section), found[0].detach()
    return tracer.routines[key]


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, tracer: tracing.Tracer, value: Kernel, gradient: Kernel | None, like: Tensor, *batches: Tensor
    ) -> Tensor:
        context.tracer, context.gradient, context.likes = tracer, gradient, [batch[:1].detach() for batch in batches]
        context.rows = [tracer.flat([batch[row] for batch in batches]) for row in range(len(batches[0]))]
        return _applied(tracer, value, context.rows, [like])[0]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        rows = [[*row, *own.ravel()] for row, own in zip(context.rows, context.tracer.read(seed), strict=True)]
        return None, None, None, None, *_applied(context.tracer, context.gradient, rows, context.likes)


def _applied(tracer: tracing.Tracer, kernel: Kernel, rows: list[list[Node]], likes: list[Tensor]) -> list[Tensor]:
    graph = tracer.graph
    nodes = [graph.node("kernel", map(graph.number, row), kernel) for row in rows]
    results = [tracer.split(likes, graph.results(node, kernel.results)) for node in nodes]
    return [torch.cat(parts) for parts in zip(*results, strict=True)]


def _kernel(section: Section) -> Kernel | None:
    nodes = section.graph.needed_by(section.results)
    operations = [node.operation for node in nodes if node.operation not in ("argument", "constant")]
    if len(operations) < WORTH_A_KERNEL or not all(operation in PRIMITIVES for operation in operations):
        return None
    return _built(_source(section, nodes), len(section.results), len(operations))


@functools.cache
def _built(source: str, results: int, operations: int) -> Kernel | None:
    try:
        loaded = cached_library("kernel", source, FLAGS)
    except NoCompiler:
        return None
    return Kernel(ctypes.cast(loaded.kernel, ctypes.c_void_p).value or 0, results, operations)


def _source(section: Section, nodes: list[Node]) -> str:
    names = {node: f"v{index}" for index, node in enumerate(nodes)}
    lines = [f"const Vector {names[node]} = {_expression(node, names)};" for node in nodes]
    lines += [f"PLACE({len(section.arguments) + at}) = {names[node]};" for at, node in enumerate(section.results)]
    loops = [
        f"LOOP({'OUT_OF_LINE' if name in CALLS else 'INLINE'}, {name}, {expression})"
        for name, expression in PRIMITIVES.items()
        if name not in ON_VECTORS and any(node.operation == name for node in nodes)
    ]
    folder = Path(__file__).parent
    template = (folder / "vectors.c").read_text() + (folder / "kernel.c").read_text()
    return template.replace("/* LOOPS */", "\n".join(loops)).replace("/* LINES */", "\n".join(lines))


def _expression(node: Node, names: dict[Node, str]) -> str:
    if node.operation == "argument":
        return f"PLACE({node.detail})"
    if node.operation == "constant":
        return f"(Vector)((Mask){{0}} + (int32_t){int(node.detail.view(np.uint32))}u)"
    operands = [names[operand] for operand in node.operands]
    if node.operation not in ON_VECTORS:
        return f"each_{node.operation}({operands[0]}, {operands[-1]})"
    return re.sub(r"\b[abc]\b", lambda name: operands["abc".index(name[0])], ON_VECTORS[node.operation])

"""Repeat a step over a batch, with or without gradients: compiled where that is possible, and else in torch."""

import logging
import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from neuraldensity.base.garbage import without_collections
from neuraldensity.compiled import machine
from neuraldensity.compiled.graph import Node, Untraceable
from neuraldensity.compiled.program import assemble
from neuraldensity.compiled.tracer import Tracer, tracing

Step = Callable[..., Sequence[Tensor]]
SWITCH = "NEURALDENSITY_COMPILE"
log = logging.getLogger(__name__)


def unavailable() -> str | None:
    """Why nothing can be compiled here."""
    if os.environ.get(SWITCH) == "0":
        return f"{SWITCH}=0"
    return "the lack of a working C compiler" if machine.library() is None else None


class Stepper:
    """`step(*carried, *given)` returns the values to carry on, followed by any to emit.

    It must treat each row alone and be free of side effects. It is traced at the first call: after that it still sees
    changes to the networks' weights, and to nothing else.
    """

    def __init__(self, step: Step, compile: bool = True) -> None:
        self._step, self._may_compile = step, compile
        self._compiled: dict[Any, _Compiled | None] = {}
        self.obstacle: str | None = None
        """What kept the step from being compiled."""

    def __call__(
        self, carried: Sequence[Tensor], given: Sequence[Tensor], steps: int, every: int = 1
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The last carried values, and those emitted at each `every`-th step. `carried` is (batch, ...); `given` and
        the emitted values are (steps, batch, ...)."""
        if (compiled := self._compile(carried, given)) is not None:
            results = compiled([*carried, *given], steps, every)
            return results[: len(carried)], results[len(carried) :]
        count, emitted = len(carried), []
        for index in range(steps):
            results = list(self._step(*carried, *(values[index] for values in given)))
            carried = results[:count]
            if index % every == 0:
                emitted.append(results[count:])
        return list(carried), [torch.stack(path) for path in zip(*emitted, strict=True)]

    def _compile(self, carried: Sequence[Tensor], given: Sequence[Tensor]) -> "_Compiled | None":
        first = [*carried, *(values[0] for values in given)]
        suits = len(first[0]) > 0 and all(values.is_cpu and values.dtype in _KINDS for values in first)
        if not (suits and self._may_compile):
            return None
        wanted = [values.requires_grad for values in first] if torch.is_grad_enabled() else None
        key = (*(values.shape[1:] for values in first), str(wanted))
        if key not in self._compiled:
            try:
                with without_collections():
                    self._compiled[key] = _Compiled(self._step, first, len(carried), wanted)
            except Untraceable as obstacle:
                log.info("A step runs in torch, because of %s.", obstacle)
                self._compiled[key], self.obstacle = None, str(obstacle)
        return self._compiled[key]

    def once(self, *batches: Tensor) -> list[Tensor]:
        """A step that carries nothing, as a plain function of batches."""
        return [path.squeeze(0) for path in self([], [batch[None] for batch in batches], 1)[1]]

    def in_place(self, row: Tensor) -> tuple[Callable[[], None], Tensor] | None:
        """For a step from one batch to one: a call that reads the single `row` as it then is, and the tensor that it
        writes. None unless it is compiled whole."""
        if (compiled := self._compile([], [row[None]])) is None or compiled.machine.program.tables.calls:
            return None
        result = torch.zeros(1, compiled.kinds[0][0].numel(), dtype=torch.float32)
        return compiled.machine.prepared([machine.buffer(row), machine.buffer(result)]), result


_KINDS = (torch.float32, torch.bool)


class _Compiled:
    """The machine's buffers are the step's arguments and then its emitted values. In the backward pass they hold the
    gradients of the same."""

    def __init__(self, step: Step, first: list[Tensor], carried: int, wanted: list[bool] | None) -> None:
        if reason := unavailable():
            raise Untraceable(reason)
        self.carried, self.given = carried, len(first) - carried
        backward: list[Node] = []
        with tracing(for_machine=True) as tracer, torch.set_grad_enabled(wanted is not None):
            arguments = [self._load(tracer, "load", values[:1], at) for at, values in enumerate(first)]
            self.sources = [
                at
                for at, values in enumerate(first)
                if wanted is not None and values.is_floating_point() and (wanted[at] or at < carried)
            ]
            for at in self.sources:
                arguments[at].requires_grad_()
            results = list(step(*arguments))
            if tracer.lessons:  # it would add to the weights' gradients, which only the backward pass has room for
                raise Untraceable("a gradient within the step, through a network that learns")
            forward = self._store(tracer, {self._place(at): values for at, values in enumerate(results)})
            self.sinks = [at for at, values in enumerate(results) if wanted is not None and values.requires_grad]
            if self.sinks:
                backward = self._differentiate(tracer, arguments, results)
        self.kinds = [(values.shape[1:], values.dtype) for values in results]
        self.machine = machine.Machine(assemble(tracer.graph, forward, backward))

    def _place(self, result: int) -> int:
        return result if result < self.carried else result + self.given

    def _load(self, tracer: Tracer, operation: str, like: Tensor, place: int) -> Tensor:
        return tracer.tensor(like, [tracer.graph.node(operation, detail=(place, at)) for at in range(like.numel())])

    def _store(self, tracer: Tracer, values: dict[int, Tensor], *mark: int) -> list[Node]:
        return [
            tracer.graph.node("store", [tracer.graph.number(node)], (place, column, *mark))
            for place, tensor in values.items()
            for column, node in enumerate(tracer.flat([tensor]))
        ]

    def _differentiate(self, tracer: Tracer, arguments: list[Tensor], results: list[Tensor]) -> list[Node]:
        seeds = [self._load(tracer, "seed", results[at], self._place(at)) for at in self.sinks]
        sources = [*(arguments[at] for at in self.sources), tracer.anchor]
        gradients = torch.autograd.grad([results[at] for at in self.sinks], sources, seeds, materialize_grads=True)
        # The mark keeps these apart from forward stores of the same constant.
        return self._store(tracer, dict(zip(self.sources, gradients, strict=False)), 0) + tracer.lessons

    def __call__(self, arguments: list[Tensor], steps: int, every: int) -> list[Tensor]:
        if self.sinks and torch.is_grad_enabled():
            results = _Differentiable.apply(self, steps, *arguments, *self.machine.parameters)
            return [values if at < self.carried or every == 1 else values[::every] for at, values in enumerate(results)]
        buffers, results = self.prepare(arguments, steps, every)
        self.machine.run(self.describe(buffers, every), buffers[0].shape[-2], steps)
        return self.finish(results)

    def prepare(self, arguments: Sequence[Tensor], steps: int, every: int) -> tuple[list[Tensor], list[Tensor]]:
        """The buffers, and those of them that will hold the results."""
        carried = [_columns(values, 1).clone() for values in arguments[: self.carried]]
        given = [_columns(values, 2) for values in arguments[self.carried :]]
        rows = (carried + given)[0].shape[-2]
        if any(values.shape[-2] != rows for values in carried + given) or any(len(values) < steps for values in given):
            raise ValueError("The values given to a loop differ in their rows, or end before its last step.")
        emitted = [
            torch.empty(-(-steps // every), rows, shape.numel(), dtype=torch.float32)
            for shape, _ in self.kinds[self.carried :]
        ]
        return carried + given + emitted, carried + emitted

    def describe(self, buffers: list[Tensor], every: int) -> list[list[int]]:
        return [
            machine.buffer(values, every if at >= self.carried + self.given else 1) for at, values in enumerate(buffers)
        ]

    def finish(self, results: list[Tensor]) -> list[Tensor]:
        pairs = zip(results, self.kinds, strict=True)
        return [values.view(*values.shape[:-1], *shape).to(dtype) for values, (shape, dtype) in pairs]


def _columns(values: Tensor, leading: int) -> Tensor:
    return (values.unsqueeze(-1) if values.ndim == leading else values.flatten(leading)).float()


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, compiled: _Compiled, steps: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        arguments = tensors[: compiled.carried + compiled.given]
        buffers, results = compiled.prepare(arguments, steps, 1)
        context.compiled, context.span = compiled, (buffers[0].shape[-2], steps)
        context.shapes = [values.shape for values in arguments]
        context.tapes = compiled.machine.record(compiled.describe(buffers, 1), *context.span)
        results = compiled.finish(results)
        context.mark_non_differentiable(*(values for at, values in enumerate(results) if at not in compiled.sinks))
        return tuple(results)

    @staticmethod
    def backward(context: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        compiled, tapes = context.compiled, context.tapes
        del context.tapes  # a second backward pass must fail, since the first overwrites the registers
        carried = [_columns(seed, 1).clone(memory_format=torch.contiguous_format) for seed in seeds[: compiled.carried]]
        given = [
            tapes[0].new_zeros(shape if at in compiled.sources else (0, 0, 0))
            for at, shape in enumerate(context.shapes[compiled.carried :], compiled.carried)
        ]
        buffers = carried + [_columns(values, 2) for values in (*given, *seeds[compiled.carried :])]
        lessons = compiled.machine.unwind(tapes, compiled.describe(buffers, 1), *context.span)
        gradients = [
            buffers[at].view(shape) if at in compiled.sources else None for at, shape in enumerate(context.shapes)
        ]
        return None, None, *gradients, *lessons

"""Build machine.c for this processor, and run programs on it."""

import ctypes
import functools
import math
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from neuraldensity.base.torch_internals import weight_and_bias
from neuraldensity.compiled.graph import CALLS, PRIMITIVES
from neuraldensity.compiled.program import OPCODES, Program
from neuraldensity.compiled.toolchain import NoCompiler, cached_library

FLAGS = ["-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
SHARE = 256
"""The most rows that one thread takes through all steps at a time."""
LONG = 40
"""A loop of so many steps is worth sharing even if it has few rows."""
WORTH_HALVING = 2e6
"""A loop goes in two halves from this product of its rows, its steps and its program's length."""
PATIENCE = 0.02
"""The seconds for which the helper waits for another half."""
LINE = 64
"""The bytes of a cache line."""
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.POINTER(ctypes.c_float), *[ctypes.c_int64] * 2)


@functools.cache
def library() -> ctypes.CDLL | None:
    """None without a working compiler."""
    try:
        loaded = cached_library("machine", _source(), FLAGS)
    except NoCompiler as failure:
        if str(failure):
            warnings.warn(f"No C compiler could build the fast rollouts, so they run in torch. {failure}", stacklevel=2)
        return None
    pointer, size = ctypes.c_void_p, ctypes.c_int64
    loaded.run.argtypes = [pointer, pointer, pointer, _CALLBACK, pointer, size, pointer, *[size] * 5]
    loaded.run_both.argtypes, loaded.help.argtypes = [pointer, pointer], [pointer, ctypes.c_double]
    loaded.soap.argtypes = [pointer, size, *[ctypes.c_float] * 4, pointer, size]
    loaded.collect.argtypes = [pointer, size, size, pointer]
    for function in (loaded.run, loaded.run_both, loaded.help, loaded.soap, loaded.collect):
        function.restype = None
    return loaded


def _source() -> str:
    cases = []
    for name, expression in PRIMITIVES.items():
        operands = len(set(re.findall(r"\b[abc]\b", expression)))
        cases.append(f"ELEMENTWISE({name.upper()}, {operands}, {int(name in CALLS)}, {expression})")
    heading = f"enum {{ {', '.join(OPCODES).upper()} }};\n#define PRIMITIVES {' '.join(cases)}\n"
    files = "vectors.c", "machine.c", "helper.c", "soap.c"
    return heading + "".join(Path(__file__).with_name(name).read_text() for name in files)


def buffer(tensor: Tensor, every: int = 1) -> list[int]:
    """Describes (steps, rows, columns) float32 values, or (rows, columns) that all steps share."""
    return [tensor.data_ptr(), *(0, *tensor.stride())[-3:], every]


def aligned(*shape: int) -> np.ndarray:
    """Zeros that begin on a cache line, since a vector that straddles two costs twice. Unlike torch, NumPy asks for
    huge pages."""
    whole = np.zeros(math.prod(shape) + LINE // 4, np.float32)
    return whole[-whole.ctypes.data % LINE // 4 :][: math.prod(shape)].reshape(shape)


class Machine:
    def __init__(self, program: Program) -> None:
        loaded = library()
        assert loaded is not None
        self.program, self._run, self._collect, self._tile = program, loaded.run, loaded.collect, loaded.tile()
        layers = program.tables.layers
        self._learning = [layer for layer in layers if layer in program.tables.learning]
        self.parameters = [parameter for layer in self._learning for parameter in (layer.weight, layer.bias)]
        self._widest = self._padded(max((max(layer.weight.shape) for layer in layers), default=0))
        self._spare_tapes, self._sums = list[Tensor](), self._places_of_sums()
        self._callback, self._failures = _CALLBACK(self._call), list[BaseException]()

    def run(self, buffers: Sequence[list[int]], rows: int, steps: int) -> None:
        """The forward pass. Rows do not affect each other, so the number of threads does not change the result."""
        half_tile, layers = self._tile // 2, self._layers()
        if steps >= LONG:  # the copies would cost a shorter loop more than they save
            copies = list(map(self._by_input, self.program.tables.layers))  # C has only their addresses: keep the name
            layers[:, -3] = [copy.ctypes.data for copy in copies]
        parts = available_threads() * math.ceil(rows / SHARE / available_threads())  # as many for each thread
        even = half_tile * math.ceil(rows / half_tile / parts) if steps >= LONG or rows > 2 * SHARE else SHARE
        share = rows if self.program.mixes_rows else even

        def part(first: int) -> None:
            count = min(share, rows - first)
            frame = torch.empty(self._frame(count), dtype=torch.float32)
            self._execute(self.program.forward, buffers, layers, frame, 0, first, count, steps, False)

        firsts = range(0, rows, share)
        threads = min(len(firsts), available_threads()) if steps > 1 else 1
        is_brief = len(firsts) <= 2 <= available_threads() and steps > 1 and not self.program.mixes_rows
        if is_brief and len(halves := self._halves(rows, steps, half_tile)) == 2:
            frames = [torch.empty(self._frame(len(half)), dtype=torch.float32) for half in halves]
            self._in_parts(self.program.forward, buffers, [layers] * 2, frames, halves, steps, is_taped=False)
            return
        # Ctrl-C is raised in the main thread, and would be lost inside a callback.
        if threads == 1 and not self.program.tables.calls:
            list(map(part, firsts))
            return
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(part, firsts))

    def prepared(self, buffers: Sequence[list[int]]) -> Callable[[], None]:
        """One step of one row, with all that `run` works out at each call done now. The networks must stay in place."""
        table, layers = np.array(buffers, np.int64), self._layers()
        frame, scratch = (torch.zeros(size * self._tile) for size in (self.program.registers, 3 * self._widest))
        tables = self.program.forward.ctypes.data, table.ctypes.data, layers.ctypes.data
        given = *tables, self._callback, frame.data_ptr(), 0, scratch.data_ptr(), self._widest, 0, 1, 1, 0
        kinds: Sequence[Any] = self._run.argtypes
        converted = (
            value if isinstance(value, kind) else kind(value) for kind, value in zip(kinds, given, strict=True)
        )
        call = functools.partial(self._run, *converted)
        weights = [tensor.data for layer in self.program.tables.layers for tensor in weight_and_bias(layer)]
        vars(call)["alive"] = self, table, layers, frame, scratch, weights
        return call

    def record(self, buffers: Sequence[list[int]], rows: int, steps: int) -> list[Tensor]:
        """The forward pass, keeping what `unwind` needs."""
        parts, layers = self._halves(rows, steps), self._layers()
        tapes, self._spare_tapes = self._spare_tapes, []  # fresh memory would cost a fault for every page
        sizes = [steps * self._frame(len(part)) for part in parts]
        if len(tapes) != len(parts) or any(len(tape) < size for tape, size in zip(tapes, sizes, strict=True)):
            tapes = [torch.from_numpy(aligned(size)) for size in sizes]
        self._in_parts(self.program.forward, buffers, [layers] * len(parts), tapes, parts, steps)
        return tapes

    def unwind(self, tapes: list[Tensor], buffers: Sequence[list[int]], rows: int, steps: int) -> list[Tensor]:
        """The backward pass. It uses `tapes` up, and gives the gradients of `parameters`."""
        (places, size), tables = self._sums, np.stack([self._layers()] * len(tapes))
        sums = aligned(len(tapes), size)
        for table, own in zip(tables, sums, strict=True):
            table[:, -2:] = np.where(places < 0, 0, own.ctypes.data + own.itemsize * places)
        self._in_parts(self.program.backward, buffers, list(tables), tapes, self._halves(rows, steps), steps)
        self._spare_tapes = tapes
        gradients = [torch.empty_like(parameter) for parameter in self.parameters]
        addresses = np.array([gradient.data_ptr() for gradient in gradients], np.int64)
        self._collect(tables.ctypes.data, *tables.shape[:2], addresses.ctypes.data)
        return gradients

    def _places_of_sums(self) -> tuple[np.ndarray, int]:
        """Where each layer adds up the gradients of its weight and its bias, or -1; and the length of all those."""
        places, size = np.full((len(self.program.tables.layers), 2), -1, np.int64), 0
        for place, layer in zip(places, self.program.tables.layers, strict=True):
            if layer in self._learning:
                place[:] = size, size + layer.out_features * self._padded(layer.in_features)
                size = int(place[1]) + layer.out_features * self._tile
        return places, size

    def _in_parts(
        self,
        code: np.ndarray,
        buffers: Sequence[list[int]],
        layers: Sequence[np.ndarray],
        frames: Sequence[Tensor],
        parts: Sequence[range],
        steps: int,
        is_taped: bool = True,
    ) -> None:
        """One part, or two side by side."""
        is_reverse = code is self.program.backward
        spans = [(is_taped * self._frame(len(part)), part.start, len(part), steps, is_reverse) for part in parts]
        if len(parts) == 1:
            self._execute(code, buffers, layers[0], frames[0], *spans[0])
            return
        table, scratch = np.array(buffers, np.int64), aligned(2, 3 * self._widest * self._tile)
        shared = code.ctypes.data, table.ctypes.data
        jobs = [
            (*shared, own.ctypes.data, frame.data_ptr(), stride, spare.ctypes.data, self._widest, *span, False)
            for own, frame, spare, (stride, *span) in zip(layers, frames, scratch, spans, strict=True)
        ]
        _helper(os.getpid()).run_both(np.array(jobs, np.int64))

    def _halves(self, rows: int, steps: int, unit: int = 0) -> list[range]:
        """They do not depend on the number of threads, so neither does the result."""
        middle = (unit := unit or self._tile) * -(-(rows // 2) // unit)
        is_worth = rows * steps * self.program.length >= WORTH_HALVING and not self.program.tables.calls
        return [range(middle), range(middle, rows)] if is_worth and 0 < middle < rows else [range(rows)]

    def _frame(self, rows: int) -> int:
        return self.program.registers * self._padded(rows)

    def _padded(self, count: int) -> int:
        return -(-count // self._tile) * self._tile

    def _layers(self) -> np.ndarray:
        """Addresses are read at every call, since moving or loading a network may change them."""
        table: list[int] = []
        for layer in self.program.tables.layers:
            table += layer.in_features, layer.out_features, *map(Tensor.data_ptr, weight_and_bias(layer)), 0, 0, 0
        return np.array(table, np.int64).reshape(-1, 7)

    def _by_input(self, layer: nn.Linear) -> np.ndarray:
        """As in `Layer` of machine.c."""
        weight, bias = (tensor.numpy(force=True) for tensor in weight_and_bias(layer))
        copy = aligned(1 + layer.in_features, self._padded(layer.out_features))
        copy[0, : len(bias)], copy[1:, : len(bias)] = bias, weight.T
        return copy

    def _execute(
        self,
        code: np.ndarray,
        buffers: Sequence[list[int]],
        layers: np.ndarray,
        frames: Tensor,
        stride: int,
        *span: int,
    ) -> None:
        table, scratch = np.array(buffers, np.int64), frames.new_zeros(3 * self._widest * self._tile)
        tables = code.ctypes.data, table.ctypes.data, layers.ctypes.data
        self._run(*tables, self._callback, frames.data_ptr(), stride, scratch.data_ptr(), self._widest, *span)
        if self._failures:
            raise self._failures.pop()

    def _call(self, number: int, arguments: ctypes.Array, lanes: int, rows: int) -> None:
        try:
            call = self.program.tables.calls[number]
            sizes = [math.prod(shape) for shape in call.shapes]
            block = np.ctypeslib.as_array(arguments, (sum(sizes) + call.results, lanes))
            given, start = [], 0
            for size, shape in zip(sizes, call.shapes, strict=True):
                given.append(block[start : start + size, :rows].T.reshape(rows, *shape))
                start += size
            block[start:, :rows] = call.function(*given).reshape(rows, -1).T
        except BaseException as error:  # nothing can be raised through C
            self._failures[:] = [error]


class _Helper:
    """The thread of helper.c."""

    def __init__(self) -> None:
        self._desk, self._thread = ctypes.pointer(ctypes.c_void_p()), ThreadPoolExecutor(1)
        self._awake: Future[None] | None = None

    def run_both(self, jobs: np.ndarray) -> None:
        loaded = library()
        assert loaded is not None
        if available_threads() > 1 and (self._awake is None or self._awake.done()):
            self._awake = self._thread.submit(loaded.help, self._desk, PATIENCE)
        loaded.run_both(self._desk, jobs.ctypes.data)


@functools.cache
def _helper(process: int) -> _Helper:
    """A forked process needs its own."""
    return _Helper()


_lent_threads: list[int] = []
cores_are_taken = threading.Event()
"""Set in a process that runs beside others. A second thread would spend their time waiting for its turn."""


def available_threads() -> int:
    return 1 if cores_are_taken.is_set() else max([torch.get_num_threads(), *_lent_threads])


@contextmanager
def lending_threads() -> Iterator[None]:
    """Hold torch and NumPy to one thread, and leave the others to long compiled loops.

    Their threads wait for each other after every operation, and stall when another process takes a core. Ours
    take a share of the rows whenever they are free.
    """
    from threadpoolctl import threadpool_limits  # a loaded controller does without it

    _lent_threads.append(threads := torch.get_num_threads())
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(threads)
        _lent_threads.remove(threads)

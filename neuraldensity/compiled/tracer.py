"""Run torch code on one row, and note what happens to each of its numbers.

Every storage that depends on the row has a shadow of graph nodes. Views therefore need no rules, and writes in place
reach all the views that they would in torch. Gradients are traced by running torch's own backward pass.
"""

import functools
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from neuraldensity.base.torch_internals import (
    DispatchMode,
    decompositions,
    is_mutating,
    storage_address,
    without_function_modes,
    without_modes,
)
from neuraldensity.compiled.graph import Graph, Node, Untraceable
from neuraldensity.compiled.indexing import Entries, is_within, read
from neuraldensity.compiled.operations import ELEMENTWISE, FILLS, MOVES, ON_ARRAYS, mapped, truth
from neuraldensity.compiled.substitutes import SUBSTITUTES

_current = threading.local()
LOGICAL = {"bitwise_not": "logical_not", "bitwise_and": "logical_and", "bitwise_or": "logical_or"}
LOGICAL |= {"bitwise_xor": "ne"}
"""What these operations mean on booleans."""
TO_ARRAYS = {"numpy", "tolist", "__array__", "__dlpack__", "untyped_storage", "data_ptr", "__deepcopy__"}
TO_NUMBERS = {"item", "__bool__", "__float__", "__int__", "__index__", "__complex__"}
FROM_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
NARROW = torch.uint8, torch.int8, torch.int16
"""Their arithmetic wraps around, and float32's does not."""
BRANCH = "a Python branch on a tensor's value, or .item()"


def current() -> "Tracer | None":
    return getattr(_current, "tracer", None)


@contextmanager
def tracing(for_export: bool = False, for_bounds: bool = False, for_machine: bool = False) -> Iterator["Tracer"]:
    """Whatever goes wrong is raised as `Untraceable`, even if the traced code catches it. If the fault is that code's
    own, torch will raise it again."""
    try:
        _current.tracer = tracer = Tracer(for_export, for_bounds, for_machine)
        dice = _other_dice()
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]), _NoEscape(tracer), tracer:
            yield tracer
        if tracer.failure is not None:
            raise tracer.failure
        if _other_dice() != dice:
            raise Untraceable("the random numbers of NumPy or Python")
    except Untraceable:
        raise
    except Exception as error:
        raise Untraceable(f"{type(error).__name__} on a batch of one: {error}") from error
    finally:
        _current.tracer = None


def _other_dice() -> tuple[Any, ...]:
    _, key, *position = np.random.get_state()  # noqa: NPY002
    return np.asarray(key).tobytes(), position, random.getstate()


class _NoEscape(TorchFunctionMode):
    """These ways out of torch are not dispatched, and would turn the traced row into a constant."""

    def __init__(self, tracer: "Tracer") -> None:
        self.tracer = tracer

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if escape := self._escape(getattr(function, "__name__", ""), arguments, options or {}):
            self.tracer.failure = Untraceable(escape)
            raise self.tracer.failure
        if function in SUBSTITUTES and self._holds_the_row([*arguments, *(options or {}).values()]):
            function = SUBSTITUTES[function]
        return function(*arguments, **(options or {}))

    def _escape(self, name: str, arguments: Any, options: dict[str, Any]) -> str | None:
        if (name in TO_ARRAYS or name in TO_NUMBERS) and self._holds_the_row(arguments[0]):
            return BRANCH if name in TO_NUMBERS else "a conversion to NumPy or Python"
        lists = [part for part in (*arguments, *options.values()) if isinstance(part, list | tuple)]
        if name in FROM_LISTS and self._holds_the_row(lists):
            return "a tensor made from a list of tensors, in the place of torch.stack"
        return None

    def _holds_the_row(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self._holds_the_row, value))
        return self.tracer.follows(value)


class Tracer(DispatchMode):
    def __init__(self, for_export: bool, for_bounds: bool, for_machine: bool) -> None:
        super().__init__()
        self.graph, self.for_export, self._for_bounds = Graph(), for_export, for_bounds
        self.for_machine = for_machine
        self.routines: dict[Any, Any] = {}
        """The `shared` functions that an export has met, or the kernels."""
        self.anchor = torch.zeros((), requires_grad=True)
        """Stands for the weights of every network that learns."""
        self.lessons: list[Node] = []
        """The backward passes through those networks."""
        self.failure: Exception | None = None
        """One that the traced code may have caught, and so taken a path that torch does not take."""
        self._shadows: dict[int, np.ndarray] = {}
        self._made: dict[int, Tensor] = {}  # holding them keeps their addresses from being used again

    def follows(self, value: Any) -> bool:
        return isinstance(value, Tensor) and _address(value) in self._shadows

    def read(self, tensor: Tensor) -> np.ndarray:
        if self.follows(tensor):
            return self._shadows[_address(tensor)][_offsets(tensor)].reshape(tuple(tensor.shape))
        with without_modes():
            return mapped(self.graph.number, tensor.detach().double().numpy())

    def write(self, tensor: Tensor, nodes: Any) -> None:
        if tensor.is_floating_point() and tensor.dtype != torch.float32 and not self.for_export:
            raise Untraceable(f"arithmetic in {tensor.dtype}")
        if not tensor.numel():
            return
        if not self.follows(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            shadow = np.empty(size, object)
            if size > tensor.numel():
                with without_modes():
                    whole = tensor.detach().as_strided((size,), (1,), 0)
                shadow = self.read(whole)
            self._shadows[_address(tensor)], self._made[_address(tensor)] = shadow, tensor
        cells = np.asarray(nodes, object)
        cells = cells if cells.shape == tensor.shape else np.broadcast_to(cells, tuple(tensor.shape))
        self._shadows[_address(tensor)][_offsets(tensor)] = list(map(self.graph.number, cells.flat))

    def tensor(self, like: Tensor, nodes: Sequence[Node]) -> Tensor:
        """A new tensor that holds the values of `like`, and stands for `nodes`."""
        with without_modes():
            made = like.detach().clone(memory_format=torch.contiguous_format)
        self.write(made, np.array(nodes, object).reshape(tuple(made.shape)))
        return made

    def flat(self, tensors: Sequence[Tensor]) -> list[Node]:
        return [node for tensor in tensors for node in self.read(tensor).ravel()]

    def split(self, likes: Sequence[Tensor], nodes: Sequence[Node]) -> list[Tensor]:
        """The inverse of `flat`."""
        remaining = iter(nodes)
        return [self.tensor(like, [next(remaining) for _ in range(like.numel())]) for like in likes]

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        try:
            with without_function_modes():  # or every look at a shape would pass through `_NoEscape`
                return self._dispatch(function, arguments, options or {})
        except Exception as error:
            self.failure = self.failure or error
            raise

    def _dispatch(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        name = function.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in function.tags:
            raise Untraceable(f"the random numbers of aten.{name}")
        if function.is_view or torch.Tag.inplace_view in function.tags:
            result = function(*arguments, **options)
            if name == "view" and result.dtype != arguments[0].dtype and self.follows(result):
                raise Untraceable("a view of a number's bits")
            if name == "lift_fresh":
                self._made[_address(result)] = result
            return result
        if is_mutating(function):
            if not name.endswith("_") or (arguments[0].numel() and _address(arguments[0]) not in self._made):
                raise Untraceable(f"aten.{name} on a tensor that outlives the call")
            name = name[:-1]
        if name in FILLS or not any(map(self.follows, _leaves([*arguments, *options.values()]))):
            result = function(*arguments, **options)
            self._made |= {_address(made): made for made in _leaves([result]) if isinstance(made, Tensor)}
            return result
        nodes = self._nodes(function, name, arguments, options)
        if nodes is NotImplemented:
            return self._decomposed(function, arguments, options)
        result = function(*arguments, **options)
        for made, part in zip(result, nodes, strict=True) if isinstance(result, tuple) else [(result, nodes)]:
            if part is not None:
                self.write(made, _as_kind_of(made, part, name, _leaves([*arguments, *options.values()])))
        return result

    def _nodes(self, function: Any, name: str, arguments: Any, options: dict[str, Any]) -> Any:
        if name in ("_local_scalar_dense", "is_nonzero", "equal", "nonzero"):
            raise Untraceable(BRANCH)
        if name == "lerp" and self._for_bounds:  # torch switches ends at a half, for its rounding's sake
            start, end, share = _on_tensors(self.read, arguments)
            return start + (end - start) * share
        if name == "_to_copy":
            return self.read(arguments[0])
        if name in ("index", "index_select", "take") and any(map(self.follows, _leaves(arguments[1:]))):
            table, given = arguments[0], arguments[-1]
            if name == "take":
                with self:
                    return self.read(table.reshape(-1)[given])
            indices = given if name == "index" else [None] * (arguments[1] % table.ndim) + [given]
            return self._indexed(table, indices, wraps=name != "index_select")
        if name in MOVES:
            return self._moved(function, name, arguments, options)
        if name in LOGICAL and arguments[0].dtype == torch.bool and getattr(arguments[-1], "dtype", None) == torch.bool:
            name = LOGICAL[name]
        if name not in ON_ARRAYS and name not in ELEMENTWISE:
            return NotImplemented
        if options.get("dtype") not in (None, torch.float32) and arguments[0].is_floating_point():
            raise Untraceable(f"aten.{name} in {options['dtype']}")
        arrays, options = _on_tensors(self.read, arguments), {k: _on_tensors(self.read, v) for k, v in options.items()}
        try:
            if name in ON_ARRAYS:
                return ON_ARRAYS[name](*arrays, **options)
            operands = [self.graph.number(x) if isinstance(x, int | float) else x for x in arrays]
            return mapped(functools.partial(ELEMENTWISE[name], **options), *operands)
        except TypeError as error:
            raise Untraceable(f"aten.{name} with these options") from error

    def _indexed(self, table: Tensor, indices: Sequence[Tensor | None], wraps: bool) -> np.ndarray:
        """Torch itself says where each result lies if the row's indices are 0, and which of those it takes."""
        if any(index is not None and index.dtype == torch.bool for index in indices):
            raise Untraceable("a mask that depends on the state, in the place of torch.where")
        moving = [axis for axis, index in enumerate(indices) if self.follows(index)]
        with without_modes():
            cells = (
                list(self.read(table).ravel()) if self.follows(table) else Entries.of(table.detach().double().numpy())
            )
            numbers = torch.arange(table.numel()).view(table.shape)
            fixed = [0 * index if at in moving and index is not None else index for at, index in enumerate(indices)]
            places = torch.ops.aten.index(numbers, fixed).numpy().astype(float)
            is_valid = mapped(self.graph.number, 1)
            for axis in moving:
                index, size = indices[axis], table.shape[axis]
                assert index is not None
                sizes = [index.numel() if at == axis else 1 for at in range(table.ndim)]
                probe = (
                    torch.arange(index.numel()).view(sizes).expand(*table.shape[:axis], -1, *table.shape[axis + 1 :])
                )
                own = [
                    torch.arange(index.numel()).view(index.shape) if at == axis else one for at, one in enumerate(fixed)
                ]
                nodes = self.read(index).ravel()[torch.ops.aten.index(probe, own).numpy().ravel()].reshape(places.shape)
                nodes = (
                    mapped(lambda node, size=size: (node < -0.5).where(node + size, node), nodes) if wraps else nodes
                )
                is_valid = mapped(lambda was, node, size=size: was.where(is_within(node, size), 0), is_valid, nodes)
                places = mapped(lambda node, stride, place: node * stride + place, nodes, numbers.stride(axis), places)
        return mapped(lambda place, holds: read(cells, place, holds), places, is_valid)

    def _moved(self, function: Any, name: str, arguments: Any, options: dict[str, Any]) -> np.ndarray:
        if name == "index_put" and any(map(self.follows, arguments[1])):
            raise Untraceable("a write, or a gradient, at an index that depends on the state")
        if name == "constant_pad_nd" and any(arguments[2:]):
            raise Untraceable("padding with a value other than 0")
        known = [self.graph.number(0)]

        def numbered(value: Tensor) -> Tensor:
            known.extend(self.read(value).ravel())
            return torch.arange(len(known) - value.numel(), len(known), dtype=torch.float64).view(value.shape)

        if name == "index_put" and any(arguments[3:]):  # it adds, and may do so more than once at one place
            places = torch.arange(arguments[0].numel()).view(arguments[0].shape)
            places = torch.ops.aten.index(places, arguments[1]).numpy()
            total = self.read(arguments[0]).ravel().copy()
            np.add.at(total, places, np.broadcast_to(self.read(arguments[2]), places.shape))
            return total.reshape(tuple(arguments[0].shape))
        data = {"index_put": (0, 2), "select_scatter": (0, 1), "slice_scatter": (0, 1)}.get(name, (0,))
        moved = function(*(_on_tensors(numbered, x) if at in data else x for at, x in enumerate(arguments)), **options)
        return np.array(known, object)[moved.long().numpy().ravel()].reshape(tuple(moved.shape))

    def _decomposed(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        rule = decompositions().get(function, function.decompose)
        with self:
            result = rule(*arguments, **options)
        if result is NotImplemented:
            raise Untraceable(f"aten.{function.overloadpacket.__name__}")
        return result


def _leaves(values: Sequence[Any]) -> Iterator[Any]:
    """An operation's arguments nest only this deep, and torch's general walk took a third of a trace."""
    for value in values:
        yield from value if isinstance(value, list | tuple) else [value]


def _on_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_on_tensors(function, item) for item in value]
    return function(value) if isinstance(value, Tensor) else value


def _address(tensor: Tensor) -> int:
    with without_function_modes():
        return storage_address(tensor)


def _offsets(tensor: Tensor) -> np.ndarray:
    """Where in its storage each element lies."""
    return _strided(tensor.storage_offset(), tensor.shape, tensor.stride())


@functools.lru_cache(4096)
def _strided(first: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
    offsets = np.array(first)
    for size, stride in zip(shape, strides, strict=True):
        offsets = offsets[..., None] + stride * np.arange(size)
    return offsets.ravel()


def _as_kind_of(result: Tensor, nodes: Any, name: str, arguments: Iterator[Any]) -> Any:
    """Rules compute in float32, whatever the result holds: True + True is True, and a long holds no 2.5."""
    if result.is_floating_point() or name in MOVES and name != "index_put":
        return nodes
    if result.dtype == torch.bool:
        return mapped(lambda node: truth(node) if isinstance(node, Node) else float(node != 0), nodes)
    kinds = {part.dtype if isinstance(part, Tensor) else type(part) for part in arguments}
    if result.dtype in NARROW and not (name == "_to_copy" and torch.bool in kinds):
        raise Untraceable(f"arithmetic in {result.dtype}")
    if name == "pow" or any(kind is float or getattr(kind, "is_floating_point", False) is True for kind in kinds):
        is_index = name in ("argmin", "argmax", "min", "max", "searchsorted", "bucketize")
        return nodes if is_index else mapped(lambda node: node.apply("trunc"), nodes)
    return nodes

"""Run torch code on one row, and note what happens to each of its numbers.

Every storage that depends on the row has a shadow of graph nodes. Views therefore need no rules, and writes in place
reach all the views that they would in torch. Gradients are traced by running torch's own backward pass.
"""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from neuraldensity.compiled.graph import Graph, Node, Untraceable
from neuraldensity.compiled.operations import ELEMENTWISE, FILLS, MOVES, ON_ARRAYS, mapped

_current = threading.local()
LOGICAL = {"bitwise_not": "logical_not", "bitwise_and": "logical_and", "bitwise_or": "logical_or"}
LOGICAL |= {"add": "logical_or", "bitwise_xor": "ne"}
"""What these operations mean on booleans."""


def current() -> "Tracer | None":
    return getattr(_current, "tracer", None)


@contextmanager
def tracing(for_export: bool = False) -> Iterator["Tracer"]:
    _current.tracer = tracer = Tracer(for_export)
    try:
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]), _NoEscape(tracer), tracer:
            yield tracer
    finally:
        _current.tracer = None


class _NoEscape(TorchFunctionMode):
    """These ways out of torch are not dispatched, and would turn the traced row into a constant."""

    def __init__(self, tracer: "Tracer") -> None:
        self.tracer = tracer

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in ("numpy", "tolist", "__array__", "__dlpack__") and self.tracer.follows(arguments[0]):
            raise Untraceable("a conversion to NumPy or Python")
        return function(*arguments, **(options or {}))


class Tracer(TorchDispatchMode):
    def __init__(self, for_export: bool) -> None:
        super().__init__()
        self.graph, self.for_export = Graph(), for_export
        self.routines: dict[Any, Any] = {}
        """The `shared` functions that an export has met."""
        self.anchor = torch.zeros((), requires_grad=True)
        """Stands for the weights of every network that learns."""
        self.lessons: list[Node] = []
        """The backward passes through those networks."""
        self._shadows: dict[int, np.ndarray] = {}
        self._made: dict[int, Tensor] = {}  # holding them keeps their addresses from being used again

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first trace would spend seconds importing it

    def follows(self, value: Any) -> bool:
        return isinstance(value, Tensor) and _address(value) in self._shadows

    def read(self, tensor: Tensor) -> np.ndarray:
        if self.follows(tensor):
            return self._shadows[_address(tensor)][_offsets(tensor)].reshape(tuple(tensor.shape))
        with _untraced():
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
                with _untraced():
                    whole = tensor.detach().as_strided((size,), (1,), 0)
                shadow = self.read(whole)
            self._shadows[_address(tensor)], self._made[_address(tensor)] = shadow, tensor
        cells = np.asarray(nodes, object)
        cells = cells if cells.shape == tensor.shape else np.broadcast_to(cells, tuple(tensor.shape))
        self._shadows[_address(tensor)][_offsets(tensor)] = list(map(self.graph.number, cells.flat))

    def tensor(self, like: Tensor, nodes: Sequence[Node]) -> Tensor:
        """A new tensor that holds the values of `like`, and stands for `nodes`."""
        with _untraced():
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
        with torch._C.DisableTorchFunction():  # or every look at a shape would pass through `_NoEscape`
            return self._dispatch(function, arguments, options or {})

    def _dispatch(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        name = function.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in function.tags:
            raise Untraceable(f"the random numbers of aten.{name}")
        if function.is_view or torch.Tag.inplace_view in function.tags:
            result = function(*arguments, **options)
            if name == "lift_fresh":
                self._made[_address(result)] = result
            return result
        if function._schema.is_mutable:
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
                source = arguments[1] if name == "copy" else arguments[0]
                self.write(made, _converted(part, source.dtype, made.dtype) if name in ("copy", "_to_copy") else part)
        return result

    def _nodes(self, function: Any, name: str, arguments: Any, options: dict[str, Any]) -> Any:
        if name in ("_local_scalar_dense", "is_nonzero", "equal", "nonzero"):
            raise Untraceable("a Python branch on a tensor's value, or .item()")
        if name == "_to_copy":
            return self.read(arguments[0])
        if name in MOVES:
            return self._moved(function, name, arguments, options)
        if name in LOGICAL and arguments[0].dtype == torch.bool and getattr(arguments[-1], "dtype", None) == torch.bool:
            name = LOGICAL[name]
        if name not in ON_ARRAYS and name not in ELEMENTWISE:
            return NotImplemented
        arrays, options = _on_tensors(self.read, arguments), {k: _on_tensors(self.read, v) for k, v in options.items()}
        try:
            if name in ON_ARRAYS:
                return ON_ARRAYS[name](*arrays, **options)
            operands = [self.graph.number(x) if isinstance(x, int | float) else x for x in arrays]
            return mapped(functools.partial(ELEMENTWISE[name], **options), *operands)
        except TypeError as error:
            raise Untraceable(f"aten.{name} with these options") from error

    def _moved(self, function: Any, name: str, arguments: Any, options: dict[str, Any]) -> np.ndarray:
        if name.startswith("index") and any(map(self.follows, _leaves([arguments[2 if "select" in name else 1]]))):
            raise Untraceable(f"aten.{name} with an index that depends on the state")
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
        rule = _decompositions().get(function, function.decompose)
        with self:
            result = rule(*arguments, **options)
        if result is NotImplemented:
            raise Untraceable(f"aten.{function.overloadpacket.__name__}")
        return result


@functools.cache
def _decompositions() -> dict[Any, Callable[..., Any]]:
    from torch._decomp import _core_aten_decompositions_post_autograd, get_decompositions

    aten = torch.ops.aten
    return _core_aten_decompositions_post_autograd() | get_decompositions([aten._softmax, aten._log_softmax, aten.elu])


@contextmanager
def _untraced() -> Iterator[None]:
    with (
        _disable_current_modes() if torch._C._len_torch_dispatch_stack() else nullcontext(),
        torch._C.DisableTorchFunction(),
    ):
        yield


def _leaves(values: Sequence[Any]) -> Iterator[Any]:
    """An operation's arguments nest only this deep, and torch's general walk took a third of a trace."""
    for value in values:
        yield from value if isinstance(value, list | tuple) else [value]


def _on_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_on_tensors(function, item) for item in value]
    return function(value) if isinstance(value, Tensor) else value


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _offsets(tensor: Tensor) -> np.ndarray:
    """Where in its storage each element lies."""
    return _strided(tensor.storage_offset(), tensor.shape, tensor.stride())


@functools.lru_cache(4096)
def _strided(first: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
    offsets = np.array(first)
    for size, stride in zip(shape, strides, strict=True):
        offsets = offsets[..., None] + stride * np.arange(size)
    return offsets.ravel()


def _converted(nodes: np.ndarray, source: torch.dtype, target: torch.dtype) -> np.ndarray:
    if source in (target, torch.bool) or target.is_floating_point:
        return nodes
    return mapped(lambda node: node.where(1, 0) if target == torch.bool else node.apply("trunc"), nodes)

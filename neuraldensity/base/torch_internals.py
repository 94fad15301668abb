"""Every private name of torch that the package uses.

None is looked up on import, but for those that have a stand-in. The others raise when they are called, and each caller
then does without: a step that cannot be traced runs in torch.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

try:
    from torch.utils._python_dispatch import TorchDispatchMode
except ImportError:
    TorchDispatchMode = object  # type: ignore[assignment,misc]  # which cannot be entered

fused_layer = getattr(torch.ops.mkldnn, "_linear_pointwise", None) if torch.backends.mkldnn.is_available() else None
"""oneDNN's linear layer and activation in one, if this torch has it."""


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first trace would spend seconds importing it


def without_function_modes() -> AbstractContextManager[Any]:
    return torch._C.DisableTorchFunction()


def without_subclasses() -> AbstractContextManager[Any]:
    return torch._C.DisableTorchFunctionSubclass()


@contextmanager
def without_modes() -> Iterator[None]:
    is_dispatching = torch._C._len_torch_dispatch_stack()
    with (
        torch.utils._python_dispatch._disable_current_modes() if is_dispatching else nullcontext(),
        without_function_modes(),
    ):
        yield


def is_mutating(operator: Any) -> bool:
    return operator._schema.is_mutable


def storage_address(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


@functools.cache
def decompositions() -> dict[Any, Callable[..., Any]]:
    from torch._decomp import _core_aten_decompositions_post_autograd, get_decompositions

    aten = torch.ops.aten
    return _core_aten_decompositions_post_autograd() | get_decompositions([aten._softmax, aten._log_softmax, aten.elu])


def weight_and_bias(layer: nn.Linear) -> tuple[Tensor, Tensor]:
    """Lookups through the module would double the time of a single decision."""
    try:
        held = vars(layer)["_parameters"]
        return held["weight"], held["bias"]
    except KeyError:
        return layer.weight, layer.bias


def flattened(nest: Any) -> tuple[list[Any], Any]:
    return torch.utils._pytree.tree_flatten(nest)


def unflattened(leaves: list[Any], form: Any) -> Any:
    return torch.utils._pytree.tree_unflatten(leaves, form)


def on_leaves(function: Callable[[Any], Any], nest: Any) -> Any:
    return torch.utils._pytree.tree_map(function, nest)

"""Everything here runs in float32. This keeps it so, whatever the caller's torch and the problem's constants say."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.torch_internals import on_leaves, without_subclasses

OPERATORS = ("add", "sub", "mul", "truediv", "matmul", "pow")


@contextmanager
def in_float32() -> Iterator[None]:
    """Without a caller's autocast, default dtype or inference mode."""
    default = torch.get_default_dtype()
    if default == torch.float32 and not (torch.is_autocast_enabled("cpu") or torch.is_inference_mode_enabled()):
        yield  # the usual case, and a single decision has few microseconds to spare
        return
    torch.set_default_dtype(torch.float32)
    try:
        with torch.autocast("cpu", enabled=False), torch.inference_mode(False):
            yield
    finally:
        torch.set_default_dtype(default)


def _single(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.tensor(value, dtype=torch.float32 if value.dtype.kind == "f" else None)
    return value.float() if isinstance(value, Tensor) and value.dtype == torch.float64 else value


class _Rounding(Tensor):
    """A tensor that rounds the float64 and NumPy constants that it meets. What is made of it does so too."""

    __array_ufunc__ = None  # NumPy then leaves `array @ tensor` to us

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with without_subclasses():
            args, kwargs = on_leaves(_single, (args, kwargs or {}))
            result = function(*args, **kwargs)
            return on_leaves(lambda part: part if any(part is given for given in args) else _as(cls, part), result)


def _as(kind: type[Tensor], value: Any) -> Any:
    """In place, since the exporters cannot trace what `as_subclass` makes."""
    if isinstance(value, Tensor):
        value.__class__ = kind
    return value


def _rounding_operator(name: str) -> Callable[[Tensor, Any], Any]:
    return lambda tensor, other: getattr(Tensor, name)(tensor, _single(other))


for _name in (f"__{side}{operator}__" for operator in OPERATORS for side in ("", "r")):
    setattr(_Rounding, _name, _rounding_operator(_name))


def _rounded(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    result = function(*(_as(_Rounding, argument.clone()) for argument in arguments))
    return _as(Tensor, result.float()) if isinstance(result, Tensor) else result


def in_form_of(model: Callable[..., Tensor], function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`function`, made to round its constants if `accepting_constants` did that for `model`."""
    return functools.partial(_rounded, function) if getattr(model, "func", None) is _rounded else function


def accepting_constants(function: Callable[..., Tensor], *probes: Tensor) -> Callable[..., Tensor]:
    """`function`, or where float64 or NumPy constants get in its way, a slower form that rounds them. Any other fault
    is left for the check before training to name."""
    for form in (function, functools.partial(_rounded, function)):
        try:
            with torch.enable_grad():
                result = form(*(probe.clone().requires_grad_().clone() for probe in probes))
            if isinstance(result, Tensor) and result.dtype == torch.float32:
                return form
        except Exception:
            continue
    return function

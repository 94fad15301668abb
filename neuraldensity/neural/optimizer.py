"""SOAP, with a compiled step."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from pytorch_optimizer import SOAP
from torch import Tensor

from neuraldensity.compiled.machine import aligned, library
from neuraldensity.compiled.stepper import unavailable


class SmallLayerSOAP(SOAP):
    """The library's update and state, for matrices and biases. At this size its own step takes as long as the
    gradients do. It is still taken where soap.c cannot serve."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        (group,) = self.param_groups
        learners = [parameter for parameter in group["params"] if parameter.grad is not None]
        # A first step only sets up the state.
        arrays = [self._arrays(parameter) for parameter in learners if self.state[parameter]]
        if unavailable() or not 0 < len(arrays) == len(learners) or not all(map(_suit_the_machine, arrays)):
            super().step()
            return loss
        step, (fast, slow) = group["step"], group["betas"]
        group["step"] += 1
        _compiled_step(arrays, group["lr"] * math.sqrt(1 - slow**step) / (1 - fast**step), fast, slow, group["eps"])
        if step % group["precondition_frequency"] == 0:
            for state in (self.state[parameter] for parameter in learners if parameter.ndim > 1):
                state["Q"] = self.get_orthogonal_matrix_qr(state)
        return loss

    def _arrays(self, parameter: Tensor) -> list[Any]:
        """In the order of `Learner` in soap.c."""
        state = self.state[parameter]
        arrays = [parameter, parameter.grad, state["exp_avg"], state["exp_avg_sq"]]
        if parameter.ndim == 1:
            return arrays
        state["Q"] = [basis.contiguous() for basis in state["Q"]]
        return arrays + state["GG"] + state["Q"]


def _suit_the_machine(arrays: list[Tensor]) -> bool:
    return all(array.is_cpu and array.dtype == torch.float32 and array.is_contiguous() for array in arrays)


def _compiled_step(learners: list[list[Tensor]], *numbers: float) -> None:
    loaded = library()
    assert loaded is not None
    table = np.array(
        [[*(1, *arrays[0].shape)[-2:], *map(Tensor.data_ptr, arrays), 0, 0, 0, 0][:10] for arrays in learners], np.int64
    )
    widest = loaded.tile() * math.ceil(table[:, :2].max() / loaded.tile())
    scratch = aligned(4 * widest**2)
    loaded.soap(table.ctypes.data, len(table), *numbers, scratch.ctypes.data, widest)


def optimizer_for(parameters: Iterable[torch.nn.Parameter]) -> SmallLayerSOAP:
    return SmallLayerSOAP(list(parameters), betas=(0.9, 0.99), weight_decay=0, precondition_frequency=20)

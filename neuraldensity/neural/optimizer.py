"""SOAP, with a step written for small layers."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from pytorch_optimizer import SOAP


class SmallLayerSOAP(SOAP):
    """The library's update and state, for matrices and biases. Its general tensor contractions cost several times
    their arithmetic at this size, and as much as the gradients themselves."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        (group,) = self.param_groups
        if not group.get("step"):
            return super().step(closure)  # it only sets up the preconditioners
        with torch.enable_grad():
            loss = closure() if closure else None
        self.init_group(group)
        step, (fast, slow) = group["step"], group["betas"]
        group["step"] += 1
        size = group["lr"] * math.sqrt(1 - slow**step) / (1 - fast**step)
        for parameter in group["params"]:
            if (gradient := parameter.grad) is None:
                continue
            state = self.state[parameter]
            mean, square = state["exp_avg"].lerp_(gradient, 1 - fast), state["exp_avg_sq"]
            if gradient.ndim == 1:
                parameter.addcdiv_(
                    mean, square.lerp_(gradient * gradient, 1 - slow).sqrt().add_(group["eps"]), value=-size
                )
                continue
            (left, right), (rows, columns) = state["Q"], state["GG"]
            back, transposed = left.T, gradient.T
            turned = back.mm(gradient).mm(right)
            spread = square.lerp_(turned.mul_(turned), 1 - slow).sqrt().add_(group["eps"])
            parameter.addmm_(left.mm(back.mm(mean).mm(right).div_(spread)), right.T, alpha=-size)
            rows.addmm_(gradient, transposed, beta=slow, alpha=1 - slow)
            columns.addmm_(transposed, gradient, beta=slow, alpha=1 - slow)
            if step % group["precondition_frequency"] == 0:
                state["Q"] = self.get_orthogonal_matrix_qr(state)
        return loss


def optimizer_for(parameters: Iterable[torch.nn.Parameter]) -> SmallLayerSOAP:
    return SmallLayerSOAP(list(parameters), betas=(0.9, 0.99), weight_decay=0, precondition_frequency=20)

"""Whether somebody else's function means the same compiled as in torch."""

from collections.abc import Callable

import torch
from torch import Tensor

from neuraldensity.compiled.loop import Loop

TOLERANCE = 1e-3
"""Of the value, and of its column's usual size."""
STRAY_SHARE = 0.005
"""Rounding decides on which side of a jump a row falls, so a few may differ."""


def obstacle(function: Callable[..., Tensor], *batches: Tensor) -> str | None:
    """Why `function` must stay in torch, judged by its values and gradients on `batches`. None if it need not."""
    loop = Loop(lambda *rows: [function(*rows)])
    ours = _with_gradients(lambda *rows: loop.once(*rows)[0], batches)
    if loop.obstacle is not None:
        return loop.obstacle
    theirs = _with_gradients(function, batches)
    slack = TOLERANCE * (theirs.abs() + theirs.nan_to_num(0, 0, 0).abs().mean(0))
    agrees = ((ours - theirs).abs() <= slack) | (ours == theirs) | (ours.isnan() & theirs.isnan())
    return None if agrees.all(-1).float().mean() >= 1 - STRAY_SHARE else "a result that changes when it is compiled"


def _with_gradients(function: Callable[..., Tensor], batches: tuple[Tensor, ...]) -> Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        arguments = [batch.clone().requires_grad_() for batch in batches]
        values = function(*arguments).reshape(len(batches[0]), -1)
        total = (values * torch.arange(1, 1 + values.shape[1]).sqrt()).sum() + sum(0 * part.sum() for part in arguments)
        return torch.cat([values.detach(), *torch.autograd.grad(total, arguments)], -1)

"""Functions whose own kernels a trace cannot look into, restated in plain operations, gradients and all."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from neuraldensity.compiled.graph import Untraceable


def _batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    if training or running_mean is None or running_var is None:
        raise Untraceable("a BatchNorm that is not in eval mode")
    scale = (running_var + eps).rsqrt() * (1 if weight is None else weight.detach())
    shift = (0 if bias is None else bias.detach()) - running_mean * scale
    return (input.movedim(1, -1) * scale + shift).movedim(-1, 1)


def _layer_norm(
    input: Tensor, normalized_shape: Any, weight: Tensor | None = None, bias: Tensor | None = None, eps: float = 1e-5
) -> Tensor:
    axes = list(range(-len(normalized_shape), 0))
    centred = input - input.mean(axes, keepdim=True)
    scaled = centred * (centred.square().mean(axes, keepdim=True) + eps).rsqrt()
    return scaled * (1 if weight is None else weight.detach()) + (0 if bias is None else bias.detach())


def _gelu(input: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "none":
        return 0.5 * input * (1 + (input * 0.5**0.5).erf())
    return 0.5 * input * (1 + ((2 / torch.pi) ** 0.5 * (input + 0.044715 * input**3)).tanh())


def _grid_sample(
    input: Tensor, grid: Tensor, mode: str = "bilinear", padding_mode: str = "zeros", align_corners: Any = None
) -> Tensor:
    if input.ndim != 4 or mode == "bicubic" or padding_mode == "reflection":
        raise Untraceable("grid_sample in three dimensions, bicubic or with reflection")
    image = functional.pad(input, (1, 1, 1, 1), "constant" if padding_mode == "zeros" else "replicate").movedim(1, -1)
    cells, shares = [], []
    for place, size in zip(grid.unbind(-1), (input.shape[3], input.shape[2]), strict=True):
        place = (place + 1) * ((size - 1) / 2) if align_corners else ((place + 1) * size - 1) / 2
        place = (place.round() if mode == "nearest" else place).clamp(-1, size)
        cell = place.detach().floor().clamp(max=size - 1)
        cells.append(cell.long() + 1)
        shares.append((place - cell)[..., None])
    which, (column, row), (across, up) = torch.arange(len(input))[:, None, None], cells, shares
    low, high = (torch.lerp(image[which, at, column], image[which, at, column + 1], across) for at in (row, row + 1))
    return torch.lerp(low, high, up).movedim(-1, 1)


SUBSTITUTES: dict[Any, Callable[..., Tensor]] = {
    functional.batch_norm: _batch_norm,
    functional.layer_norm: _layer_norm,
    functional.gelu: _gelu,
    functional.grid_sample: _grid_sample,
}

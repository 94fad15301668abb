"""The building blocks of the networks."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from neuraldensity.base.torch_internals import fused_layer, weight_and_bias
from neuraldensity.compiled.special import is_tracing, traced_network
from neuraldensity.definition.sets import InputSet

FUSED_BATCH, CACHED_ROWS = 512, 2048
"""A larger batch is taken in parts, whose activations stay in the cache."""


class MLP(nn.Module):
    """A SiLU network that starts as the zero function."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        sizes = [inputs, *[width] * depth, outputs]
        self.layers = nn.ModuleList(layers := [nn.Linear(*pair) for pair in itertools.pairwise(sizes)])
        for layer in layers[:-1]:
            nn.init.normal_(layer.weight, std=(2 / layer.in_features) ** 0.5)
        self._layers = tuple(layers)
        self.reset_output()

    def reset_output(self) -> None:
        for parameter in self._layers[-1].parameters():
            nn.init.zeros_(parameter)

    @property
    def is_zero(self) -> bool:
        return not any(parameter.any() for parameter in self._layers[-1].parameters())

    @property
    def is_learning(self) -> bool:
        return self._layers[-1].weight.requires_grad

    def flattened(self) -> np.ndarray:
        """As the C in proof/ reads it: each layer's transposed matrix, and then its bias."""
        return torch.cat([part.flatten() for layer in self._layers for part in (layer.weight.T, layer.bias)]).numpy(
            force=True
        )

    def forward(self, features: Tensor) -> Tensor:
        if is_tracing():
            return traced_network(self._layers, features)
        *hidden, last = map(weight_and_bias, self._layers)
        if fused_layer is not None and _suits_fusion(features):
            if len(features) > 2 * CACHED_ROWS:
                return torch.cat([MLP.forward(self, part) for part in features.split(CACHED_ROWS)])
            for weight, bias in hidden:
                features = fused_layer(features, weight, bias, "swish", [], "")
        else:
            for weight, bias in hidden:
                features = silu(linear(features, weight, bias))
        return linear(features, *last)


def _suits_fusion(features: Tensor) -> bool:
    """oneDNN's fused layer is twice as fast on large batches, but has no gradient and cannot be exported."""
    if torch.is_grad_enabled() or torch.compiler.is_compiling():
        return False
    return features.shape[0] >= FUSED_BATCH and features.is_cpu and features.dtype == torch.float32


class _Clip(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, raw: Tensor, inputs: InputSet, overshoot: float) -> Tensor:
        shrunk = torch.lerp(raw, inputs.center.like(raw), overshoot / (1 + overshoot)) if overshoot else raw
        context.excess, context.inputs = shrunk - inputs.project(shrunk), inputs
        return inputs.project(raw)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.inputs.inward(gradient, context.excess), None, None


def clip(raw: Tensor, inputs: InputSet, recoverable: bool, overshoot: float = 0.0) -> Tensor:
    """Project onto `inputs`. If `recoverable`, gradients that point back inside pass, so saturation is not for ever.

    With those alone, noise wears a saturated output down until it dips inside. So the others pass too, until it lies
    `overshoot` half-widths beyond the limit.
    """
    return _Clip.apply(raw, inputs, overshoot) if recoverable and raw.requires_grad else inputs.project(raw)

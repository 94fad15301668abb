"""Inputs that take one of a few values."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.definition.sets import Box

MOST_COMBINATIONS = 32
"""Each costs one more call of the dynamics."""
ROUNDING = 1e-4
"""Of the gap between two values. A point that near one of them is that one."""


class Hull(Box):
    """The box around a `Choice`, in which solvers work. A point between two values stands for switching."""

    values: list[list[float]]
    """In rising order. A continuous axis has none."""

    def snap(self, points: Tensor, toward: Tensor | None = None) -> Tensor:
        axes = list(points.unbind(-1))
        for at, values in enumerate(self.values):
            if not values:
                continue
            side = 0 if toward is None else (toward[..., at] - axes[at]).sign() * (0.5 - ROUNDING)
            point, axes[at] = axes[at], 0 * axes[at].detach() + values[0]
            for low, high in itertools.pairwise(values):
                axes[at] = torch.where((point - low) / (high - low) + side > 0.5, high, axes[at])
        return torch.stack(axes, -1)

    def mixed(self, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        options = []
        for axis, values in zip(points.unbind(-1), self.values, strict=True):
            ramps = [((axis - low) / (high - low)).clamp(0, 1) for low, high in itertools.pairwise(values)]
            steps: list[Any] = [1, *ramps, 0]
            shares = [before - after for before, after in itertools.pairwise(steps)]
            members = [torch.full_like(axis, value) for value in values] or [axis]
            options.append(list(zip(members, shares, strict=True)))
        total: Tensor | float = 0.0
        for combination in itertools.product(*options):
            found = function(torch.stack([member for member, _ in combination], -1))
            share: Any = math.prod(share for _, share in combination)
            total = total + found * (share[:, None] if found.ndim == 2 else share)
        assert isinstance(total, Tensor)
        return total


class Choice(Hull):
    """Controls that are a finite choice. Each argument is one input: its values, or a `Box` if it is continuous."""

    def __init__(
        self, *inputs: ArrayLike | Box, names: Sequence[str] | str = (), unit: Sequence[str] | str = ""
    ) -> None:
        self.values = [[] if isinstance(given, Box) else _values_of(given) for given in inputs]
        if not any(self.values) or any(isinstance(given, Box) and given.size != 1 for given in inputs):
            raise InputError("Choice takes a list of values for each input, as in Choice([0, 1]), or Box(low, high).")
        if (count := math.prod(len(values) or 1 for values in self.values)) > MOST_COMBINATIONS:
            raise InputError(
                f"This Choice has {count} combinations, and at most {MOST_COMBINATIONS} are taken. Make the input with "
                "the most values a Box, and round it yourself."
            )
        ends = [
            (given.low.exact.item(), given.high.exact.item()) if isinstance(given, Box) else (values[0], values[-1])
            for given, values in zip(inputs, self.values, strict=True)
        ]
        super().__init__(*np.transpose(ends), names=names, unit=unit)

    def project(self, points: Tensor) -> Tensor:
        return self.snap(super().project(points))

    @property
    def hull(self) -> Hull:
        vars(hull := Hull.__new__(Hull)).update(vars(self))
        return hull


def _values_of(given: ArrayLike) -> list[float]:
    try:
        values = np.unique(np.array(given, dtype=float)) if np.ndim(given) == 1 else np.zeros(0)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) < 2 or not np.isfinite(values).all():
        raise InputError(f"Choice was given {given!r} for an input. Give a list of two or more finite numbers.")
    return values.tolist()

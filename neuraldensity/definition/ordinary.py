"""Everyday disturbances, under which a problem may have its cost priced."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.definition.sets import Constant


class RandomProcess:
    """A stationary Gaussian (Ornstein-Uhlenbeck) disturbance; `spread` is its standard deviation on each axis."""

    def __init__(self, spread: ArrayLike, correlation_time: float, mean: ArrayLike = 0.0) -> None:
        self.spread, self.mean, self.correlation_time = Constant(spread), Constant(mean), correlation_time
        self.size = len(self.spread.exact)
        if not (correlation_time > 0 and (self.spread.exact >= 0).all() and len(self.mean.exact) in (1, self.size)):
            raise InputError("RandomProcess needs correlation_time > 0, and a spread >= 0 and a mean for each axis.")

    def outline(self) -> list[Tensor | float]:
        return [self.mean.exact, self.spread.exact, float(self.correlation_time)]

    def sample(self, count: int, steps: int, step: float) -> Tensor:
        """(steps, count, size) values, `step` apart."""
        memory = math.exp(-step / self.correlation_time)
        values = torch.randn(steps, count, self.size)
        for index in range(1, steps):
            values[index] = memory * values[index - 1] + math.sqrt(1 - memory**2) * values[index]
        return self.mean.like(values) + self.spread.like(values) * values


class Recordings:
    """Recorded disturbance values, (samples,) or (samples, axes), `period` apart. Replayed in a loop from anywhere."""

    def __init__(self, values: ArrayLike, period: float) -> None:
        array = np.asarray(values, dtype=np.float32)
        if array.ndim not in (1, 2) or not array.size or not np.isfinite(array).all() or not period > 0:
            raise InputError("Recordings needs finite values of shape (samples,) or (samples, axes), and period > 0.")
        self.values, self.period = torch.as_tensor(array.reshape(len(array), -1)), period
        self.size = self.values.shape[1]

    def outline(self) -> list[Tensor | float]:
        values = self.values.double()
        return [values.abs().mean(0), values.square().mean(0), float(self.period), float(len(values))]

    def sample(self, count: int, steps: int, step: float) -> Tensor:
        """(steps, count, size) values, `step` apart."""
        position = torch.rand(count) * len(self.values) + torch.arange(steps)[:, None] * (step / self.period)
        return self.values[position.long() % len(self.values)]

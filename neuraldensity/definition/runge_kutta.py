"""One step of an explicit Runge-Kutta method."""

from collections.abc import Callable

import torch
from torch import Tensor

Rate = Callable[[Tensor], Tensor]


def _moved(state: Tensor, rate: Tensor, duration: float | Tensor) -> Tensor:
    return torch.addcmul(state, rate, duration) if isinstance(duration, Tensor) else state.add(rate, alpha=duration)


def stage_rates(rate: Rate, state: Tensor, duration: float | Tensor, order: int = 4) -> list[Tensor]:
    rates = [rate(state)]
    for share in (0.5, 0.5, 1)[: order - 1]:
        rates.append(rate(_moved(state, rates[-1], share * duration)))
    return rates


def combined(state: Tensor, rates: list[Tensor], duration: float | Tensor) -> Tensor:
    if len(rates) == 2:
        return _moved(state, rates[1], duration)
    return _moved(state, torch.add(rates[0] + rates[3], rates[1] + rates[2], alpha=2), duration / 6)


def runge_kutta(rate: Rate, state: Tensor, duration: float | Tensor, order: int = 4) -> Tensor:
    """The classical method (order 4) or the midpoint method (order 2)."""
    return combined(state, stage_rates(rate, state, duration, order), duration)

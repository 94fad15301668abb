"""Starts for a comparison where the legacy controller seldom needs help.

An even sample then holds one costly start or none, and that start decides which controller looks cheaper.
"""

import torch
from torch import Tensor

from neuraldensity.evidence.stress import screening_period
from neuraldensity.models.model import Model
from neuraldensity.simulation import flow, signals

SELDOM, RAREST = 0.1, 0.005
"""Shares of the supply from which the legacy controller is unsafe. Rarer starts would take too long to find."""


def stratified_starts(model: Model, count: int, unsafe_share: float, duration: float) -> tuple[Tensor, Tensor]:
    """Every other start is among those of a larger sample from which the legacy controller fares worst, about half of
    them unsafe. The weights make a mean over the starts an unbiased one over the supply."""
    system, period = model.system, screening_period(model.system)
    offered, _ = system.supply.spread(round(count / (4 * max(unsafe_share, RAREST))))
    signal = signals.priced(system, offered, model.disturbance, round(duration / period), period)
    runs = flow.simulate(system, system.legacy, signal, offered, duration, period=period, anticipate=True)
    tight, others = runs.least_clearance.nan_to_num(-torch.inf).argsort().tensor_split([(count + 1) // 2])
    starts, weights = offered[:count].clone(), torch.full((count,), 1 / len(offered))
    starts[::2], starts[1::2] = offered[tight], offered[others.sort().values[: count // 2]]
    weights[1::2] *= len(others) / (count // 2)
    return starts, weights

"""The starts from which planners are judged."""

import numpy as np
import torch

from neuraldensity.proof.native import ACCEPTED, ENDLESS
from neuraldensity.proof.safeguard import Safeguard

TELLING = 0.1
"""Margins count up to this many clearance scales."""
PRICE_OF_A_FLOW = 1e-4


class Trial:
    """More starts accepted is better, then wider margins, and then less work."""

    def __init__(self, scale: np.ndarray, starts: torch.Tensor, supplied: torch.Tensor) -> None:
        self.starts, self._supplied, self.scale = starts.numpy(), supplied, scale

    def share(self, safeguard: Safeguard) -> float:
        return float((safeguard.judge(self.starts).verdict == ACCEPTED).mean())

    def supply_share(self, safeguard: Safeguard) -> float:
        return float((safeguard.judge(self._supplied).verdict == ACCEPTED).mean())

    def score(self, safeguard: Safeguard, every: int = 1) -> float:
        judged = safeguard.judge(self.starts[::every])
        margin = np.nan_to_num((judged.margins / self.scale).min(-1) / TELLING, nan=-9).clip(-9, 1)
        scores = np.where(
            judged.verdict == ACCEPTED, 1 + 0.5 * np.sqrt(margin.clip(0)), 0.7 * np.exp(margin.clip(max=0))
        )
        return float(np.where(judged.verdict == ENDLESS, 0, scores).mean() - PRICE_OF_A_FLOW * judged.flows.mean())

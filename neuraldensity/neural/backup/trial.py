"""The starts from which planners are judged."""

import numpy as np
import torch

from neuraldensity.proof.native import ACCEPTED, ENDLESS
from neuraldensity.proof.safeguard import Safeguard

TELLING = 0.1
"""Margins count up to this many clearance scales."""
PRICE_OF_A_FLOW = 1e-4
BEST_REFUSED = 0.7
"""The score of a start that is just refused. One that is just accepted has 1."""
HEATS, LEAST_GAIN = 4, 1e-3
"""A challenger is judged in so many parts, while it is within a standard error of gaining that much."""


class Trial:
    """More starts accepted is better, then wider margins, and then less work."""

    def __init__(self, scale: np.ndarray, starts: torch.Tensor, supplied: torch.Tensor) -> None:
        self.starts, self._supplied, self.scale = starts.numpy(), supplied, scale
        self._supply_shares = dict[Safeguard, float]()

    def share(self, safeguard: Safeguard) -> float:
        return float((safeguard.judge(self.starts).verdict == ACCEPTED).mean())

    def supply_share(self, safeguard: Safeguard) -> float:
        if safeguard not in self._supply_shares:
            self._supply_shares[safeguard] = float((safeguard.judge(self._supplied).verdict == ACCEPTED).mean())
        return self._supply_shares[safeguard]

    def merit(self, safeguard: Safeguard) -> float:
        """Of a finished one. The trial has only the supply's tightest starts, and a plan may fail from others."""
        return self.score(safeguard) + self.supply_share(safeguard)

    def score(self, safeguard: Safeguard, every: int = 1) -> float:
        return float(self.scores(safeguard, every).mean())

    def scores(self, safeguard: Safeguard, every: int = 1) -> np.ndarray:
        return self._scores(safeguard, self.starts[::every])

    def improvement(self, safeguard: Safeguard, to_beat: np.ndarray, every: int = 1) -> np.ndarray | None:
        """Its `scores`, if their mean is higher. Most challengers lose, and a few starts are enough to show it. Those
        that were refused so far are always judged, since a gain may lie in one of them alone."""
        starts, found = self.starts[::every], to_beat.copy()
        refused, others = np.flatnonzero(to_beat <= BEST_REFUSED), np.flatnonzero(to_beat > BEST_REFUSED)
        for heat in range(HEATS):
            rows = np.r_[refused[: 0 if heat else None], others[heat::HEATS]]
            found[rows] = self._scores(safeguard, starts[rows])
            gains, seen = found - to_beat, others[np.arange(len(others)) % HEATS <= heat]
            hope, unseen = gains.sum(), len(others) - len(seen)
            if unseen:
                hope += unseen * gains[seen].mean() + gains[seen].std() * np.sqrt(unseen * len(others) / len(seen))
            if hope <= LEAST_GAIN * len(starts):
                return None
        return found

    def _scores(self, safeguard: Safeguard, starts: np.ndarray) -> np.ndarray:
        judged = safeguard.judge(starts)
        margin = np.nan_to_num((judged.margins / self.scale).min(-1) / TELLING, nan=-9).clip(-9, 1)
        scores = np.where(
            judged.verdict == ACCEPTED, 1 + 0.5 * np.sqrt(margin.clip(0)), BEST_REFUSED * np.exp(margin.clip(max=0))
        )
        return np.where(judged.verdict == ENDLESS, 0, scores) - PRICE_OF_A_FLOW * judged.flows

"""The proof that under one input a plant's speeds fade, and of how far it can still go.

Such a plant never quite stops, so no box returns into itself. The box of its speeds is shrunk by a fixed share at a
time. The dynamics point inward throughout each shell, which bounds the time that is spent in it, and so the way that is
made meanwhile. What can be left at the end is counted for `EVER`.
"""

import numpy as np

from neuraldensity.proof.native import Checker, floats
from neuraldensity.proof.program import rounded_outward

SHRINK, SHELLS = 0.8, 220
EVER = 1e15
"""In periods. At a million a second they last for thirty years."""


def travel(checker: Checker, held: np.ndarray, entry: np.ndarray) -> np.ndarray | None:
    """Rows as in `fading` of checker.c, for a start within `entry` of 0. That is infinite for the axes that may be
    anywhere. None unless it is proved."""
    plant, entry, commands = checker.plant.values, floats(entry), floats(np.c_[held, held])
    fades, stops = np.isfinite(entry), np.c_[plant["floor"], plant["ceiling"]]
    if not (entry > 0).all() or not ((stops[fades, 0] <= 0) & (stops[fades, 1] >= 0)).all():
        return None
    anywhere = np.where(plant["turn"][:, None] > 0, plant["turn"][:, None] * [-1, 1], stops)
    way, outer = np.zeros(len(entry)), entry
    for shell in range(SHELLS + 1):
        inner = floats(SHRINK * outer)
        box = np.where(fades[:, None], np.c_[-outer, outer].clip(stops[:, :1], stops[:, 1:]), anywhere)
        times = [
            _time_in(checker, box, commands, at, side * inner[at])
            for at in np.flatnonzero(fades).tolist()
            for side in (-1, 1)
        ]
        if not np.isfinite(times).all():
            return None
        time = EVER * plant["period"] if shell == SHELLS else max(times, default=np.inf)
        with np.errstate(invalid="ignore"):
            way += time * abs(checker.rates(box, commands)).max(-1).astype(float)
        outer = inner
    way = np.where(fades | (plant["matters"] == 0), 0, way)
    return np.c_[entry, rounded_outward(0, 1.001 * way)[1]] if np.isfinite(way).all() else None


def _time_in(checker: Checker, box: np.ndarray, commands: np.ndarray, at: int, inner: float) -> float:
    """The longest that one axis can stay between the box's face and `inner`."""
    slab, is_high = box.copy(), bool(inner > 0)
    slab[at, int(not is_high)] = inner
    if slab[at, 0] > slab[at, 1]:  # it lies beyond a stop
        return 0.0
    rate = checker.rates(slab, commands)[at].astype(float)
    inward = -rate[1] if is_high else rate[0]
    return float(slab[at, 1] - slab[at, 0]) / inward if inward > 0 else np.inf

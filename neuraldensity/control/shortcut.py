"""One plant's period without torch or NumPy's checks, which would take many times as long as the decision.

It serves plain numbers, on a plant with no memory, no periodic axis and a box of inputs. Anything else, and anything
that might be a mistake, is left to the loop's general path.
"""

from typing import Any

import numpy as np
import torch

from neuraldensity.base.precision import in_float32
from neuraldensity.compiled.stepper import Stepper
from neuraldensity.control.arrays import LARGEST
from neuraldensity.definition.sets import Box
from neuraldensity.definition.system import System
from neuraldensity.proof.safeguard import FILTERING, SHIELDING, Guards

_PLAIN = {float, int, np.float64, np.float32}
Decided = tuple[list[float], bool, bool]
"""The control, whether a safeguard acted, and whether it is proved."""


def numbers_in(given: Any, count: int) -> list[float] | None:
    kind = type(given)
    if kind is np.ndarray:
        values = given.tolist() if given.ndim == 1 and given.dtype.char in "fd" else None
    elif kind is list or kind is tuple:
        values = given if _PLAIN.issuperset(map(type, given)) else None
    else:
        values = [given] if kind in _PLAIN else None
    return values if values is not None and len(values) == count and sum(map(abs, values)) < LARGEST else None


class Shortcut:
    """Each loop has its own, since it has buffers."""

    @in_float32()
    @torch.no_grad()
    def __init__(self, system: System, policy: Stepper | None) -> None:
        assert isinstance(system.controls, Box)
        self._limits = list(zip(system.controls.low.exact.tolist(), system.controls.high.exact.tolist(), strict=True))
        row = torch.zeros(1, system.size)
        made = policy and policy.in_place(row)
        self._state, self._compiled = row.numpy()[0], (made[0], made[1].numpy()[0]) if made else None

    @staticmethod
    def suits(system: System) -> bool:
        return isinstance(system.controls, Box) and not system.periodic and not system.compile_obstacle

    def bare(self, state: list[float]) -> Decided | None:
        if self._compiled is None:
            return None
        self._state[:] = state
        self._compiled[0]()
        control = self._compiled[1].tolist()
        return (self._clipped(control), False, False) if sum(map(abs, control)) < LARGEST else None

    def guarded(self, guards: Guards, state: list[float], command: list[float], filters: bool) -> Decided:
        command, row = self._clipped(command), guards.rows[0]
        row[: len(state) + len(command)] = *state, *command
        guards.step(FILTERING if filters else SHIELDING)
        *control, acted, proved = row[len(state) + len(command) : -len(command)].tolist()
        return self._clipped(control) if acted else command, acted > 0, proved > 0

    def _clipped(self, control: list[float]) -> list[float]:
        return [min(max(value, low), high) for value, (low, high) in zip(control, self._limits, strict=True)]

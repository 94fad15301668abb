"""One plant's proved period without torch or NumPy's checks, which would take many times as long as the decision.

It serves plain numbers, on a plant with no memory, no periodic axis and a box of inputs. Anything else, and anything
that might be a mistake, is left to the loop's general path.
"""

from math import hypot
from struct import Struct
from typing import Any

import numpy as np
import torch

from neuraldensity.base.precision import in_float32
from neuraldensity.compiled.stepper import Stepper
from neuraldensity.control.arrays import LARGEST, States
from neuraldensity.definition.sets import Box
from neuraldensity.definition.system import System
from neuraldensity.proof.safeguard import FILTERING, PASSING, SHIELDING, Guards

_PLAIN = {float, int, np.float64}


def numbers_in(given: Any, count: int) -> list[float] | None:
    kind = type(given)
    if kind is np.ndarray:
        values = given.tolist() if given.ndim == 1 and given.dtype.char in "fd" else None
    elif kind is list or kind is tuple:
        values = given if _PLAIN.issuperset(map(type, given)) else None
    else:
        values = [given] if kind in _PLAIN else None
    return values if values is not None and len(values) == count and hypot(*values) < LARGEST else None


class Shortcut:
    """Each loop has its own, since it has buffers."""

    @in_float32()
    @torch.no_grad()
    def __init__(self, system: System, policy: Stepper | None, shield: bool) -> None:
        assert isinstance(system.controls, Box)
        self._low, self._high = system.controls.low.exact.tolist(), system.controls.high.exact.tolist()
        self._size, self._inputs, self._mode = system.size, system.controls.size, SHIELDING if shield else PASSING
        self._asked, self._answered = Struct(f"{self._size + self._inputs}f"), Struct(f"{self._inputs + 1}f")
        row = torch.zeros(1, system.size)
        made = policy and policy.in_place(row)
        self._state, self._policy = row.numpy()[0], (made[0], made[1].numpy()[0]) if made else None
        self._forms = {kind: States(system, np.zeros(system.size, kind)) for kind in "fd"}

    @staticmethod
    def suits(system: System) -> bool:
        return isinstance(system.controls, Box) and not (
            system.has_choice or system.periodic or system.compile_obstacle
        )

    def __call__(
        self, guards: Guards, measurement: Any, desired: Any, applied: Any
    ) -> tuple[np.ndarray, States] | None:
        """The answer, and states of the kind that was given."""
        kind, size, inputs = type(measurement), self._size, self._inputs
        if (
            kind not in (np.ndarray, list, tuple)
            or len(guards.rows) > 1
            or not (state := numbers_in(measurement, size))
        ):
            return None
        mode = self._mode if desired is None else FILTERING
        if guards.safeguard.wants_rescue and mode != PASSING and not guards.proved[0]:
            return None
        command = self._bare(state) if desired is None else numbers_in(desired, inputs)
        if not command or (applied is not None and not (applied := numbers_in(applied, inputs))):
            return None
        self._asked.pack_into(row := guards.first_row, 0, *state, *command)
        if applied:
            guards.applied[:] = applied
        guards.step(mode)
        if applied:
            guards.applied[:] = np.nan
        *control, acted = self._answered.unpack_from(row, self._asked.size)
        precision = measurement.dtype.char if kind is np.ndarray else "d"
        return np.array(self._clipped(control if acted else command), precision), self._forms[precision]

    def _bare(self, state: list[float]) -> list[float] | None:
        if self._policy is None:
            return None
        self._state[:] = state
        self._policy[0]()
        control = self._policy[1].tolist()
        return control if hypot(*control) < LARGEST else None

    def _clipped(self, control: list[float]) -> list[float]:
        return list(map(min, map(max, control, self._low), self._high))

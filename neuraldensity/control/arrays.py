"""The boundary between callers' arrays and the float32 batches that models work on."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.precision import in_float32
from neuraldensity.definition.sensors import Sensors
from neuraldensity.definition.system import System

CHUNK = 4096
LARGEST = 1e18
"""Its square still fits in float32."""


class States:
    """One state (n,) or a batch (batch, n), as NumPy, torch or nested lists."""

    def __init__(self, system: System | Sensors, given: Any) -> None:
        self._like = given.new_empty(0) if isinstance(given, Tensor) else None
        _require_unmasked(given, "state")
        try:
            array = np.asarray(given if self._like is None else given.detach().cpu().double())
            self._dtype = np.float32 if array.dtype == np.float32 else np.float64
            array = array.astype(self._dtype, casting="same_kind", copy=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"A state must be an array of real numbers: {_names(system)}.") from error
        if array.ndim not in (1, 2) or array.shape[-1] != system.size:
            raise InputError(
                f"Got shape {array.shape}. Give ({system.size},) or (batch, {system.size}): {_names(system)}."
            )
        self.is_single = array.ndim == 1
        array = array.reshape(-1, system.size)
        if not np.abs(array).max(initial=0) < LARGEST:
            row, axis = np.argwhere(~(np.abs(array) < LARGEST))[0]
            place = "" if self.is_single else f" in row {row}"
            raise InputError(
                f"{system.states[axis].name} is {array[row, axis]}{place}. Give finite states, or a loop None for a "
                "lost sample; check the sensor."
            )
        # Wrapped first, in the caller's precision: a legacy law need not be periodic itself.
        self.batch = system.wrap(torch.from_numpy(array.copy(order="C"))).float()

    def inferring(self, batch: Tensor) -> "States":
        """Other states in the place of these, to be answered in the same kind."""
        other = copy.copy(self)
        other.batch = batch
        return other

    def commands(self, system: System, given: Any) -> np.ndarray:
        """A command for each state, clipped to the control set, in double precision. One serves a whole batch."""
        return _members(system, self.numbers(system.controls.size, given, "command"))

    def numbers(self, size: int, given: Any, what: str) -> np.ndarray:
        count = len(self.batch)
        _require_unmasked(given, what)
        try:
            array = np.asarray(given.detach().cpu().double() if isinstance(given, Tensor) else given)
            array = array.astype(float, casting="same_kind")
        except (TypeError, ValueError) as error:
            raise InputError(f"The {what} must be an array of {size} real number(s).") from error
        if size == 1 and array.shape in ((), (count,)):
            array = array.reshape(-1, 1)
        if array.shape not in ((size,), (1, size), (count, size)):
            wanted = f"({size},)" if self.is_single else f"({count}, {size}), or ({size},) for all"
            raise InputError(f"The {what} has shape {array.shape}. Give {wanted}.")
        if not np.isfinite(array).all():
            raise InputError(f"The {what} is NaN or infinite. Give finite commands; check what sends them.")
        return np.broadcast_to(array, (count, size)).copy()

    def map(self, function: Callable[[Tensor], Tensor], beside: Tensor | None = None) -> Tensor:
        """In chunks, so that a large batch needs no more memory than its input and output. Columns given `beside`
        the states follow them in each row."""
        rows = self.batch if beside is None else torch.cat([self.batch, beside], -1)
        with in_float32(), torch.inference_mode():
            if len(rows) <= CHUNK:
                return function(rows)
            return torch.cat([function(chunk) for chunk in rows.split(CHUNK)])

    def answer(self, result: Tensor | np.ndarray) -> Any:
        """`result` as the kind of array, and with the batch shape, that the caller gave."""
        array = result.numpy() if isinstance(result, Tensor) else result
        array = array[0, ...] if self.is_single else array
        if self._like is None:
            return array.copy() if array.dtype == bool else array.astype(self._dtype)
        floating = self._like.dtype if self._like.is_floating_point() else torch.float32
        return torch.tensor(array, dtype=torch.bool if array.dtype == bool else floating, device=self._like.device)

    def answer_control(self, system: System, control: Tensor) -> Any:
        return self.answer(self.exact_control(system, control))

    def exact_control(self, system: System, control: Tensor) -> np.ndarray:
        """Clipped again in double precision, since a limit rounded to float32 can lie outside the set."""
        exact = _members(system, control.numpy().astype(float))
        if math.isnan(exact.sum()):
            state = self.batch[control.isnan().any(-1)][0]
            raise InputError(
                f"The control is NaN at {system.describe(state)}. Check that the problem is defined there."
            )
        return exact


def _members(system: System, points: np.ndarray) -> np.ndarray:
    return system.controls.snap(system.controls.project(torch.from_numpy(points))).numpy()


def _is_masked(given: Any) -> bool:
    return any(map(_is_masked, given)) if isinstance(given, list | tuple) else np.ma.is_masked(given)


def _require_unmasked(given: Any, what: str) -> None:
    """`np.asarray` would drop the mask, and use whatever lies under it."""
    if _is_masked(given):
        raise InputError(f"The {what} has masked entries. Give a value for each; check what sends them.")


def _names(system: System | Sensors) -> str:
    return ", ".join(axis.name for axis in system.states)

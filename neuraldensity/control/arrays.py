"""The boundary between callers' arrays and the float32 batches that models work on."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuraldensity.errors import InputError
from neuraldensity.system import System

CHUNK = 4096
LARGEST = 1e18
"""Its square still fits in float32."""


class States:
    """One state (n,) or a batch (batch, n), as NumPy, torch or nested lists."""

    def __init__(self, system: System, given: Any) -> None:
        self._like = given if isinstance(given, Tensor) else None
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
        self._single = array.ndim == 1
        array = array.reshape(-1, system.size)
        if not np.abs(array).max(initial=0) < LARGEST:
            row, axis = np.argwhere(~(np.abs(array) < LARGEST))[0]
            place = "" if self._single else f" in row {row}"
            raise InputError(
                f"{system.states[axis].name} is {array[row, axis]}{place}. Give finite states; check the sensor."
            )
        self.batch = torch.from_numpy(array.astype(np.float32, order="C"))

    def map(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """In chunks, so that a large batch needs no more memory than its input and output."""
        with torch.inference_mode():
            if len(self.batch) <= CHUNK:
                return function(self.batch)
            return torch.cat([function(chunk) for chunk in self.batch.split(CHUNK)])

    def answer(self, result: Tensor | np.ndarray) -> Any:
        """`result` as the kind of array, and with the batch shape, that the caller gave."""
        array = result.numpy() if isinstance(result, Tensor) else result
        array = array[0, ...] if self._single else array
        if self._like is None:
            return array.copy() if array.dtype == bool else array.astype(self._dtype)
        floating = self._like.dtype if self._like.is_floating_point() else torch.float32
        return torch.tensor(array, dtype=torch.bool if array.dtype == bool else floating, device=self._like.device)

    def answer_control(self, system: System, control: Tensor) -> Any:
        """Clipped again in double precision, since a limit rounded to float32 can lie outside the set."""
        exact = system.controls.project(torch.from_numpy(control.numpy().astype(float))).numpy()
        if math.isnan(exact.sum()):
            state = self.batch[control.isnan().any(-1)][0]
            raise InputError(
                f"The control is NaN at {system.describe(state)}. Check that the problem is defined there."
            )
        return self.answer(exact)


def _names(system: System) -> str:
    return ", ".join(axis.name for axis in system.states)

"""Problems from python-control's linear systems, and controllers as its input/output systems."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from neuraldensity.control.controller import Controller
from neuraldensity.errors import InputError, missing_extra
from neuraldensity.plant.layer import memory_of
from neuraldensity.problem import Problem, State
from neuraldensity.sets import Box, Constant
from neuraldensity.system import input_names

try:
    import control as ct
except ImportError as error:
    raise ImportError(str(missing_extra("neuraldensity.adapters.control", "control"))) from error

__all__ = ["LinearProblem", "as_iosystem"]


class LinearProblem(Problem):
    """x' = Ax + B(u, d), with the legacy controller u = -Kx. A subclass sets the four attributes below in the place of
    `states` and the methods. The plant's inputs are the controls, and then the disturbances."""

    plant: Any
    """A continuous `control.StateSpace`. Its signals' names are carried over."""
    domain: Box
    limits: Mapping[str, Sequence[float | None]]
    """(low, high) by the name of an output or a state; None leaves a side open. Any row of C is a linear limit."""
    gain: ArrayLike | None = None
    """K. Without it and a `cost`, the result is a filter alone."""

    def __init__(self) -> None:
        plant, name = getattr(self, "plant", None), type(self).__name__
        if not isinstance(plant, ct.StateSpace) or not plant.isctime():
            raise InputError(
                f"{name}.plant must be a continuous control.StateSpace. Make one with control.ss(A, B, C, D)."
            )
        if not isinstance(getattr(self, "domain", None), Box) or self.domain.size != plant.nstates:
            raise InputError(f"{name}.domain must be a Box with the range of each of {', '.join(plant.state_labels)}.")
        inputs = [part for part in (getattr(self, "controls", None), self.disturbances) if part is not None]
        if sum(part.size for part in inputs) != plant.ninputs:
            raise InputError(
                f"{name}: controls and then disturbances must cover the inputs {', '.join(plant.input_labels)}."
            )
        sides = self.domain.low.exact.tolist(), self.domain.high.exact.tolist()
        self.states = [State(*axis) for axis in zip(plant.state_labels, self.domain.units, *sides, strict=True)]
        labels = iter(plant.input_labels)
        for key, part in zip(("controls", "disturbances"), inputs, strict=False):
            vars(self)[key] = part.named([next(labels) for _ in range(part.size)])
        self._motion, self._limits = Constant(np.hstack([plant.A, plant.B]).T), Constant(self._half_spaces().T)
        if self.gain is not None:
            if np.size(self.gain) != self.controls.size * plant.nstates:
                raise InputError(f"{name}.gain must be {self.controls.size} × {plant.nstates}: a row for each control.")
            gain = Constant(np.reshape(self.gain, (self.controls.size, -1)).T)
            vars(self)["legacy"] = lambda state: -state @ gain.like(state)

    def _half_spaces(self) -> np.ndarray:
        """Each row times (x, 1) is a clearance."""
        plant, rows = self.plant, []
        signals = dict(zip(plant.state_labels, np.eye(plant.nstates), strict=True))
        signals |= {
            name: row
            for name, row, direct in zip(plant.output_labels, plant.C, plant.D, strict=True)
            if not direct.any()
        }
        for name, (low, high) in getattr(self, "limits", {}).items():
            if name not in signals:
                raise InputError(
                    f"limits names {name!r}. Choose a state, or an output that D leaves alone: {', '.join(signals)}."
                )
            rows += [
                side * np.append(signals[name], -at)
                for side, at in ((1, low), (-1, high))
                if at is not None and np.isfinite(at)
            ]
        if not rows:
            raise InputError(f'{type(self).__name__} has no limits. Set some, as in limits = {{"position": (-1, 1)}}.')
        return np.array(rows)

    def dynamics(self, state: Tensor, control: Tensor, disturbance: Tensor) -> Tensor:
        return torch.cat([state, control, disturbance], -1) @ self._motion.like(state)

    def clearance(self, state: Tensor) -> Tensor:
        limits = self._limits.like(state)
        return state @ limits[:-1] + limits[-1]


def as_iosystem(controller: Controller, *, filter: bool = False, name: str = "controller") -> ct.NonlinearIOSystem:
    """A discrete system from the problem's states to its controls, under their names. With `filter` it also takes
    `desired_<control>`, and gives that filtered. Its own states are the controller's memory, and start at zero."""
    problem, memory = controller.problem, memory_of(controller._system)
    measured, controls = [axis.name for axis in problem.states], input_names(problem.controls, "control")

    def period(kept: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loop = controller.start()
        loop._memory = torch.tensor(kept[None, 1:], dtype=torch.float32) if kept[:1].any() else None
        control = loop(inputs[: len(measured)], inputs[len(measured) :] if filter else None)
        return kept if loop._memory is None else np.append(1, loop._memory.numpy()), control

    return ct.NonlinearIOSystem(
        (lambda time, kept, inputs, parameters: period(kept, inputs)[0]) if memory.is_needed else None,
        lambda time, kept, inputs, parameters: period(kept, inputs)[1],
        inputs=measured + [f"desired_{control}" for control in controls] * filter,
        outputs=controls,
        states=1 + memory.size if memory.is_needed else None,
        dt=problem.period,
        name=name,
    )

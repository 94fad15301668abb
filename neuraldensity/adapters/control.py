"""Problems from python-control's linear systems, and controllers as its input/output systems."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from neuraldensity.base.errors import InputError, missing_extra
from neuraldensity.base.precision import in_float32
from neuraldensity.control.arrays import States
from neuraldensity.control.controller import Controller
from neuraldensity.definition.problem import Problem, State
from neuraldensity.definition.sets import Box, Constant
from neuraldensity.definition.system import input_names

try:
    import control as ct
except ImportError as error:
    raise ImportError(str(missing_extra("neuraldensity.adapters.control", "control"))) from error

__all__ = ["LinearProblem", "as_iosystem"]

NEARBY, NEARBY_SHARE, REACH = 2e-5, 1e-4, 1e-3
"""A point is nearby if no number differs by more than the first, or than that share of its range. Slopes are taken over
the last share."""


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
            vars(self)["legacy"] = partial(_feedback, Constant(self._checked_gain().T))

    def _checked_gain(self) -> np.ndarray:
        gain, name = np.asarray(self.gain, float), type(self).__name__
        shape = controls, states = self.controls.size, self.plant.nstates
        is_flat = gain.ndim < 2 or 1 in shape  # which can be read in one way only
        if gain.shape != shape and not (is_flat and gain.size == controls * states):
            cure = " Transpose it." * (gain.T.shape == shape)
            raise InputError(f"{name}.gain must be {controls} × {states}: a row for each control.{cure}")
        gain = gain.reshape(shape)
        if controls == states:
            given, turned = (np.linalg.eigvals(self.plant.A - self.plant.B[:, :controls] @ k) for k in (gain, gain.T))
            if given.real.max() > 0 > turned.real.max():
                warnings.warn(
                    f"{name}.gain makes the plant unstable, and its transpose would not. Give a row for each control.",
                    stacklevel=3,
                )
        return gain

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


def _feedback(gain: Constant, state: Tensor) -> Tensor:
    return -state @ gain.like(state)


class _Period:
    """One period as a function of python-control's states and inputs, which gives the next states and the controls.

    python-control differentiates by steps of 1e-6, which float32 rounds away. So a point that is nearby the last one
    gets that one's answer, moved along a slope that is measured over a longer step."""

    def __init__(self, controller: Controller, filters: bool) -> None:
        # It is asked again and again at one time, so it has the sampled safeguard, which keeps no plan.
        self._controller, self._own, memory = controller, controller._own, controller._remembering.memory
        self.size = (1 + memory.size) * memory.is_needed
        commands = [2 * self._own.controls.radius.exact.numpy()] * filters
        self._ranges = np.concatenate([self._own.sensors.width.exact.numpy(), *commands])
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._excused_at: float | None = None

    def update(self, time: float, kept: np.ndarray, inputs: np.ndarray, parameters: Any) -> np.ndarray:
        return self._smoothed(np.append(kept, inputs).astype(float))[: self.size]

    def output(self, time: float, kept: np.ndarray, inputs: np.ndarray, parameters: Any) -> np.ndarray:
        try:
            control = self._smoothed(np.append(kept, inputs).astype(float))[self.size :]
            self._excused_at = None
        except InputError:
            # At each time, `interconnect` begins its search for the signals at zero. They must not stay there.
            if np.any(inputs[: self._own.sensors.size]) or self._excused_at not in (None, time):
                raise
            control, self._excused_at = self._own.controls.center.exact.numpy(), time
        return self._own.controls.project(torch.tensor(control[None]))[0].numpy()

    def _smoothed(self, point: np.ndarray) -> np.ndarray:
        if self._last is not None and self._last[0].shape == point.shape:
            (anchor, answer), step = self._last, point - self._last[0]
            ranges = np.append(np.maximum(np.abs(anchor[: self.size]), self._ranges.min()), self._ranges)
            if not step.any():
                return answer.copy()
            if np.abs(step).max() <= NEARBY and (share := (np.abs(step) / (ranges + 1e-300)).max()) <= NEARBY_SHARE:
                ahead, behind = (self._exact(anchor + side * REACH / share * step) for side in (1, -1))
                return answer + (ahead - behind) * share / (2 * REACH)
        self._last = point, self._exact(point)
        return self._last[1].copy()

    @in_float32()
    @torch.no_grad()
    def _exact(self, point: np.ndarray) -> np.ndarray:
        kept, measured, desired = np.split(point, [self.size, self.size + self._own.sensors.size])
        controller, states = self._controller, States(self._own.sensors, measured)

        def decide(belief: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            return controller._decided(states.inferring(belief), desired if desired.size else None)

        if not self.size:
            return states.answer_control(self._own, decide(states.batch)[0])
        remembering = controller._remembering
        memory = torch.tensor(kept[1:]) if kept[0] > 0.5 else remembering.memory.blank.exact
        memory, control, _ = remembering.period(memory[None].float(), states.batch, decide)
        return np.concatenate([[1], memory[0].numpy(), states.answer_control(self._own, control)])


def as_iosystem(controller: Controller, *, filter: bool = False, name: str = "controller") -> ct.NonlinearIOSystem:
    """A discrete system from the problem's measurements to its controls, under their names. With `filter` it also takes
    `desired_<control>`, and gives that filtered. Its own states are the controller's memory, and start at zero."""
    problem, period = controller.problem, _Period(controller, filter)
    measured, controls = controller._own.sensors.names, input_names(problem.controls, "control")
    return ct.NonlinearIOSystem(
        period.update,
        period.output,
        inputs=measured + [f"desired_{control}" for control in controls] * filter,
        outputs=controls,
        states=period.size,
        dt=problem.period,
        name=name,
    )

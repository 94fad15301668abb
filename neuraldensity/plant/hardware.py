"""Imperfections with one number for each axis, and the motion that they give."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.definition.imperfections import GAIN, Imperfections, PerAxis
from neuraldensity.definition.problem import Problem, State, defines
from neuraldensity.definition.sets import Box, Constant
from neuraldensity.definition.system import System
from neuraldensity.plant.parameters import Parameters
from neuraldensity.simulation.integrator import step

LONGEST_DELAY = 100
"""In periods. Each costs the controller one step of the model at every decision."""
UNBOUNDED = 1e15
"""The range of an axis whose changes are to count for nothing."""


class Traits(NamedTuple):
    """What stays the same during one run, with a row for each."""

    lag: Tensor
    gain: Tensor
    point: Tensor
    """In the box of the uncertain parameters. It has one unused column if there are none."""


class Hardware:
    def __init__(self, own: System, given: Imperfections, known: Parameters | None = None) -> None:
        """`known` saves a scan, if its ranges are those `given`."""
        self.own, self.given, inputs = own, given, own.controls
        self.periods = round(given.delay / own.period, 6)
        """The delay."""
        if self.periods > LONGEST_DELAY:
            raise InputError(
                f"imperfections.delay={given.delay:g} is more than {LONGEST_DELAY} periods. Check its unit, or "
                "lengthen the period."
            )
        names = inputs.names or [""] * inputs.size
        self.lag = Constant(_per_axis("lag", given.lag, names, 0))
        self.rate = Constant(_per_axis("rate_limit", given.rate_limit, names, math.inf))
        self.error = Constant(_sensor_errors(own, given.sensor_error))
        gains = torch.tensor(given.uncertain.get(GAIN, [1, 1]), dtype=torch.float64).view(-1, 2)
        if len(gains) not in (1, inputs.size):
            raise InputError(f"uncertain.{GAIN} has {len(gains)} ranges. Give one, or one for each of {inputs.size}.")
        self.gain = Box(*gains.expand(inputs.size, 2).T.tolist())
        ranges = {name: limits for name, limits in given.uncertain.items() if name != GAIN}
        self.parameters = known if known is not None and known.ranges == ranges else Parameters(own, ranges)
        self.trait_codes, self.point_size = inputs.size + 1 + len(ranges), max(1, len(ranges))
        self.sluggish = ((self.lag.exact > 0) | self.rate.exact.isfinite()).nonzero()[:, 0].tolist()
        """The inputs whose actuator is a state."""
        zero = torch.zeros_like(inputs.center.exact)
        self.idle = Constant(inputs.snap(zero if inputs.project(zero).equal(zero) else inputs.center.exact))
        """What is pending, and what the actuators hold, at the start."""

    def usual_traits(self, like: Tensor) -> Traits:
        rows = (values.like(like).expand(len(like), -1) for values in (self.lag, self.gain.center))
        return Traits(next(rows), next(rows), like.new_full((len(like), self.point_size), 0.5))

    def traits(self, codes: Tensor) -> Traits:
        """From (batch, `trait_codes`) points of the unit cube. Most gains lie at an end of their range. Half of the
        parameters' points are corners of their box, and the others lie anywhere in it."""
        gain, place, point = codes.split([self.own.controls.size, 1, self.parameters.size], -1)
        traits = self.usual_traits(codes)._replace(gain=self.gain.from_unit(6 * gain - 3))
        return traits._replace(point=torch.where(place > 0.5, point.round(), point)) if point.shape[1] else traits

    def actuator_after(self, start: Tensor, command: Tensor, lag: Tensor, elapsed: Tensor | float) -> Tensor:
        """It moves at its rate limit until the lag alone asks for less. In closed form, so no lag is too short."""
        gap, time_constant = command - start, torch.where(lag > 0, lag, 1)
        left = torch.where(lag > 0, gap * (-elapsed / time_constant).exp(), 0)
        if not self.rate.exact.isfinite().any():
            return command - left
        is_limited = self.rate.like(gap).isfinite()
        rate = torch.where(is_limited, self.rate.like(gap), 1)
        ramp = (gap.abs() / rate - lag).clamp(min=0)
        tail = torch.minimum(gap.abs(), rate * lag) * (-(elapsed - ramp).clamp(min=0) / time_constant).exp()
        limited = gap.sign() * torch.where(ramp > elapsed, gap.abs() - rate * elapsed, tail)
        return command - torch.where(is_limited, limited, left)


def _sensor_errors(own: System, given: PerAxis) -> list[float]:
    """Where only some states are measured, the errors may still be given for all."""
    sensors = own.sensors
    is_by_state = set(given) <= set(own.names) if isinstance(given, Mapping) else np.size(given) != sensors.size
    if sensors.function is None and is_by_state and (isinstance(given, Mapping) or np.size(given) == own.size):
        errors = _per_axis("sensor_error", given, own.names, 0)
        return [errors[at] for at in sensors.sources]
    return _per_axis("sensor_error", given, sensors.names, 0)


def _per_axis(what: str, given: PerAxis, names: Sequence[str], otherwise: float) -> list[float]:
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            known = f"Choose from: {', '.join(names)}." if any(names) else "The inputs have no names, so give a list."
            raise InputError(f"imperfections.{what} names {unknown[0]!r}, which the problem does not have. {known}")
        return [given.get(name, otherwise) for name in names]
    if not isinstance(given, Sequence):
        return [given] * len(names)
    if len(given) != len(names):
        raise InputError(f"imperfections.{what} has {len(given)} entries. Give one number, or a list of {len(names)}.")
    return list(given)


class Derived(System):
    """A system around the user's, which has been checked and measured already."""

    def __init__(self, problem: Problem, inner: System) -> None:
        self.inner = inner
        super().__init__(problem)

    def _measured_substeps(self) -> int:
        return self.inner.substeps

    def _tolerant_functions(self) -> dict[str, Callable[..., Tensor]]:
        names = ("dynamics", "clearance", "legacy", "cost")
        return {name: getattr(self.problem, name) for name in names if defines(self.problem, name)}

    @cached_property
    def compile_obstacle(self) -> str | None:
        return self.inner.compile_obstacle

    def keep_in_torch(self, reason: str) -> None:
        super().keep_in_torch(reason)
        self.inner.keep_in_torch(reason)


def outline(own: System, hidden: int, **parts: object) -> Problem:
    """A problem with the user's states and then `hidden` more, of which nothing is asked."""
    problem = Problem()
    problem.states = [*own.states, *(State(f" {index}", "", -UNBOUNDED, UNBOUNDED) for index in range(hidden))]
    vars(problem).update(
        {key: getattr(own, key) for key in ("controls", "disturbances", "supply", "discount", "period")}
    )
    vars(problem).update({name: part for name, part in parts.items() if part is not None})
    return problem


class Motion(Derived):
    """The plant while one command is in force. A clock follows its state. Its input is that command, where the
    actuator stood when the clock started, and the traits."""

    def __init__(self, hardware: Hardware, is_usual: bool = False) -> None:
        """If it `is_usual`, the uncertain parameters are in their middles whatever the traits say."""
        self.hardware, self._is_usual, own, parameters = hardware, is_usual, hardware.own, hardware.parameters
        self._middle = parameters.middle
        if not is_usual:
            parameters.prepare()
        clearance = self._under if own.reads_control else self._best_clearance if own.has_constraints else None
        super().__init__(outline(own, 1, dynamics=self._rate, clearance=clearance, legacy=own.legacy), own)

    def _rate(self, state: Tensor, inputs: Tensor, disturbance: Tensor) -> Tensor:
        arguments, point = (
            (state[:, :-1], self._applied(state, inputs), disturbance),
            inputs[:, 4 * self.controls.size :],
        )
        rate = (
            self._middle.dynamics(*arguments)
            if self._is_usual
            else self.hardware.parameters.dynamics(*arguments, point)
        )
        return torch.cat([rate, torch.ones_like(state[:, :1])], -1)

    def _applied(self, state: Tensor, inputs: Tensor) -> Tensor:
        command, start, lag, gain, _ = inputs.split([*[self.controls.size] * 4, self.hardware.point_size], -1)
        return gain * self.hardware.actuator_after(start, command, lag, state[:, -1:])

    def _best_clearance(self, state: Tensor) -> Tensor:
        return self.hardware.parameters.clearance(state[:, :-1])

    def _under(self, state: Tensor, inputs: Tensor) -> Tensor:
        return self.hardware.parameters.clearance(state[:, :-1], self._applied(state, inputs))

    def through(
        self, state: Tensor, actuator: Tensor, holds: Sequence[tuple[float, Tensor]], push: Tensor, traits: Traits
    ) -> tuple[Tensor, Tensor]:
        """The state and the actuator after some commands, each held for its share of a period."""
        for share, command in holds:
            inputs, duration = torch.cat([command, actuator, *traits], -1), share * self.period
            state = step(self, clocked(state), inputs, push, duration)[:, :-1]
            actuator = self.hardware.actuator_after(actuator, command, traits.lag, duration)
        return state, actuator


def clocked(state: Tensor) -> Tensor:
    return torch.cat([state, torch.zeros_like(state[:, :1])], -1)

"""What a controller remembers, and the state that it infers: the plant's when the next command takes effect."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.definition.sets import Constant
from neuraldensity.definition.system import least
from neuraldensity.plant.hardware import UNBOUNDED, Hardware, Motion
from neuraldensity.simulation.integrator import displacement

PROBES = 2048
LEAST_TRUST = 0.02
"""The least weight of a new measurement."""
Holds = list[tuple[float, Tensor]]
"""Commands, each with the share of a period for which it is in force."""


@dataclass(frozen=True)
class Bounds:
    """The largest that were seen on the supply and the safe part of the domain, for each state."""

    error: list[float]
    """Of the inferred state."""
    drift: list[float]
    """What the disturbance and the uncertain parameters add in one period."""
    growth: list[list[float]]
    """Row j is what one period makes of a unit of error in state j."""

    # The rest is an `Observer`'s.
    noise: list[list[float]] = field(default_factory=list)
    """The covariance of what one period adds, in half-widths."""
    settled: list[float] = field(default_factory=list)
    settling: int = 0
    """The estimate's error, after that many periods."""
    surprise: list[float] = field(default_factory=list)
    """By which each measurement then misses its prediction."""
    lean: list[float] = field(default_factory=list)
    """The side of each state that leaves less clearance, or 0."""


class Recalled(NamedTuple):
    """The parts of a row of memory."""

    pending: Tensor
    """The newest command first."""
    actuator: Tensor
    estimate: Tensor
    middle: Tensor
    radius: Tensor
    """The last two give a box that holds the true state."""


class Halves:
    """Of a controller's period, between which it decides."""

    observe: Callable[[Tensor, Tensor], Sequence[Tensor]]
    commit: Callable[[Tensor, Tensor], Tensor]

    def period(
        self, memory: Tensor, measured: Tensor, decide: Callable[[Tensor], Sequence[Tensor]]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The next memory, the controls, and where a safeguard acted."""
        memory, belief = self.observe(memory, measured)
        control, acted = decide(belief)
        return self.commit(memory, control.float()), control, acted


class Memory(Halves):
    """The estimate follows the model, and moves a little toward each measurement. It is then kept within the sensor's
    own bound of every state that the model and all measurements allow. So noise is smoothed, and smoothing never makes
    the estimate worse than the sensor."""

    def __init__(self, hardware: Hardware, bounds: Bounds | None = None) -> None:
        states = hardware.own.size
        self._prepare(hardware, *[states * bool(hardware.error.exact.any())] * 2)
        self.is_needed = self.is_noisy or bool(self._count or hardware.sluggish)
        nothing = Bounds([0.0] * states, [0.0] * states, torch.eye(states).tolist())
        self.bounds = bounds or (self.measured() if self.is_needed else nothing)

        self._drift, self._growth = Constant(self.bounds.drift), Constant(self.bounds.growth)
        error, growth = hardware.error.exact, self._growth.exact
        surprise = self._drift.exact + error @ (growth - growth.diag().diag())
        self._trust = Constant((surprise / (surprise + error)).nan_to_num(1).clamp(min=LEAST_TRUST))
        with seeded("memory"):
            anywhere = self.own.supply.sample(1)[0].double()
        box = [anywhere, torch.full_like(anywhere, UNBOUNDED)] * self.is_noisy
        self.blank = Constant(torch.cat([hardware.idle.exact.repeat(self._count + 1), anywhere, *box]))
        """Before the first measurement."""

    def _prepare(self, hardware: Hardware, middle: int, radius: int) -> None:
        """With the widths of a row's last parts."""
        self.hardware, self.own, self.sensors = hardware, hardware.own, hardware.own.sensors
        self._motion, self._count = Motion(hardware, is_usual=True), math.ceil(hardware.periods)
        inputs, self.is_noisy = self.own.controls.size, radius > 0
        self._widths = [self._count * inputs, inputs, self.own.size, middle, radius]
        self.size = sum(self._widths)

    def first_belief(self, state: Tensor) -> Tensor:
        if not self.is_needed:
            return state
        return self.observe(self.blank.like(state).expand(len(state), -1), state)[1]

    def informed(self, state: Tensor) -> Tensor:
        """A blank memory, but that any estimate has settled on `state`."""
        return self.blank.like(state).expand(len(state), -1)

    def hopeful_belief(self, state: Tensor) -> Tensor:
        """The one with which solvers take a run to start."""
        return self.first_belief(state)

    def observe(self, memory: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
        """The memory with this period's measurement, and the inferred state."""
        known = self.recalled(memory)
        known = self._corrected(known, measured) if self.is_noisy else known._replace(estimate=measured)
        return torch.cat(known, -1), self._belief(known, known.estimate)

    def without_sample(self, before: Tensor, seen: Tensor, is_lost: Tensor) -> Tensor:
        """`seen` came from `before` by a measurement that, where it `is_lost`, was only the expected one."""
        known = self.recalled(seen)
        return torch.cat(known._replace(radius=torch.where(is_lost, UNBOUNDED, known.radius)), -1)

    def foreseen(self, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The next measurement, and how far the truth may lie from it. The sensors must be noisy."""
        return self.recalled(memory)[-2:]

    def _belief(self, known: Recalled, state: Tensor) -> Tensor:
        state, actuator = self._predicted(state, known.actuator, self._until_effect(known.pending))
        return torch.cat([state, *(actuator[:, [at]] for at in self.hardware.sluggish)], -1)

    def recalled(self, memory: Tensor) -> Recalled:
        return Recalled(*memory.split(self._widths, -1))

    def commit(self, memory: Tensor, command: Tensor, expects: bool = False) -> Tensor:
        """The memory at the end of the period in which `command` is given. With exact sensors its estimate moves on
        only if it `expects`."""
        known = self.recalled(memory)
        queue = torch.cat([command, known.pending], -1)
        holds = self._next_period(queue)
        estimate, actuator = self._predicted(known.estimate, known.actuator, holds)
        known = known._replace(estimate=estimate) if expects and not self.is_noisy else known
        known = self._carried(known, holds) if self.is_noisy else known
        return torch.cat(known._replace(pending=queue[:, : self._widths[0]], actuator=actuator), -1)

    def _carried(self, known: Recalled, holds: Holds) -> Recalled:
        estimate, middle = (self._predicted(part, known.actuator, holds)[0] for part in (known.estimate, known.middle))
        radius = known.radius @ self._growth.like(middle) + self._drift.like(middle)
        return known._replace(estimate=estimate, middle=middle, radius=radius)

    def _corrected(self, known: Recalled, measured: Tensor) -> Recalled:
        """All is counted from the measurement, which suits periodic axes."""
        own, error = self.own, self.hardware.error.like(measured)
        middle = displacement(own, measured, known.middle)
        low, high = torch.maximum(middle - known.radius, -error), torch.minimum(middle + known.radius, error)
        agree = low <= high  # or the model was wrong, and only the sensor counts
        low, high = torch.where(agree, low, -error), torch.where(agree, high, error)
        smooth = (1 - self._trust.like(measured)) * displacement(own, measured, known.estimate)
        offset = torch.minimum(torch.maximum(smooth, high - error), low + error)
        estimate, middle = own.confine(measured + offset), own.confine(measured + (low + high) / 2)
        return known._replace(estimate=estimate, middle=middle, radius=(high - low) / 2)

    def _until_effect(self, pending: Tensor) -> Holds:
        commands = pending.split(self.own.controls.size, -1)
        return [(min(1, self.hardware.periods - age), commands[age]) for age in reversed(range(self._count))]

    def _next_period(self, queue: Tensor) -> Holds:
        commands, (age, share) = queue.split(self.own.controls.size, -1), divmod(self.hardware.periods, 1)
        return [*[(share, commands[-1])] * (share > 0), (1 - share, commands[int(age)])]

    def _predicted(self, state: Tensor, actuator: Tensor, holds: Holds) -> tuple[Tensor, Tensor]:
        calm = self.own.disturbances.center.like(state).expand(len(state), -1)
        return self._motion.through(state, actuator, holds, calm, self.hardware.usual_traits(state))

    def measured(self) -> Bounds:
        return self._bounds_for(self.hardware.error.exact.float())

    @torch.no_grad()
    def _bounds_for(self, error: Tensor) -> Bounds:
        """Where the estimate errs by up to `error`."""

        def effects(span: Callable[[Tensor], Holds]) -> tuple[Tensor, Tensor]:
            """Of what the controller does not know, and of each state's error."""
            truly, usual = self._sampled_periods(span)
            reached = truly(0)

            def gap(other: Tensor) -> Tensor:
                return displacement(self.own, reached, other).nan_to_num(0, 0, 0).abs().amax(0)

            return gap(usual), torch.stack([torch.maximum(gap(truly(row)), gap(truly(-row))) for row in error.diag()])

        (drift, spread), (unforeseen, carried) = effects(self._next_period), effects(self._until_effect)
        growth = (spread / error[:, None]).nan_to_num(0, 0, 0)
        return Bounds((unforeseen + carried.sum(0)).tolist(), drift.tolist(), growth.tolist())

    def _sampled_periods(self, span: Callable[[Tensor], Holds]) -> tuple[Callable[[Tensor | float], Tensor], Tensor]:
        """Where safe states go under extreme inputs: truly, as a function of a shift to their starts, and by the
        prediction."""
        own, hardware = self.own, self.hardware
        with seeded("bounds"):
            states = torch.cat([own.supply.sample(PROBES), own.domain.sample(PROBES)])
            states = states[(least(own.clearance(states)) >= 0) | (torch.arange(len(states)) == 0)]
            count, inputs = len(states), own.controls
            actuator, held = inputs.sample_extremes(count), inputs.sample_extremes(count).repeat(1, self._count + 1)
            push = own.disturbances.sample_extremes(count)
            traits = hardware.traits(torch.rand(count, hardware.trait_codes))
        motion, holds = Motion(hardware), span(held)

        def truly(shift: Tensor | float) -> Tensor:
            return motion.through(own.confine(states + shift), actuator, holds, push, traits)[0]

        return truly, self._predicted(states, actuator, holds)[0]

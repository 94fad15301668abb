"""What a controller remembers, and the state that it infers: the plant's when the next command takes effect."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.definition.sets import Constant
from neuraldensity.definition.system import least
from neuraldensity.plant.hardware import UNBOUNDED, Hardware, Motion, Traits
from neuraldensity.simulation.integrator import displacement

PROBES = 2048
LEAST_TRUST = 0.02
"""The least weight of a new measurement."""


@dataclass(frozen=True)
class Bounds:
    """The largest that were seen on the supply and the safe part of the domain, for each state."""

    error: list[float]
    """Of the inferred state."""
    drift: list[float]
    """What the disturbance and the uncertain parameters add in one period."""
    growth: list[list[float]]
    """Row j is what one period makes of a unit of error in state j."""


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
        self.hardware, self.own = hardware, hardware.own
        self._motion, self._count = Motion(hardware, is_usual=True), math.ceil(hardware.periods)
        self._is_noisy, inputs, states = bool(hardware.error.exact.any()), self.own.controls.size, self.own.size
        self.is_needed = self._is_noisy or bool(self._count or hardware.sluggish)
        self._widths = [self._count * inputs, inputs, states, *[states * self._is_noisy] * 2]
        nothing = Bounds([0.0] * states, [0.0] * states, torch.eye(states).tolist())
        self.size, self.bounds = sum(self._widths), bounds or (self.measured() if self.is_needed else nothing)

        self._drift, self._growth = Constant(self.bounds.drift), Constant(self.bounds.growth)
        error, growth = hardware.error.exact, self._growth.exact
        surprise = self._drift.exact + error @ (growth - growth.diag().diag())
        self._trust = Constant((surprise / (surprise + error)).nan_to_num(1).clamp(min=LEAST_TRUST))
        with seeded("memory"):
            anywhere = self.own.supply.sample(1)[0].double()
        box = [anywhere, torch.full_like(anywhere, UNBOUNDED)] * self._is_noisy
        self.blank = Constant(torch.cat([hardware.idle.exact.repeat(self._count + 1), anywhere, *box]))
        """Before the first measurement."""

    def first_belief(self, measured: Tensor) -> Tensor:
        if not self.is_needed:
            return measured
        return self.observe(self.blank.like(measured).expand(len(measured), -1), measured)[1]

    def observe(self, memory: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
        """The memory with this period's measurement, and the inferred state."""
        known = self.recalled(memory)
        known = self._corrected(known, measured) if self._is_noisy else known._replace(estimate=measured)
        state, actuator = self._predicted(known.estimate, known.actuator, self._until_effect(known.pending))
        return torch.cat(known, -1), torch.cat([state, *(actuator[:, [at]] for at in self.hardware.sluggish)], -1)

    def recalled(self, memory: Tensor) -> Recalled:
        return Recalled(*memory.split(self._widths, -1))

    def commit(self, memory: Tensor, command: Tensor, expects: bool = False) -> Tensor:
        """The memory at the end of the period in which `command` is given. With exact sensors its estimate moves on
        only if it `expects`."""
        known = self.recalled(memory)
        queue = torch.cat([command, known.pending], -1)
        holds = self._next_period(queue)
        estimate, actuator = self._predicted(known.estimate, known.actuator, holds)
        known, before = known._replace(pending=queue[:, : self._widths[0]], actuator=actuator), known.actuator
        if self._is_noisy:
            radius = known.radius @ self._growth.like(memory) + self._drift.like(memory)
            middle = self._predicted(known.middle, before, holds)[0]
            known = known._replace(middle=middle, radius=radius)
        return torch.cat(known._replace(estimate=estimate) if self._is_noisy or expects else known, -1)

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

    def _until_effect(self, pending: Tensor) -> list[tuple[float, Tensor]]:
        commands = pending.split(self.own.controls.size, -1)
        return [(min(1, self.hardware.periods - age), commands[age]) for age in reversed(range(self._count))]

    def _next_period(self, queue: Tensor) -> list[tuple[float, Tensor]]:
        commands, (age, share) = queue.split(self.own.controls.size, -1), divmod(self.hardware.periods, 1)
        return [*[(share, commands[-1])] * (share > 0), (1 - share, commands[int(age)])]

    def _predicted(self, state: Tensor, actuator: Tensor, holds: list[tuple[float, Tensor]]) -> tuple[Tensor, Tensor]:
        calm = self.own.disturbances.center.like(state).expand(len(state), -1)
        return self._motion.through(state, actuator, holds, calm, self.hardware.usual_traits(state))

    @torch.no_grad()
    def measured(self) -> Bounds:
        own, hardware, error = self.own, self.hardware, self.hardware.error.exact.float()
        with seeded("bounds"):
            states = torch.cat([own.supply.sample(PROBES), own.domain.sample(PROBES)])
            states = states[(least(own.clearance(states)) >= 0) | (torch.arange(len(states)) == 0)]
            count, inputs = len(states), own.controls
            actuator, held = inputs.sample_extremes(count), inputs.sample_extremes(count).repeat(1, self._count + 1)
            push = own.disturbances.sample_extremes(count)
            traits = hardware.traits(torch.rand(count, hardware.trait_codes))
        period, delay = self._next_period(held), self._until_effect(held)

        def effects(holds: list[tuple[float, Tensor]]) -> tuple[Tensor, Tensor]:
            """Of what the controller does not know, and of each sensor's error."""
            true = _mover(Motion(hardware), actuator, holds, push, traits)
            reached = true(states)

            def gap(other: Tensor) -> Tensor:
                return displacement(own, reached, other).nan_to_num(0, 0, 0).abs().amax(0)

            errors = [
                torch.maximum(*(gap(true(own.confine(states + side))) for side in (row, -row))) for row in error.diag()
            ]
            return gap(self._predicted(states, actuator, holds)[0]), torch.stack(errors)

        (drift, spread), (unforeseen, carried) = effects(period), effects(delay)
        growth = (spread / error[:, None]).nan_to_num(0, 0, 0)
        return Bounds((unforeseen + carried.sum(0)).tolist(), drift.tolist(), growth.tolist())


def _mover(
    motion: Motion, actuator: Tensor, holds: list[tuple[float, Tensor]], push: Tensor, traits: Traits
) -> Callable[[Tensor], Tensor]:
    return lambda state: motion.through(state, actuator, holds, push, traits)[0]

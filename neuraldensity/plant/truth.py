"""The plant as it is: commands wait in a queue, actuators lag, sensors err, and the controller has only its memory."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.compiled.special import only_where
from neuraldensity.definition.sets import Constant
from neuraldensity.definition.supply import Supply
from neuraldensity.definition.system import System
from neuraldensity.plant.hardware import Derived, Hardware, Motion, Traits, clocked, outline
from neuraldensity.plant.memory import Memory
from neuraldensity.simulation.period import Moved, Sampled, advance

SENSORS = NOISE, BIAS, FLATTERY, FICKLE = range(4)
"""Uniform noise; a steady error; the one that most overstates the margin; and that and its opposite in turn."""
AIMING = 0.2
"""The share of the periods in which a hostile sensor looks at the margin again."""
MODULUS, MULTIPLIER = 65_537, 75
"""Of Lehmer's generator, which is exact in float32."""


class Row(NamedTuple):
    """The parts of the plant's state. It holds all that is random in a run but the disturbance, so a start and its
    disturbances replay a run, and a search over starts also searches the errors."""

    state: Tensor
    measured: Tensor
    belief: Tensor
    memory: Tensor
    actuator: Tensor
    queue: Tensor
    delay: Tensor
    lag: Tensor
    gain: Tensor
    point: Tensor
    bound: Tensor
    bias: Tensor
    sensor: Tensor
    pace: Tensor
    phase: Tensor
    dice: Tensor


class Plant(Derived, Sampled):
    def __init__(
        self,
        memory: Memory,
        design: System,
        cases: Sequence[Hardware],
        margin: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        """Each run is one of `cases`, which need not be what `memory` assumes. They share the first one's rate limits
        and parameters. Hostile sensors overstate `margin`, a function of the design's states."""
        own = memory.own
        self.memory, self.smooth, self.cases, self._margin = memory, design, cases, margin
        self._motion = Motion(cases[0])
        self._erring = torch.stack([case.error.exact for case in cases]).any(0).nonzero()[:, 0].tolist()
        self._cuts = sorted({0.0, 1.0, *(round(case.periods % 1, 6) for case in cases)})
        states, inputs, queued = own.size, own.controls.size, math.ceil(max(case.periods for case in cases))
        sensed, self._reach = own.sensors.size, Constant(_reach_of_sensors(own))
        self._widths = [states, sensed, design.size, memory.size, inputs, queued * inputs, 1, inputs, inputs]
        self._widths += [cases[0].point_size, sensed, sensed, 1, 1, 1, 1]
        self.own_codes = cases[0].trait_codes + sensed + 4
        parts = {
            "dynamics": self._no_rate,
            "clearance": (lambda row: cases[0].parameters.clearance(row[:, :states])) if own.has_constraints else None,
            "legacy": lambda row: own.legacy(self._seen(self.parts(row))),
            "cost": lambda row, control: own.cost(row[:, :states], control),
            "supply": _Starts(self),
        }
        kept = ("ordinary", "clearance_unit", "example_start", "traced_state")
        problem = outline(own, sum(self._widths) - states, **parts, **{key: getattr(own.problem, key) for key in kept})
        super().__init__(problem, design)
        self.has_legacy, self.is_filter_only = own.has_legacy, own.is_filter_only

    @property
    def own(self) -> System:
        return self.memory.own

    def _no_rate(self, *arguments: Tensor) -> Tensor:
        raise NotImplementedError("A plant with memory moves only by whole periods.")

    def parts(self, row: Tensor) -> Row:
        return Row(*row.split(self._widths, -1))

    def _seen(self, row: Row) -> Tensor:
        """The state as the legacy controller gets it."""
        return self.memory.recalled(row.memory).estimate if self.own.sensors.is_partial else row.measured

    def starts(self, states: Tensor, codes: Tensor, case: int = 0) -> Tensor:
        """`codes` are `own_codes` numbers in [0, 1] for each."""
        hardware, count = self.cases[case], len(states)
        traits, bias, sensor, pace, phase, dice = codes.split([hardware.trait_codes, self._widths[1], 1, 1, 1, 1], -1)
        idle, blank = (values.like(states).expand(count, -1) for values in (hardware.idle, self.memory.blank))
        slowest = self.discount * self.period / 4
        row = Row(
            states,
            states,
            states,
            blank,
            idle,
            idle.repeat(1, self._widths[5] // self.controls.size),
            torch.full_like(pace, hardware.periods),
            *hardware.traits(traits),
            hardware.error.like(states).expand(count, -1),
            (8 * bias - 4).clamp(-1, 1),
            (sensor.detach() * len(SENSORS)).floor().clamp(max=FICKLE),
            slowest * (0.5 / slowest) ** pace.detach(),
            phase.detach(),
            (dice.detach() * (MODULUS - 2)).floor() + 1,
        )
        return torch.cat(self._sensed(row, aiming=1), -1)

    def lifted(self, states: Tensor, is_typical: bool = False) -> Tensor:
        if not is_typical:
            return self.starts(states, torch.rand(len(states), self.own_codes, device=states.device))
        with seeded("typical"):
            codes = torch.rand(len(states), self.own_codes)
        codes[:, : self.cases[0].trait_codes], codes[:, -4] = 0.5, NOISE
        return self.starts(states, codes)

    def informed(self, rows: Tensor) -> Tensor:
        if not self.own.sensors.is_partial:
            return rows
        row = self.parts(rows)
        memory, belief = self.memory.observe(self.memory.informed(row.state), row.measured)
        return torch.cat(row._replace(memory=memory, belief=belief), -1)

    def from_numbered(self, start: Tensor) -> Tensor:
        """A start that was stored with a landmark's number in the place of a point."""
        at, parameters = sum(self._widths[: Row._fields.index("point")]), self.cases[0].parameters
        if not parameters.size or len(start) != self.size - parameters.size + 1:
            return start
        return torch.cat([start[:at], start.new_tensor(parameters.landmarks[int(start[at])]), start[at + 1 :]])

    def without_stops(self, axis: int) -> System:
        freed = super().without_stops(axis)
        vars(freed)["_motion"] = self._motion.without_stops(axis)
        return freed

    def advance(self, start: Moved, control: Tensor, disturbance: Tensor, exact: bool) -> Moved:
        row, size = self.parts(start.state), self.own.size
        queue, actuator = torch.cat([control, row.queue], -1), row.actuator
        moved = start._replace(state=row.state, remainder=start.remainder[:, :size])
        for begin, end in itertools.pairwise(self._cuts):
            command, duration = self._in_force(queue, row.delay, (begin + end) / 2), (end - begin) * self.period
            inputs = torch.cat([command, actuator, *Traits(row.lag, row.gain, row.point)], -1)
            timed = Moved(clocked(moved.state), clocked(moved.remainder), moved.lowest)
            timed = advance(self._motion, timed, inputs, disturbance, duration, exact)
            moved = Moved(timed.state[:, :size], timed.remainder[:, :size], timed.lowest)
            actuator = self.cases[0].actuator_after(actuator, command, row.lag, duration)
        memory, queue = self.memory.commit(row.memory, control), queue[:, : row.queue.shape[1]]
        after = torch.cat(
            self._sensed(row._replace(state=moved.state, memory=memory, actuator=actuator, queue=queue)), -1
        )
        return Moved(after, torch.cat([moved.remainder, torch.zeros_like(after[:, size:])], -1), moved.lowest)

    def _in_force(self, queue: Tensor, delay: Tensor, share: float) -> Tensor:
        """The command that the actuator follows at that share of the period."""
        commands = queue.split(self.controls.size, -1)
        youngest, *older = sorted({math.ceil(case.periods - share) for case in self.cases})
        command = commands[youngest]
        for age in older:
            command = torch.where(delay - share > age - 1, commands[age], command)
        return command

    def _sensed(self, row: Row, aiming: float = AIMING) -> Row:
        sensors = self.own.sensors
        measured = sensors.read(row.state)
        if self._erring:
            dice, draws = row.dice, []
            for _ in range(sensors.size):
                dice = MULTIPLIER * dice - MODULUS * (MULTIPLIER * dice / MODULUS).floor()
                draws.append(2 * dice / MODULUS - 1)
            if self._margin is not None:
                is_due = (row.sensor[:, 0] >= FLATTERY) & (row.bound > 0).any(-1) & (dice[:, 0] < aiming * MODULUS)
                arguments = [part.detach() for part in (row.state, row.actuator, row.bound, row.bias)]
                row = row._replace(bias=only_where(is_due, self._flattery, arguments, [row.bias])[0])
            error = torch.where(row.sensor == NOISE, torch.cat(draws, -1), row.bias)
            phase = row.phase + row.pace - (row.phase + row.pace).floor()
            error = torch.where((row.sensor == FICKLE) & (phase < 0.5), -error, error)
            measured, row = sensors.wrap(measured + row.bound * error), row._replace(dice=dice, phase=phase)
        memory, belief = self.memory.observe(row.memory, measured)
        return row._replace(measured=measured, memory=memory, belief=belief)

    def _flattery(self, state: Tensor, actuator: Tensor, bound: Tensor, bias: Tensor) -> list[Tensor]:
        assert self._margin is not None
        reach, actuators = self._reach.like(state), actuator[:, self.memory.hardware.sluggish]
        nudges = torch.stack([0 * state, *(bound[:, at, None] * reach[at] for at in self._erring)])
        moved = torch.cat([state + nudges, actuators.expand(len(nudges), -1, -1)], -1)
        plain, *nudged = self._margin(moved.flatten(0, 1)).view(len(nudges), -1, 1)
        signs = list(bias.split(1, -1))
        for axis, margin in zip(self._erring, nudged, strict=True):
            signs[axis] = torch.where(margin == plain, signs[axis], (margin - plain).sign())
        return [torch.cat(signs, -1)]


def measured_in(system: System, rows: Tensor) -> Tensor:
    return system.parts(rows).measured if isinstance(system, Plant) else rows


@torch.no_grad()
def _reach_of_sensors(own: System) -> Tensor:
    """For each measurement, the shortest move of the state that would on average raise it by 1."""
    sensors, radius = own.sensors, own.domain.radius.exact.float()
    if sensors.function is None:
        return torch.eye(own.size)[sensors.sources]
    with seeded("sensors"):
        states = own.supply.sample(256)
    slopes = torch.stack(
        [(sensors.read(states + nudge) - sensors.read(states)).mean(0) for nudge in radius.diag() / 100]
    )
    return (slopes / slopes.square().sum(0).clamp(min=1e-30)).T * radius / 100


class _Starts(Supply):
    def __init__(self, plant: Plant) -> None:
        self._plant, self._own = plant, plant.own.supply
        self.code_size = self._own.code_size + plant.own_codes

    def decode(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        states, valid = self._own.decode(codes[:, : self._own.code_size])
        return self._plant.starts(states, codes[:, self._own.code_size :]), valid

    def sample_codes(self, count: int, device: torch.device | str = "cpu") -> Tensor:
        return torch.cat(
            [self._own.sample_codes(count, device), torch.rand(count, self._plant.own_codes).to(device)], -1
        )

"""What a loop makes of overrides, restarts, and lost or implausible samples, in torch.

The proved safeguard does the same soundly, in proof/guard.c. This serves the policy's belief and the loops without a
proof, and its bounds are sampled.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.compiled.special import only_where
from neuraldensity.definition.sets import Constant
from neuraldensity.definition.system import System, least
from neuraldensity.models.model import Model
from neuraldensity.plant.layer import memory_of
from neuraldensity.proof.safeguard import HEALTH, PATIENCE
from neuraldensity.simulation.integrator import displacement

LENIENCE, PLAUSIBLE, PLAUSIBLE_SHARE = 1.5, 2e-4, 0.05
"""A measurement may miss by that many times the sampled bounds, that share of the width, and that share of its move."""
SETTLING_LAGS = 4
STILL, STILL_ACTUATOR, STILL_STANDOFF = 1e-6, 0.01, 0.05
"""A plant at rest moves by at most that share of each width in a period, its actuators are that near the command, and
it is clear by that share of the stand-off."""
DECIDED, BACKED_UP, PASSED = range(3)


class Kept(NamedTuple):
    """The parts of a loop's row. Zeros are a blank one."""

    age: Tensor
    """0 before the first sample, 1 after a real one, and 2 after a lost one. -1 if `memory` is up to date."""
    settling: Tensor
    """The periods until an unknown start is forgotten."""
    wary: Tensor
    """The periods until measurements are trusted again."""
    command: Tensor
    memory: Tensor


class Tracker:
    def __init__(self, system: System, patience: int = PATIENCE, has_model: bool = True) -> None:
        """Unless it `has_model`, it calls none of the problem's functions, and expects that nothing moves."""
        self.system, self.memory, self.patience, self._has_model = system, memory_of(system), patience, has_model
        memory, hardware = self.memory, self.memory.hardware
        self.own = own = memory.own
        self.widths = [1, 1, 1, own.controls.size, memory.size]
        self.size = sum(self.widths)
        sweep = SETTLING_LAGS * hardware.lag.exact + 2 * own.controls.radius.exact / hardware.rate.exact
        self.settling = math.ceil(hardware.periods + float(sweep.max()) / own.period)
        bounds = memory.measured() if has_model and not memory.is_needed else memory.bounds
        self._drift, growth = Constant(bounds.drift), Constant(bounds.growth).exact
        error = Constant(bounds.settled).exact if bounds.settled else hardware.error.exact
        self._stillness = Constant(STILL * own.width.exact + error @ (growth - torch.eye(own.size)).abs())

    def parts(self, kept: Tensor) -> Kept:
        return Kept(*kept.split(self.widths, -1))

    def track(self, row: Tensor, measured: Tensor, applied: Tensor, cues: Tensor) -> list[Tensor]:
        """`cues` say whether the sample is lost, and whether `applied` is given. Returns the row, which still lacks
        this period's command; the measurement, or what stands in for it; the belief; and the health."""
        kept, memory, (is_lost, is_told) = self.parts(row), self.memory, (cues > 0).split(1, -1)
        moved = kept.memory
        if self._has_model:
            moved = memory.commit(moved, torch.where(is_told, applied, kept.command), expects=True)
            moved = moved if memory.is_needed else moved.nan_to_num(0, 0, 0)  # a bare policy works where they fail
        before = torch.where(kept.age > 0, moved, torch.where(kept.age < 0, kept.memory, memory.blank.like(row)))
        expected = memory.sensors.read(memory.recalled(before).estimate)
        seen, belief = memory.observe(before, measured := torch.where(is_lost, expected, memory.sensors.wrap(measured)))
        seen = memory.without_sample(before, seen, is_lost) if memory.is_noisy else seen

        wary = (kept.wary - (~is_lost).float()).clamp(min=0)
        if self._has_model:
            is_odd = self._contradicts(kept.memory, before, measured) & (kept.age == 1) & ~is_lost
            wary = torch.where(is_odd, float(self.patience), wary)
        is_restless = (kept.age == 0) & is_told & (applied != memory.hardware.idle.like(row)).any(-1, keepdim=True)
        settling = torch.where(is_restless, float(self.settling), kept.settling)
        health = torch.where(wary > 0, float(HEALTH.index("implausible")), (is_lost | (settling > 0)).float())
        after = Kept(1 + is_lost.float(), (settling - 1).clamp(min=0), wary, kept.command, seen)
        return [torch.cat(after, -1), measured, belief, torch.cat([health, (is_lost | (settling > 0)).float()], -1)]

    def review(self, model: Model | None, belief: Tensor, status: Tensor, *desired: Tensor) -> list[Tensor]:
        """What becomes of a sampled safeguard's decision, or without a `model` of a bare one. `status` is from `track`.
        Returns another input; whether that is not needed, is the backup's or is the desired one; and the health."""
        system, (health, is_unsure) = self.system, status.split(1, -1)
        control, choice, is_outside = (
            belief.new_zeros(len(belief), system.controls.size),
            0 * health,
            system.outside(belief),
        )
        if model is not None:
            (control,) = only_where(is_unsure[:, 0] > 0, lambda state: [model.backup(state)], [belief], [control])
            for command in (system.controls.snap(system.controls.project(part)) for part in desired):
                choice = PASSED * self._rests_safely(model, belief, command).float()
                control = torch.where(is_unsure > 0, control, command)
            choice = torch.where(is_unsure > 0, float(BACKED_UP), choice)
            is_outside = is_outside | (least(model.margins(belief)) < 0)
        elif self._has_model and system.has_constraints:
            is_outside = is_outside | (least(system.clearance(belief)) < 0)
        return [
            control,
            choice,
            torch.where(is_outside[:, None] & (health == 0), float(HEALTH.index("outside")), health),
        ]

    def _contradicts(self, last: Tensor, now: Tensor, measured: Tensor) -> Tensor:
        memory, sensors = self.memory, self.own.sensors
        earlier, expected = (sensors.read(memory.recalled(row).estimate) for row in (last, now))
        middle, radius = memory.foreseen(now) if memory.is_noisy else (expected, self._drift.like(now))
        room = LENIENCE * radius + memory.hardware.error.like(now) + PLAUSIBLE * sensors.width.like(now)
        room = room + PLAUSIBLE_SHARE * displacement(sensors, earlier, expected).abs()
        return (displacement(sensors, measured, middle).abs() > room).any(-1, keepdim=True)

    def _rests_safely(self, model: Model, belief: Tensor, desired: Tensor) -> Tensor:
        """A plant with noisy sensors may creep unseen, so it must be clear by the whole stand-off."""
        own, sluggish = self.own, self.memory.hardware.sluggish
        state, pushes = own.confine(belief[:, : own.size]), own.disturbances
        needed = (1 if self.memory.is_noisy else STILL_STANDOFF) * model.standoff
        holds = [self.system.clearance(belief, desired) >= needed]
        for side in (-1, 1):
            push = pushes.extreme(belief.new_full((len(belief), pushes.size), side))
            rate = own.stopped(state, own.dynamics(state, desired, push))
            holds.append(own.period * rate.abs() <= self._stillness.like(state))
        for at, actuator in zip(sluggish, belief[:, own.size :].T, strict=True):
            holds.append(
                ((actuator - desired[:, at]).abs() <= STILL_ACTUATOR * float(own.controls.radius.exact[at]))[:, None]
            )
        return torch.cat(holds, -1).all(-1, keepdim=True)

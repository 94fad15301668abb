"""The memory of a controller that is not given every state."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.definition.sets import Constant
from neuraldensity.definition.system import least
from neuraldensity.plant.hardware import Hardware, Motion, Traits
from neuraldensity.plant.memory import Bounds, Holds, Memory, Recalled
from neuraldensity.simulation.integrator import displacement

NUDGE, FINEST = 3e-3, 2e-5
"""In half-widths: the step of the slopes, and the least error of a sensor or of a prediction."""
SPREADS = 3.0
"""The standard deviations that stand for a bound, while the estimate has not settled."""
RUNS, STEPS = 1024, (200, 1500)
SETTLED = 1.15
"""An estimate has settled once its spread is within this factor of its last."""
HOPELESS = 0.7
"""In half-widths. A guess of the domain's middle errs by no more than 1."""
AGREEING = 0.8
"""An error in a state has a dangerous side if that share of its effects on the clearances have one sign."""


class Observer(Memory):
    """An extended Kalman filter. A row has no `middle`, and its `radius` is the covariance, in half-widths.

    Its error is measured, under errors and disturbances that jump between their extremes. Until it is down to that, the
    belief leans to the dangerous side of the estimate."""

    def __init__(self, hardware: Hardware, bounds: Bounds | None = None) -> None:
        self._prepare(hardware, 0, hardware.own.size**2)
        own, self.is_needed = self.own, True
        self._radius, self._nudges = own.domain.radius, Constant(NUDGE * own.domain.radius.exact.diag())
        self._variances = (hardware.error.exact + FINEST * self.sensors.width.exact / 2).square().tolist()
        with seeded("memory"):
            usual = own.supply.sample(RUNS).double().mean(0)
        self.blank = Constant(
            torch.cat([hardware.idle.exact.repeat(self._count + 1), usual, torch.eye(own.size).flatten()])
        )
        self._noise = Constant(bounds.noise if bounds else self._process_noise())
        self.bounds = bounds or self.measured()
        self._lean, self._settled = Constant(self.bounds.lean), Constant(self.bounds.settled)
        self._surprise = Constant(self.bounds.surprise)

    def first_belief(self, state: Tensor) -> Tensor:
        """Of a settled estimate that is exactly `state`."""
        return self._belief(self.recalled(self.blank.like(state).expand(len(state), -1)), state)

    def hopeful_belief(self, state: Tensor) -> Tensor:
        """That of which `state` is the worst case. So a start counts as lost only if it really is."""
        shift = self._lean.like(state) * self._settled.like(state)
        return self.first_belief(state) - torch.nn.functional.pad(shift, (0, len(self.hardware.sluggish)))

    def informed(self, state: Tensor) -> Tensor:
        spreads = self._settled.like(state) / self._radius.like(state) / SPREADS
        known = self.recalled(super().informed(state))
        return torch.cat(
            known._replace(estimate=state, radius=spreads.square().diag().flatten().expand(len(state), -1)), -1
        )

    def observe(self, memory: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
        known = self._corrected(self.recalled(memory), measured)
        spread = self._spread(known) * self._radius.like(memory)
        excess = (SPREADS * spread - self._settled.like(memory)).relu()
        leaning = known.estimate + self._lean.like(memory) * excess
        wary = torch.where(self._lean.like(memory) * excess == 0, known.estimate, self.own.domain.project(leaning))
        return torch.cat(known, -1), self._belief(known, self._near_readings(wary, measured))

    def without_sample(self, before: Tensor, seen: Tensor, is_lost: Tensor) -> Tensor:
        return torch.where(is_lost, before, seen)

    def foreseen(self, memory: Tensor) -> tuple[Tensor, Tensor]:
        known = self.recalled(memory)
        expected, slopes = self._reading(known.estimate)
        variances = ((slopes @ self._covariance(known)) * slopes).sum(-1)
        return expected, self._surprise.like(memory) + SPREADS * variances.relu().sqrt()

    def _carried(self, known: Recalled, holds: Holds) -> Recalled:
        def moved(state: Tensor) -> Tensor:
            return self._predicted(state, known.actuator, holds)[0]

        after, radius = moved(known.estimate), self._radius.like(known.estimate)
        changes = [displacement(self.own, after, moved(state)) / step for state, step in self._nudged(known.estimate)]
        slopes = torch.stack(changes, -1) / radius[:, None]
        covariance = slopes @ self._covariance(known) @ slopes.mT + self._noise.like(after)
        # A state that nothing tells of grows no less certain than it began.
        shrink = _diagonal(covariance).clamp(min=1).rsqrt()
        return known._replace(estimate=after, radius=(covariance * shrink[:, None] * shrink[..., None]).flatten(1))

    def _corrected(self, known: Recalled, measured: Tensor) -> Recalled:
        """One measurement at a time, in Joseph's form, which float32 cannot make indefinite."""
        (expected, slopes), covariance = self._reading(known.estimate), self._covariance(known)
        misses, change = displacement(self.sensors, expected, measured), torch.zeros_like(known.estimate)
        for slope, miss, variance in zip(slopes.unbind(1), misses.T, self._variances, strict=True):
            along = (covariance * slope[:, None]).sum(-1)
            gain = along / ((along * slope).sum(-1, keepdim=True).relu() + variance)
            change = change + gain * (miss - (slope * change).sum(-1))[:, None]
            kept = covariance - gain[..., None] * along[:, None]
            covariance = kept - ((kept * slope[:, None]).sum(-1) - variance * gain)[..., None] * gain[:, None]
        estimate = self.own.confine(known.estimate + change * self._radius.like(change))
        return known._replace(estimate=estimate, radius=((covariance + covariance.mT) / 2).flatten(1))

    def _near_readings(self, state: Tensor, measured: Tensor) -> Tensor:
        """A belief is one that a state's own sensor allows. The filter keeps its miss, or it would learn slowly."""
        axes, off = list(state.unbind(-1)), displacement(self.sensors, measured, self.sensors.read(state))
        for at, (source, error) in enumerate(
            zip(self.sensors.sources, self.hardware.error.exact.tolist(), strict=True)
        ):
            if source >= 0:
                axes[source] = measured[:, at] + off[:, at].clamp(-error, error)
        return self.own.confine(torch.stack(axes, -1))

    def _reading(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """What the sensors would give, and its slopes for each half-width: (batch, measurements, states)."""
        expected = self.sensors.read(state)
        if self.sensors.function is None:
            return expected, self._radius.like(state).diag()[self.sensors.sources].expand(len(state), -1, -1)
        changes = [(self.sensors.read(nudged) - expected) / step for nudged, step in self._nudged(state)]
        return expected, torch.stack(changes, -1)

    def _nudged(self, state: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Along each axis, away from the nearer stop; and by how many half-widths."""
        sides = torch.where(state > self.own.domain.center.like(state), -1.0, 1.0).split(1, -1)
        return [
            (state + side * nudge, side * NUDGE) for side, nudge in zip(sides, self._nudges.like(state), strict=True)
        ]

    def _covariance(self, known: Recalled) -> Tensor:
        return known.radius.unflatten(-1, (self.own.size, -1))

    def _spread(self, known: Recalled) -> Tensor:
        return _diagonal(self._covariance(known)).clamp(min=1e-20).sqrt()

    @torch.no_grad()
    def _process_noise(self) -> Tensor:
        truly, usual = self._sampled_periods(self._next_period)
        misses = (displacement(self.own, usual, truly(0)) / self._radius.like(usual)).nan_to_num(0, 0, 0).double()
        return misses.T @ misses / len(misses) + FINEST**2 * torch.eye(self.own.size)

    @torch.no_grad()
    def measured(self) -> Bounds:
        self._require_certain_sensors()
        own = self.own
        steps = min(max(round(6 / own.discount / own.period), STEPS[0]), STEPS[1])
        with seeded("observer"):
            errors, spreads, surprises = self._trial(steps)
            effects = self._effects_on_clearances(min(steps, math.ceil(1 / own.discount / own.period)))
        last = spreads[steps // 2 :].amax(0)
        settling = 1 + int((spreads > SETTLED * last).any(-1).sum())
        settled = torch.maximum(errors[settling:].amax(0), last * self._radius.like(last))
        settled = torch.stack([self._within_sensor(at, error) for at, error in enumerate(settled)])
        for axis, error, effect in zip(own.states, settled.tolist(), effects.abs().sum(0), strict=True):
            if error > HOPELESS * (axis.high - axis.low) / 2 and effect > 0:
                raise InputError(
                    f"{axis.name} cannot be recovered from {', '.join(self.sensors.names)}: its estimate errs by up to "
                    f"{error:.3g}, in a range of {axis.high - axis.low:.3g}, and safety depends on it. Measure it or "
                    "something that it moves, or declare smaller sensor errors or disturbances."
                )
        agreement = (effects.sum(0) / effects.abs().sum(0)).nan_to_num(0)
        return replace(
            self._bounds_for(settled),
            noise=self._noise.exact.tolist(),
            settled=settled.tolist(),
            settling=settling,
            surprise=surprises[settling:].amax(0).tolist(),
            lean=torch.where(agreement.abs() > AGREEING, -agreement.sign(), 0).tolist(),
        )

    def _require_certain_sensors(self) -> None:
        parameters = self.hardware.parameters
        with seeded("observer"):
            states = self.own.domain.sample(64)
        for variant in map(parameters.at, parameters.landmarks) if self.sensors.function else ():
            if not variant.functions["measurement"](states).equal(self.own.functions["measurement"](states)):
                raise InputError(
                    "An uncertain parameter changes the measurement. Fix it there, and add its effect to sensor_error."
                )

    def _within_sensor(self, axis: int, error: Tensor) -> Tensor:
        """The belief and the truth may lie on opposite sides of the reading."""
        pairs = zip(self.sensors.sources, self.hardware.error.like(error), strict=True)
        return min([error, *(2 * own for source, own in pairs if source == axis)])

    def _trial(self, steps: int) -> list[Tensor]:
        """For each period: the largest errors, the usual spreads, and the largest misses of the predictions."""
        own, hardware = self.own, self.hardware
        sizes = own.controls.size, own.disturbances.size, self.sensors.size
        rate = math.pi * (steps / 4) ** -torch.rand(RUNS, 1) * (1 + 0.1 * torch.randn(RUNS, sum(sizes)))
        waves = (rate * torch.arange(steps)[:, None, None] + 2 * math.pi * torch.rand_like(rate)).sin()
        commands, pushes, errors = waves.split(sizes, -1)
        given = (
            own.controls.extreme(commands),
            own.disturbances.extreme(pushes),
            hardware.error.like(rate) * errors.sign(),
        )
        starts, traits = own.supply.sample(RUNS), hardware.traits(torch.rand(RUNS, hardware.trait_codes))
        fresh = starts[torch.randint(RUNS, (steps, RUNS))]
        carried = [starts, self.blank.like(starts).repeat(RUNS, 1), *traits]
        found = own.loop(partial(self._tried, Motion(hardware)))(carried, [*given, fresh], steps)[1]
        errors, spreads, surprises = (part.nan_to_num(0) for part in found)
        return [errors.amax(1), spreads.quantile(0.9, 1), surprises.amax(1)]

    def _tried(self, motion: Motion, state: Tensor, memory: Tensor, *rest: Tensor) -> list[Tensor]:
        """Nothing steers these runs. One that leaves the safe part of the domain begins anew, and keeps its error."""
        own, traits, (command, push, error, fresh) = self.own, Traits(*rest[:3]), rest[3:]
        measured, known = self.sensors.read(state) + error, self.recalled(memory)
        surprise = displacement(self.sensors, self.sensors.read(known.estimate), measured).abs()
        known = self._corrected(known, measured)
        found = displacement(own, state, known.estimate).abs(), self._spread(known), surprise
        holds = self._next_period(torch.cat([command, known.pending], -1))
        state = motion.through(state, known.actuator, holds, push, traits)[0]
        known = self.recalled(self.commit(torch.cat(known, -1), command))
        is_out = (own.outside(state) | ~(least(own.clearance(state)) >= 0))[:, None]
        moved = own.confine(fresh + displacement(own, state, known.estimate))
        known = known._replace(estimate=torch.where(is_out, moved, known.estimate))
        return [torch.where(is_out, fresh, state), torch.cat(known, -1), *traits, *found]

    def _effects_on_clearances(self, steps: int) -> Tensor:
        """Of a nudge to each state, on runs that are left alone: (runs × constraints, states)."""
        own, starts = self.own, self.own.supply.sample(64)
        if not own.has_constraints:
            return torch.ones(2, own.size) * torch.tensor([[1], [-1]])

        def idling(state: Tensor) -> list[Tensor]:
            idle = self.hardware.idle.like(state).expand(len(state), -1)
            return [self._predicted(state, idle, [(1, idle)])[0], own.clearance(state)]

        nudged = torch.cat([starts, *(own.confine(starts + nudge) for nudge in self._nudges.like(starts))])
        clearances = own.loop(idling)([nudged], [], max(steps, 2))[1][0].unflatten(1, (-1, len(starts)))
        changes = (clearances[:, 1:] - clearances[:, :1]).nan_to_num(0, 0, 0).sum(0)
        return (changes / clearances[0, 0].abs().mean(0).clamp(min=1e-30)).flatten(1).T


def _diagonal(matrices: Tensor) -> Tensor:
    return torch.stack([matrices[:, at, at] for at in range(matrices.shape[1])], -1)

"""The one integrator, and closed-loop runs built on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.signals import Feedback, Scripted, Signal, scripted
from neuraldensity.system import System, least

STRETCH = 120
"""About how many steps are taken at a time. It has many divisors, so that short cycles end where they began."""


def _moved(state: Tensor, rate: Tensor, duration: float | Tensor) -> Tensor:
    return torch.addcmul(state, rate, duration) if isinstance(duration, Tensor) else state.add(rate, alpha=duration)


def runge_kutta(rate: Callable[[Tensor], Tensor], state: Tensor, duration: float | Tensor, order: int = 4) -> Tensor:
    """One step of the classical method (order 4) or the midpoint method (order 2)."""
    first = rate(state)
    second = rate(_moved(state, first, duration / 2))
    if order == 2:
        return _moved(state, second, duration)
    third = rate(_moved(state, second, duration / 2))
    fourth = rate(_moved(state, third, duration))
    return _moved(state, torch.add(first + fourth, second + third, alpha=2), duration / 6)


def step(
    system: System, state: Tensor, control: Tensor, disturbance: Tensor, duration: float | Tensor, order: int = 4
) -> Tensor:
    """Advance with the inputs held. Every stage respects saturating and periodic axes."""

    def rate(stage: Tensor) -> Tensor:
        return system.dynamics(stage if stage is state else system.confine(stage), control, disturbance)

    return system.confine(runge_kutta(rate, state, duration, order))


def anticipated(system: System, state: Tensor, rate: Tensor, duration: float) -> Tensor:
    """Where to ask the policy for a step of several control periods.

    Holding the first input for the whole step would give it a lag that it does not have. So it is asked at the
    predicted middle of the step, less the half period by which it really lags.
    """
    lead = (duration - system.period) / 2
    return system.confine(state.add(rate, alpha=lead)) if lead > 0 else state


def displacement(system: System, start: Tensor, end: Tensor) -> Tensor:
    """`end - start`, the short way round periodic axes."""
    change = end - start
    if not system.periodic:
        return change
    width = system.width.like(change)
    turns = torch.zeros_like(change)
    turns[:, system.periodic] = (change.detach() / width).round()[:, system.periodic]
    return change - turns * width


def discounted_length(discount: float, duration: float) -> float:
    """∫ exp(-κt) dt over one step."""
    return -math.expm1(-discount * duration) / discount


@dataclass(frozen=True)
class Runs:
    """A batch of closed-loop runs. The paths are (samples, runs, size), taken at `times`."""

    cost: Tensor
    clearance: Tensor
    """The least of each constraint over each run, (runs, constraints)."""
    finite: Tensor
    times: Tensor
    states: Tensor
    controls: Tensor
    disturbances: Tensor
    flagged: Tensor
    """The share of its steps at which a `Tuned` policy raised its flag, (runs,)."""

    @property
    def least_clearance(self) -> Tensor:
        """(runs,); NaN for a run that met NaN or infinity."""
        return least(self.clearance).masked_fill(~self.finite, math.nan)

    @property
    def unsafe(self) -> Tensor:
        return ~(self.least_clearance >= 0)


class Tuned(NamedTuple):
    """A policy with its own settings for each run, that may raise a flag at each step."""

    law: Callable[[Tensor, Tensor], tuple[Tensor, Tensor | float]]
    """states, settings -> controls, flags"""
    settings: Tensor


def simulate(
    system: System,
    policy: Feedback | Tuned,
    signal: Signal,
    starts: Tensor,
    duration: float,
    *,
    period: float | None = None,
    record_every: int | None = None,
    anticipate: bool = False,
    give_up_below: Tensor | None = None,
) -> Runs:
    """Hold each input for one period. Only the first sample of the paths is kept unless `record_every` is set.

    With `anticipate`, a `period` longer than the system's stands in for it, and does not slow the controller.
    A run whose clearances fall to `give_up_below` may end there: its cost stops growing, and its path turns NaN.
    """
    hold, every = period or system.period, record_every or STRETCH
    clock = hold * torch.arange(max(1, round(duration / hold)), dtype=torch.float64)
    tuned = policy if isinstance(policy, Tuned) else Tuned(lambda state, _: (policy(state), 0), starts[:, :0])
    batch, stretch = _Batch(system, tuned, scripted(signal), starts, hold, anticipate), every * max(1, STRETCH // every)
    samples = [batch.advance(clock, stretch, every)]
    for first in range(stretch, len(clock), stretch):
        if give_up_below is not None:
            batch.give_up(give_up_below)
        paths = batch.advance(clock[first:], stretch, every)
        if record_every:
            samples.append(paths)
    states, controls, disturbances = (torch.cat(path) for path in zip(*samples, strict=True))
    tally, times = batch.tally, clock[:: record_every or len(clock)].to(starts)
    finite = tally.finite & tally.cost.isfinite()
    return Runs(tally.cost, tally.lowest, finite, times, states, controls, disturbances, tally.flags / len(clock))


class _Tally(NamedTuple):
    """What each run carries from step to step."""

    state: Tensor
    rate: Tensor
    lowest: Tensor
    finite: Tensor
    cost: Tensor
    flags: Tensor


class _Batch:
    """Runs in progress. One that ends a stretch where it began it, to the last bit and under a disturbance that no
    longer depends on time, would only do the same again. It is not stepped further, and its stretch is repeated."""

    def __init__(
        self, system: System, policy: Tuned, signal: Scripted, starts: Tensor, hold: float, anticipate: bool
    ) -> None:
        self._system, self._policy, self._signal, self._hold = system, policy, signal, hold
        self._anticipate = anticipate and hold > system.period
        self._loop, self._live, self._paths = system.loop(self._step), torch.arange(len(starts)), list[Tensor]()
        zeros = starts.new_zeros(len(starts))
        self.tally = _Tally(starts, torch.zeros_like(starts), system.clearance(starts), zeros == 0, zeros, zeros)

    def advance(self, times_left: Tensor, stretch: int, every: int) -> list[Tensor]:
        """The states, controls and disturbances at each `every`-th of the next `stretch` times."""
        steps = min(stretch, len(times_left))
        self._paths = [path[: -(-steps // every)] for path in self._paths]
        if len(self._live) or not self._paths:
            self._advance_live(times_left, steps, every)
        return self._paths

    def give_up(self, levels: Tensor) -> None:
        lost = (self.tally.lowest <= levels).any(-1)
        self._live = self._live[~lost.cpu()[self._live]]
        self._paths = [path.masked_fill(lost[:, None], math.nan) for path in self._paths]

    def _advance_live(self, times_left: Tensor, steps: int, every: int) -> None:
        system, live, so_far = self._system, self._live, _Tally(*(part[self._live] for part in self.tally))
        zeros, settings = so_far.cost.new_zeros(len(live)), self._policy.settings[live]
        weights = discounted_length(system.discount, self._hold) * (-system.discount * times_left[:steps]).exp()
        given = [weights[:, None].to(zeros).expand(-1, len(live)), settings.expand(steps, *settings.shape)]
        given.append(self._signal.script(times_left[:steps], live).to(zeros.device))
        carried, paths = self._loop(so_far._replace(cost=zeros, flags=zeros), given, steps, every)

        after = _Tally(*carried)
        recurs = (after.state == so_far.state).all(-1) & (after.rate == so_far.rate).all(-1)
        recurs &= bool(times_left[0] >= self._signal.steady_from) and not after.state.requires_grad
        rest, own = (discounted_length(system.discount, count * self._hold) for count in (len(times_left), steps))
        after = after._replace(
            cost=so_far.cost + torch.where(recurs, rest / own, 1) * after.cost,
            flags=so_far.flags + torch.where(recurs, len(times_left) / steps, 1) * after.flags,
        )
        rows = live.to(zeros.device)
        self.tally = _Tally(*(part.index_copy(0, rows, new) for part, new in zip(self.tally, after, strict=True)))
        if self._paths:
            paths = [old.index_copy(1, rows, new) for old, new in zip(self._paths, paths, strict=True)]
        self._live, self._paths = live[~recurs.cpu()], paths

    def _step(self, *values: Tensor) -> tuple[Tensor, ...]:
        state, rate, lowest, finite, cost, flags, weight, settings, cues = values
        system, hold = self._system, self._hold
        control, flag = self._policy.law(
            anticipated(system, state, rate, hold) if self._anticipate else state, settings
        )
        disturbance = self._signal.law(state, cues)
        after = step(system, state, control, disturbance, hold)
        # A broken run stays marked, and is parked so that the policy never sees its NaN.
        finite = finite & ((after.detach() * 0).sum(-1) + (control.detach() * 0).sum(-1) == 0)
        after = torch.where(finite[:, None], after, state)
        moved = displacement(system, state, after)
        cost = torch.addcmul(cost, weight, system.cost(system.confine(state.add(moved, alpha=0.5)), control))
        lowest = torch.minimum(lowest, system.clearance(after))
        tally = _Tally(after, moved / hold if self._anticipate else rate, lowest, finite, cost, flags + flag)
        return *tally, state, control, disturbance

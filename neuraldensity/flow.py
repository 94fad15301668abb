"""The one integrator, and closed-loop runs built on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.signals import Feedback, Signal, scripted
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

    law: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
    """states, settings -> controls, flags"""
    settings: Tensor


class _Tally(NamedTuple):
    """What each run carries from step to step."""

    state: Tensor
    rate: Tensor
    lowest: Tensor
    finite: Tensor
    cost: Tensor
    flags: Tensor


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
    hold, cued = period or system.period, scripted(signal)
    steps, every = max(1, round(duration / hold)), record_every or STRETCH
    law, settings = policy if isinstance(policy, Tuned) else (lambda state, _: (policy(state), 0), starts[:, :0])

    def advance(*values: Tensor) -> tuple[Tensor, ...]:
        state, rate, lowest, finite, cost, flags, weight, own_settings, cues = values
        control, flag = law(anticipated(system, state, rate, hold) if anticipate else state, own_settings)
        disturbance = cued.law(state, cues)
        after = step(system, state, control, disturbance, hold)
        # A broken run stays marked, and is parked so that the policy never sees its NaN.
        finite = finite & ((after.detach() * 0).sum(-1) + (control.detach() * 0).sum(-1) == 0)
        after = torch.where(finite[:, None], after, state)
        moved = displacement(system, state, after)
        cost = torch.addcmul(cost, weight, system.cost(system.confine(state.add(moved, alpha=0.5)), control))
        rate = moved / hold if anticipate and hold > system.period else rate
        lowest = torch.minimum(lowest, system.clearance(after))
        return *_Tally(after, rate, lowest, finite, cost, flags + flag), state, control, disturbance

    zeros = starts.new_zeros(len(starts))
    tally = _Tally(starts, torch.zeros_like(starts), system.clearance(starts), zeros == 0, zeros, zeros)
    clock = hold * torch.arange(steps, dtype=torch.float64)
    weights = discounted_length(system.discount, hold) * (-system.discount * clock).exp()
    loop, live, stretch = system.loop(advance), torch.arange(len(starts)), every * max(1, STRETCH // every)
    samples: list[list[Tensor]] = []
    lost = zeros != 0
    for first in range(0, steps, stretch):
        times, length = clock[first : first + stretch], min(stretch, steps - first)
        # The runs that are no longer live repeat their last stretch.
        paths = (
            [path[: -(-length // every)].masked_fill(lost[:, None], math.nan) for path in samples[-1]] if first else []
        )
        if len(live):
            before = _Tally(*(part[live] for part in tally))._replace(cost=zeros[live], flags=zeros[live])
            given = [weights[first : first + length, None].to(starts).expand(-1, len(live))]
            given += [settings[live].expand(length, *settings[live].shape), cued.script(times, live).to(starts.device)]
            carried, found = loop(before, given, length, every)
            after = _Tally(*carried)
            paths = [
                path.index_copy(1, live.to(path.device), new) for path, new in zip(paths, found, strict=False)
            ] or found

            # A run that is back where it was, to the last bit, would only do the same again.
            recurs = (after.state == before.state).all(-1) & (after.rate == before.rate).all(-1)
            recurs &= bool(times[0] >= cued.steady_from) and not after.state.requires_grad
            repeats = float(weights[first:].sum() / weights[first : first + length].sum().clamp(min=1e-300))
            after = after._replace(
                cost=tally.cost[live] + torch.where(recurs, repeats, 1) * after.cost,
                flags=tally.flags[live] + torch.where(recurs, (steps - first) / length, 1) * after.flags,
            )
            tally = _Tally(*(part.index_put((live,), new) for part, new in zip(tally, after, strict=True)))
            if give_up_below is not None:
                lost = (tally.lowest <= give_up_below).any(-1)
            live = live[~(recurs | lost[live]).cpu()]
        if record_every or not first:
            samples.append(paths)
    states, controls, disturbances = (torch.cat(path) for path in zip(*samples, strict=True))
    times, finite = clock[:: record_every or steps].to(starts), tally.finite & tally.cost.isfinite()
    return Runs(tally.cost, tally.lowest, finite, times, states, controls, disturbances, tally.flags / steps)

"""The one integrator, and closed-loop runs built on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.compiled.loop import Loop
from neuraldensity.signals import Feedback, Signal, scripted
from neuraldensity.system import System, least

STRETCH = 256
"""About how many steps are simulated at a time. It bounds the memory for cues, and the wait after Ctrl-C."""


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
) -> Runs:
    """Hold each input for one period. Only the first sample of the paths is kept unless `record_every` is set.

    With `anticipate`, a `period` longer than the system's stands in for it, and does not slow the controller.
    """
    hold, cued, runs = period or system.period, scripted(signal), len(starts)
    steps = max(1, round(duration / hold))
    law, settings = policy if isinstance(policy, Tuned) else (lambda state, _: (policy(state), 0), starts[:, :0])

    def advance(*values: Tensor) -> tuple[Tensor, ...]:
        state, rate, lowest, cost, finite, flags, weight, own_settings, cues = values
        control, flag = law(anticipated(system, state, rate, hold) if anticipate else state, own_settings)
        disturbance = cued.law(state, cues)
        after = step(system, state, control, disturbance, hold)
        # A broken run stays marked, and is parked so that the policy never sees its NaN.
        finite = finite & ((after.detach() * 0).sum(-1) + (control.detach() * 0).sum(-1) == 0)
        after = torch.where(finite[:, None], after, state)
        moved = displacement(system, state, after)
        cost = torch.addcmul(cost, weight, system.cost(system.confine(state.add(moved, alpha=0.5)), control))
        lowest = torch.minimum(lowest, system.clearance(after))
        return (
            after,
            moved / hold if anticipate else rate,
            lowest,
            cost,
            finite,
            flags + flag,
            state,
            control,
            disturbance,
        )

    loop, zeros, samples = Loop(advance), starts.new_zeros(runs), []
    carried = [starts, torch.zeros_like(starts), system.clearance(starts), zeros, zeros == 0, zeros]
    every = record_every or STRETCH
    clock = hold * torch.arange(steps, dtype=torch.float64)
    for times in clock.split(every * max(1, STRETCH // every)):
        weights = discounted_length(system.discount, hold) * (-system.discount * times).exp()
        given = [weights.to(starts)[:, None].expand(-1, runs), settings.expand(len(times), *settings.shape)]
        carried, paths = loop(
            carried, [*given, cued.script(times, torch.arange(runs)).to(starts.device)], len(times), every
        )
        if record_every or not samples:
            samples.append(paths)
    _, _, lowest, cost, finite, flags = carried
    paths = [torch.cat(path) for path in zip(*samples, strict=True)]
    return Runs(
        cost, lowest, finite & cost.isfinite(), clock[:: record_every or steps].to(starts), *paths, flags / steps
    )

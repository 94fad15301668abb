"""The one integrator, and closed-loop runs built on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.signals import Feedback, Signal
from neuraldensity.system import System, least


def runge_kutta(rate: Callable[[Tensor], Tensor], state: Tensor, duration: float, order: int = 4) -> Tensor:
    """One step of the classical method (order 4) or the midpoint method (order 2)."""
    first = rate(state)
    second = rate(torch.add(state, first, alpha=duration / 2))
    if order == 2:
        return torch.add(state, second, alpha=duration)
    third = rate(torch.add(state, second, alpha=duration / 2))
    fourth = rate(torch.add(state, third, alpha=duration))
    return torch.add(state, torch.add(first + fourth, second + third, alpha=2), alpha=duration / 6)


def step(
    system: System, state: Tensor, control: Tensor, disturbance: Tensor, duration: float, order: int = 4
) -> Tensor:
    """Advance with the inputs held. Every stage respects saturating and periodic axes."""

    def rate(stage: Tensor) -> Tensor:
        return system.dynamics(stage if stage is state else system.confine(stage), control, disturbance)

    return system.confine(runge_kutta(rate, state, duration, order))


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

    @property
    def least_clearance(self) -> Tensor:
        """(runs,); NaN for a run that met NaN or infinity."""
        return least(self.clearance).masked_fill(~self.finite, math.nan)

    @property
    def unsafe(self) -> Tensor:
        return ~(self.least_clearance >= 0)


def simulate(
    system: System,
    policy: Feedback,
    signal: Signal,
    starts: Tensor,
    duration: float,
    *,
    period: float | None = None,
    record_every: int | None = None,
) -> Runs:
    """Hold each input for one period. Only the first sample of the paths is kept unless `record_every` is set."""
    period = period or system.period
    steps = max(1, round(duration / period))
    weight = discounted_length(system.discount, period)
    state, lowest = starts, system.clearance(starts)
    cost = starts.new_zeros(len(starts))
    finite = torch.ones_like(cost, dtype=torch.bool)
    times, samples = [], []
    for index in range(steps):
        time = index * period
        control, disturbance = policy(state), signal(state, time)
        if index % (record_every or steps) == 0:
            times.append(time)
            samples.append((state, control, disturbance))
        after = step(system, state, control, disturbance, period)
        if not math.isfinite((after.detach().sum() + control.detach().sum()).item()):
            # A broken run stays marked, and is parked so that the policy never sees its NaN.
            finite = finite & after.isfinite().all(-1) & control.isfinite().all(-1)
            after = torch.where(finite[:, None], after, state)
        middle = system.confine(torch.add(state, displacement(system, state, after), alpha=0.5))
        cost = torch.add(cost, system.cost(middle, control), alpha=weight * math.exp(-system.discount * time))
        state, lowest = after, torch.minimum(lowest, system.clearance(after))
    states, controls, disturbances = (torch.stack(path) for path in zip(*samples, strict=True))
    return Runs(cost, lowest, finite & cost.isfinite(), starts.new_tensor(times), states, controls, disturbances)

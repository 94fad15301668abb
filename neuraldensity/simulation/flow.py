"""Closed-loop runs, and the integrator that they are built on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from neuraldensity.definition.runge_kutta import runge_kutta
from neuraldensity.definition.system import System, least
from neuraldensity.simulation import settling
from neuraldensity.simulation.integrator import (
    anticipated,
    discounted_length,
    displacement,
    steer,
    step,
    step_along,
    swept,
)
from neuraldensity.simulation.period import Moved, advance
from neuraldensity.simulation.signals import Feedback, Scripted, Signal, scripted

__all__ = [
    "Runs",
    "Tuned",
    "anticipated",
    "discounted_length",
    "displacement",
    "runge_kutta",
    "simulate",
    "steer",
    "step",
    "step_along",
    "swept",
]

STRETCH = 120
"""About how many steps are taken at a time. It has many divisors, so that short cycles end where they began."""
STILL = 1e-6
"""Of the domain's width. A run that float32 shows at rest is at rest only if its remainders add up to less."""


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
    duration: float
    """Of the longest run."""
    unsettled: Tensor
    """Which runs were still on their way somewhere when they had to end, if that was asked."""
    common_duration: float
    """The longest that a quarter of the runs reached."""
    danger_due: float = math.inf
    """When the first of the unsettled runs would reach danger, at its last pace."""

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
    settings: Tensor | Scripted
    """One row for each run, or a script of them."""
    roams: bool = False
    """Whether those drive the system anywhere, so that reaching new ground is no sign of anything."""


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
    until_settled: bool = False,
    longest: int = settling.LONGEST,
    exact: bool = False,
) -> Runs:
    """Hold each input for one period. Only the first sample of the paths is kept unless `record_every` is set.

    With `anticipate`, a `period` longer than the system's stands in for it, and does not slow the controller.
    A run whose clearances fall to `give_up_below` may end there: its cost stops growing, and its path turns NaN.
    With `until_settled`, runs that have not settled go on for as long again, and again, up to `longest` times the
    duration. Their samples grow as much farther apart, and the other runs' repeat their last. With `exact`, the
    integrator's error is controlled.
    Cost is taken at the state for which each input was chosen, and held with it, so the legacy law costs nothing.
    """
    hold = period or system.period
    count = done = max(1, round(duration / hold))
    every = record_every or (max(1, count // settling.SAMPLES) if until_settled else STRETCH)
    tuned = policy if isinstance(policy, Tuned) else Tuned(lambda state, _: (policy(state), 0), starts[:, :0])
    batch = _Batch(
        system,
        tuned,
        scripted(signal),
        starts,
        _Stepping(hold, anticipate and hold > system.period, exact),
    )
    paths = batch.run(0, count, every, bool(record_every or until_settled), give_up_below)
    flagged, late, common = batch.tally.flags / count, len(paths[0]) // 2, count

    while until_settled and batch.keep_unsettled(paths[1], late, settling.FORESIGHT * count / done):
        if done >= longest * count:
            break
        common = 2 * done if batch.is_live.float().mean() >= 0.25 else common
        later, late = batch.run(done, done, every * done // count, True, give_up_below), len(paths[0])
        paths, done = [torch.cat(pair) for pair in zip(paths, later, strict=True)], 2 * done
    times, states, controls, disturbances = (path if record_every else path[:1].clone() for path in paths)
    tally, unsettled = batch.tally, batch.is_live & until_settled
    finite = tally.finite & tally.cost.isfinite()
    samples = times, states, controls, disturbances
    due = settling.danger_due(system, paths[0][late:], paths[1][late:, unsettled])
    return Runs(tally.cost, tally.lowest, finite, *samples, flagged, done * hold, unsettled, common * hold, due)


class _Stepping(NamedTuple):
    hold: float
    anticipate: bool
    exact: bool


class _Tally(NamedTuple):
    """What each run carries from step to step."""

    state: Tensor
    remainder: Tensor
    lowest: Tensor
    rate: Tensor
    finite: Tensor
    cost: Tensor
    flags: Tensor


class _Batch:
    """Runs in progress. One that ends a stretch where it began it, to the last bit and under a disturbance that no
    longer depends on time, would only do the same again. It is not stepped further, and its stretch is repeated."""

    def __init__(self, system: System, policy: Tuned, signal: Scripted, starts: Tensor, stepping: _Stepping) -> None:
        self._system, self._policy, self._signal = system, policy, signal
        self._hold, self._anticipate, self._exact = stepping
        self._loop, self._live, self._paths = system.loop(self._step), torch.arange(len(starts)), list[Tensor]()
        still, zeros = torch.zeros_like(starts), starts.new_zeros(len(starts))
        self.tally = _Tally(starts, still, system.clearance(starts), still, zeros == 0, zeros, zeros)

    @property
    def is_live(self) -> Tensor:
        return torch.zeros_like(self.tally.finite).index_fill(0, self._live.to(self.tally.finite.device), True)

    def run(self, first: int, count: int, every: int, record: bool, give_up_below: Tensor | None) -> list[Tensor]:
        """The times, states, controls and disturbances at each `every`-th step; without `record`, at the first."""
        clock = self._hold * torch.arange(first, first + count, dtype=torch.float64)
        stretch, samples = every * max(1, STRETCH // every), list[list[Tensor]]()
        self._paths = [path[-1:].expand(stretch // every, -1, -1) for path in self._paths]
        for start in range(0, count, stretch):
            if start and give_up_below is not None:
                self._give_up(give_up_below)
            steps = min(stretch, count - start)
            self._paths = [path[: -(-steps // every)] for path in self._paths]
            if len(self._live) or not self._paths:
                self._advance_live(clock[start:], steps, every)
            if record or not samples:
                samples.append(self._paths)
        return [clock[::every].to(self.tally.state), *(torch.cat(path) for path in zip(*samples, strict=True))]

    def keep_unsettled(self, states: Tensor, late: int, lengths_ahead: float) -> bool:
        """Drop the runs that have failed or settled, given their samples. Those from `late` on are the second half."""
        live = self._live.to(states.device)
        windows_ahead = 2 * settling.WINDOWS * lengths_ahead
        moving = settling.unsettled(
            self._system, states[:late, live], states[late:, live], windows_ahead, self._policy.roams
        )
        is_safe = self.tally.finite[live] & (least(self.tally.lowest[live]) >= 0)
        live = live[moving & is_safe & self._system.has_constraints]
        self._live = live[settling.distinct(self._system, states[late:, live], self.tally.lowest[live])].cpu()
        return len(self._live) > 0

    def _give_up(self, levels: Tensor) -> None:
        lost = (self.tally.lowest <= levels).any(-1)
        self._live = self._live[~lost.cpu()[self._live]]
        self._paths = [path.masked_fill(lost[:, None], math.nan) for path in self._paths]

    def _advance_live(self, times_left: Tensor, steps: int, every: int) -> None:
        system, live, so_far = self._system, self._live, _Tally(*(part[self._live] for part in self.tally))
        zeros, settings = so_far.cost.new_zeros(len(live)), self._policy.settings
        weights = discounted_length(system.discount, self._hold) * (-system.discount * times_left[:steps]).exp()
        given = [weights[:, None].to(zeros).expand(-1, len(live))]
        if isinstance(settings, Scripted):
            given.append(settings.script(times_left[:steps], live).to(zeros.device))
        else:
            given.append(settings[live].expand(steps, len(live), *settings.shape[1:]))
        given.append(self._signal.script(times_left[:steps], live).to(zeros.device))
        carried, paths = self._loop(so_far._replace(cost=zeros, flags=zeros), given, steps, every)

        after = _Tally(*carried)
        recurs = (after.state == so_far.state).all(-1) & (after.rate == so_far.rate).all(-1)
        drift = (after.remainder - so_far.remainder).abs() * (len(times_left) / steps)
        recurs &= (drift <= STILL * system.width.like(drift)).all(-1)
        steady_from = max(self._signal.steady_from, getattr(settings, "steady_from", 0))
        recurs &= bool(times_left[0] >= steady_from) and not after.state.requires_grad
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
        state, remainder, lowest, rate, finite, cost, flags, weight, settings, cues = values
        system, hold = self._system, self._hold
        asked = anticipated(system, state, rate, hold) if self._anticipate else state
        control, flag = self._policy.law(asked, settings)
        disturbance = self._signal.law(state, cues)
        start = Moved(state, remainder, lowest)
        end = advance(system, start, control, disturbance, hold, self._exact)
        # A broken run stays marked, and is parked so that the policy never sees its NaN.
        finite = finite & ((end.state.detach() * 0).sum(-1) + (control.detach() * 0).sum(-1) == 0)
        end = Moved(*(torch.where(finite[:, None], *pair) for pair in zip(end, start, strict=True)))
        moved = displacement(system, state, end.state)
        cost = torch.addcmul(cost, weight, system.cost(asked, control))
        tally = _Tally(*end, moved / hold if self._anticipate else rate, finite, cost, flags + flag)
        return *tally, state, control, disturbance

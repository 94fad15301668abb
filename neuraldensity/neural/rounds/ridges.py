"""The lines on which the policy's runs part, to pass an obstacle on either side.

A continuous policy has to dither on such a line, and runs that start close enough to it go straight on. Sampled states
are too far from the line to teach those runs to brake, or to show their failures. Bisection finds it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.system import least
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation import flow, signals


@dataclass(frozen=True)
class RidgeTuning:
    """Distances are shares of the domain."""

    pairs: float = 1 / 32
    """Of the population."""
    bisections: int = 10
    """Each doubles the number of random starts that it would take to come as close."""
    depths: tuple[int, ...] = (10, 15, 20)
    """Training bisects about as far as float32 allows, to follow the line all the way to the obstacle. Runs that part
    slowly drop out of the deeper searches, so it keeps the shallower ones too."""
    duration: int = 48
    """In rollout steps."""
    most_steps: int = 2400
    apart: float = 0.08
    """Runs that get so far apart, however close their starts, took different routes."""
    together: float = 0.04
    hollow: float = 0.02
    """In clearance scales. A smaller loss of spare between two runs, or of clearance on one, says nothing."""


RIDGES = RidgeTuning()


@torch.no_grad()
def states_on_ridges(work: Workspace) -> Tensor:
    """Those of runs that are about to part. There are none until some have parted around danger, and one has gone into
    it. A policy that merely switches makes runs part too. And one that already passes on either side would be torn
    between its own way and the backup's."""
    found = []
    for _, left, right in _parting_runs(work, min(work.plan.rollout_step, work.plan.screening_period), RIDGES.depths):
        together = _distance(work, left, right).cummax(0).values < RIDGES.together
        found += [side[together & side.isfinite().all(-1)] for side in (left, right)]
        work.rounds.has_ridges |= _crashes(work, torch.cat([left, right])) and _encloses_danger(work, left, right)
    return torch.cat(found)[: None if work.rounds.has_ridges else 0]


def _crashes(work: Workspace, paths: Tensor) -> bool:
    """Whether a run does more than graze danger, as any may while σ is low."""
    clearance = work.system.clearance(paths.flatten(0, 1))
    return bool((clearance < -RIDGES.hollow * work.model.clearance_scale.like(clearance)).any())


def _encloses_danger(work: Workspace, left: Tensor, right: Tensor) -> bool:
    """Whether halfway between two runs there is ever no spare, and clearly less than on either."""
    model, system, left, right = work.model, work.system, left.flatten(0, 1), right.flatten(0, 1)
    between = system.confine(left + flow.displacement(system, left, right) / 2)
    *sides, middle = (least(model.spare(path) / model.clearance_scale.like(path)) for path in (left, right, between))
    return bool((middle < (torch.minimum(*sides) - RIDGES.hollow).clamp(max=0)).any())


@torch.no_grad()
def failures_on_ridges(work: Workspace) -> Tensor:
    """The paths of unsafe runs from the supply, at the true period: (samples, runs, size)."""
    model, system, duration = work.model, work.system, RIDGES.duration * work.plan.rollout_step
    ((codes, *_),) = _parting_runs(work, max(system.period, duration / RIDGES.most_steps), [RIDGES.bisections])
    starts, is_supplied = system.supply.decode(codes)
    if not is_supplied.any():
        return starts[None, :0]
    worst, every = signals.feedback(model.disturbance), max(1, round(work.plan.rollout_step / 2 / system.period))
    runs = flow.simulate(system, model.policy, worst, starts[is_supplied], duration, record_every=every)
    return runs.states[:, runs.unsafe]


def _parting_runs(work: Workspace, period: float, depths: Sequence[int]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """At each depth of bisection: the supply's codes for the starts on both sides of a line, and each side's paths."""
    model, system, supply = work.model, work.system, work.system.supply

    def advance(state: Tensor) -> list[Tensor]:
        return [flow.step(system, state, model.policy(state), model.disturbance(state), period), state]

    loop, each = system.loop(advance), max(1, round(work.plan.rollout_step / period))

    def paths(codes: Tensor) -> Tensor:
        return loop([supply.decode(codes)[0]], [], RIDGES.duration * each, max(1, each // 4))[1][0]

    codes = supply.sample_codes(2 * max(4, round(RIDGES.pairs * work.settings.population)), work.device)
    (low, high), (left, right) = codes.chunk(2), paths(codes).chunk(2, 1)
    for depth in range(1, max(depths) + 1):
        if len(low):
            path = paths(middle := (low + high) / 2)
            is_left = (_distance(work, left, path).amax(0) > _distance(work, path, right).amax(0))[:, None]
            low, high = torch.where(is_left, low, middle), torch.where(is_left, middle, high)
            left, right = torch.where(is_left, left, path), torch.where(is_left, path, right)
            parts = _distance(work, left, right).amax(0) > RIDGES.apart
            low, high, left, right = low[parts], high[parts], left[:, parts], right[:, parts]
        if depth in depths:
            yield torch.cat([low, high]), left, right


def _distance(work: Workspace, first: Tensor, second: Tensor) -> Tensor:
    moved = flow.displacement(work.system, first.flatten(0, 1), second.flatten(0, 1)).view_as(first)
    return (moved / work.system.width.like(moved)).abs().amax(-1).nan_to_num(0)

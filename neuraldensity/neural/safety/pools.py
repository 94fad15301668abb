"""Where the game is played and the margin fitted: all over the domain, and wherever commands may drive the system."""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity.definition.system import least
from neuraldensity.evidence.hostile import extreme_commands
from neuraldensity.evidence.stress import run_length
from neuraldensity.neural.collocation import jitter, onto_edge, resample, scatter, states_of
from neuraldensity.neural.safety.game import is_far_out
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation import flow, signals


@dataclass(frozen=True)
class PoolTuning:
    """Lengths are in clearance scales."""

    legacy_room: float = 0.05
    hostile_room: float = 0.01
    """The backup takes over where the next step would leave less margin."""
    hostile_steps: int = 360
    runs: float = 1 / 8
    """Of the population."""
    samples: int = 120
    blur: float = 0.08
    blur_of_parts: float = 0.5
    """Of the domain, about the states that the policy visits. Among many parts one is now and then far from its usual
    place, and the others' margins must have learned to ignore that."""


POOL = PoolTuning()


@torch.no_grad()
def margin_pool(work: Workspace, count: int, informed: bool) -> Tensor:
    """The whole domain and, once the margin is roughly known, the states that guarded commands reach. Not those of
    runs that blew up: they may be far from danger, and so never have been stopped."""
    pool = _candidates(work, count, informed)
    return pool[~is_far_out(work.system, pool)[:, 0]]


def _candidates(work: Workspace, count: int, informed: bool) -> Tensor:
    model, system, device = work.model, work.system, work.device
    anywhere, starts = system.domain.sample(count // 4, device), system.supply.sample(count // 8, device)
    if not informed:
        return torch.cat([anywhere, starts, jitter(system, starts, 0.3)])
    hostile = _reached_by_hostile_commands(work, 3 * count // 8)
    if work.attacks.breaches is not None:
        hostile[: count // 8] = resample(work.attacks.breaches.to(device), count // 8)
    hostile = scatter(system, hostile, 0.05)
    if not work.position.round:
        near, far = jitter(system, _reached_by_legacy(work, 3 * count // 8), 0.15).chunk(2)
        edge = onto_edge(model, torch.cat([far, anywhere[: count // 8]]), 0.2, 0.1)
        return torch.cat([anywhere[-count // 6 :], starts[: count // 12], near, edge, hostile])
    visited = torch.cat([work.rounds.points["population"], work.rounds.points["reached"]]).to(device)
    blur = POOL.blur_of_parts if model.shape.parts else POOL.blur
    near, far = jitter(system, resample(visited, 3 * count // 4), blur).chunk(2)
    edge = onto_edge(model, torch.cat([far, anywhere[: count // 16]]), 0.1, 0.1)
    return torch.cat([anywhere[-count // 8 :], starts[: count // 16], near, edge, hostile[: count // 4]])


def _reached_by_legacy(work: Workspace, count: int) -> Tensor:
    """There is no policy yet, so the legacy controller stands in."""
    system, period = work.system, max(work.plan.rollout_step, work.plan.screening_period)
    starts = system.supply.sample(round(POOL.runs * work.settings.population), work.device)
    runs = _guarded_runs(work, starts, run_length(system) / 2, period, hostile=False)
    return states_of(runs, 0.5 * system.discount, count)


def _reached_by_hostile_commands(work: Workspace, count: int) -> Tensor:
    """Mostly those near the edge."""
    model, system, period = work.model, work.system, work.plan.escape_step
    starts = system.supply.sample(round(POOL.runs * work.settings.population), work.device)
    anywhere = system.domain.sample(4 * len(starts), work.device)
    starts = torch.cat([anywhere[least(model.margins(anywhere)) > 0][: len(starts) // 2], starts])[: len(starts)]
    paths = _guarded_runs(work, starts, work.plan.shortened(POOL.hostile_steps) * period, period, hostile=True).states
    states, scale = paths.flatten(0, 1), model.clearance_scale.like(paths)
    is_alive = (least(system.clearance(states) / scale) > -2 * POOL.hostile_room).view(paths.shape[:2]).cumprod(0)
    interest = 0.05 + 1 / (1 + (least(model.margins(states) / scale) / 0.1).square())
    return states[torch.multinomial(1e-9 + (is_alive.flatten() * interest).nan_to_num(0), count, replacement=True)]


def _guarded_runs(work: Workspace, starts: Tensor, duration: float, period: float, hostile: bool) -> flow.Runs:
    """A plain switch to the backup goes where the live filter would, at a fraction of its cost."""
    model, system = work.model, work.system

    def guarded(state: Tensor, extreme: Tensor) -> tuple[Tensor, float]:
        command, room = (extreme, POOL.hostile_room) if hostile else (system.legacy(state), POOL.legacy_room)
        after = flow.step(system, state, command, model.adversary(state), period, order=2)
        is_tight = least(model.margins(after) / model.clearance_scale.like(state)) < room
        return torch.where(is_tight[:, None], model.backup(state), command), 0

    policy = flow.Tuned(guarded, extreme_commands(system, len(starts), duration))
    signal, every = signals.every_stress(system, starts, model.adversary, duration), duration / period / POOL.samples
    return flow.simulate(system, policy, signal, starts, duration, period=period, record_every=max(1, round(every)))

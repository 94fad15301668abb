"""Attacks on the live filter during training. What breaks it goes back into the game, or widens its allowance."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuraldensity.control.backup_check import VETO
from neuraldensity.control.filter import Filter
from neuraldensity.definition.system import least
from neuraldensity.evidence.hostile import attack, safe_states
from neuraldensity.neural.collocation import resample
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation import flow, signals


@dataclass(frozen=True)
class AttackTuning:
    runs: float = 1 / 16
    """Of the population."""
    steps: int = 360
    """As long as those of the filter's check."""
    tolerated: float = 0.6
    """The share of its allowance that the filter may lose."""
    slack: float = 2.0
    """Otherwise the allowance becomes this many times the largest loss."""
    turns: int = 3
    """A wider allowance is attacked again, up to so many times in all."""
    most_caution: float = 16.0
    """A larger allowance would only hide a margin that is wrong."""
    lead_up: int = 48
    """The steps before a breach that are trained on."""
    near: float = 4.0
    """In allowances. From states with less reserve, the check is compared with a disturbance that changes sides."""
    tolerated_slip: float = 0.25
    """The share of the allowance that such a disturbance may gain. The check gives up half of it by itself."""


ATTACK = AttackTuning()


@dataclass(frozen=True)
class Breaches:
    loss: float
    """The largest, in allowances."""
    states: Tensor
    """Those that led up to each loss beyond what is tolerated."""
    slip: float = 0.0
    """The most that a disturbance took beyond what the check expected, in allowances."""


@torch.no_grad()
def find_breaches(work: Workspace) -> Breaches:
    """A learned margin that holds by itself needs no trial of the dearer check."""
    if work.attacks.breaches is not None:
        return _breaches(work, check=True)
    unchecked = _breaches(work, check=False)
    if unchecked.loss <= ATTACK.tolerated:
        return unchecked
    checked = _breaches(work, check=True)
    return replace(checked, states=torch.cat([checked.states, unchecked.states[: len(checked.states)]]))


def _breaches(work: Workspace, check: bool) -> Breaches:
    system, count = work.system, max(32, round(ATTACK.runs * work.settings.population))
    # Recovery would hide the backup's faults, which are what training is to learn from.
    guard = Filter(work.model, work.plan.escape_step, check=check, recover=False)
    offered = torch.cat([system.supply.sample(count // 2, work.device), system.domain.sample(8 * count, work.device)])
    starts = offered[least(guard.reserve(offered)) >= 0][:count]
    if check:  # a start that the check would refuse is no fault of the filter's
        (starts,) = safe_states(guard, starts)
    if not len(starts):
        return Breaches(0.0, starts.cpu())
    runs = attack(guard, starts, work.plan.shortened(ATTACK.steps) * guard.period, record_every=1)
    allowance = starts.new_tensor(guard.setup.allowance)
    room = least(system.clearance(runs.states.flatten(0, 1)) / allowance).view(runs.states.shape[:2])
    loss = (1 - least(runs.clearance / allowance)).nan_to_num(torch.inf)
    failed = loss > ATTACK.tolerated
    breach = (room[:, failed] <= room[:, failed].amin(0).clamp(min=1 - ATTACK.tolerated)).byte().argmax(0)
    before = breach - torch.arange(len(room), device=work.device)[:, None]
    states = runs.states[:, failed][(before >= 0) & (before < ATTACK.lead_up)]
    slip = largest_slip(guard, runs.states.flatten(0, 1), work.settings.population)
    return Breaches(loss.max().item(), states[torch.randperm(len(states))].cpu(), slip)


def largest_slip(guard: Filter, visited: Tensor, count: int) -> float:
    """The check tries held disturbances and a learned one. One that changes sides at the wrong moment can be worse, too
    rarely for a short attack to show. Runs of the backup alone are cheap enough to find it."""
    system, setup, reserve = guard.system, guard.setup, least(guard.reserve(visited))
    near = visited[(reserve >= 0) & (reserve < ATTACK.near)]
    if not (system.is_game and len(near)):
        return 0.0
    starts, span = resample(near, count), setup.steps * setup.step
    first, turn = system.disturbances.sample_extremes(count), span * torch.rand(count, 1)
    second = system.disturbances.opposite(first)
    switching = signals.Scripted(
        lambda times, live: torch.where(times[:, None, None] < turn[live], first[live], second[live])
    )
    runs = flow.simulate(system, guard.model.backup, switching, starts, 2 * span, period=setup.step)
    kept, expected = least(runs.clearance / starts.new_tensor(setup.allowance)) - 1, guard.backups_outcome(starts)
    slips = torch.where(expected >= VETO[0], expected.clamp(max=ATTACK.near) - kept, 0)
    return max(0.0, slips.nan_to_num(0).max().item())

"""Runs of the current policy under the priced disturbance: its cost, and the population that the density learns."""

from typing import Any

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.signals import Feedback

LIFETIMES = 7
"""After these, under 0.1% of the population's mass is left."""
MEMBERS = 16
"""In populations."""
REFERENCE_RUNS = 1 / 32
CHUNK = 1024
"""Runs whose every step is held in memory at once."""
FAITHFUL, MOST_HALVINGS = 0.02, 2
"""Long steps may change the cost by this share, or are halved. A stiff policy chatters in them, and σ would grow to
punish violations that never happen."""


@torch.no_grad()
def halvings_needed(work: Workspace) -> int:
    """Of the screening period, for runs that price the policy."""
    periods = [work.plan.screening_halved(count, work.system.period) for count in range(MOST_HALVINGS + 1)]
    if periods[0] == periods[-1]:
        return 0
    finest = reference_cost(work, periods[-1])
    for count, period in enumerate(periods[:-1]):
        if period == periods[-1] or abs(reference_cost(work, period) - finest) <= FAITHFUL * abs(finest):
            return count
    return MOST_HALVINGS


@torch.no_grad()
def reference_cost(work: Workspace, period: float | None = None) -> float:
    """From the same starts in every round."""
    with seeded("reference"):
        starts = work.system.supply.sample(max(64, round(REFERENCE_RUNS * work.settings.population)), work.device)
        return policy_runs(work, starts, period).cost.mean().item()


def policy_runs(work: Workspace, starts: Tensor, period: float | None = None, **options: Any) -> flow.Runs:
    policy, anticipate = work.model.policy.in_steps_of(period := period or work.pricing_period)
    return priced_runs(work, policy, starts, period=period, anticipate=anticipate, **options)


def priced_runs(
    work: Workspace, policy: Feedback, starts: Tensor, lifetimes: float = LIFETIMES, **options: Any
) -> flow.Runs:
    system, duration = work.system, lifetimes / work.system.discount
    options = {"period": work.pricing_period, "anticipate": True} | options
    period = options["period"]
    signal = signals.priced(system, starts, work.model.disturbance, round(duration / period), period)
    return flow.simulate(system, policy, signal, starts, duration, **options)


def population_from(work: Workspace, births: Tensor, offsets: Tensor, each: int) -> tuple[Tensor, float, float]:
    """`each` points a run that move with the flow and die at rate κ, and the runs' mean cost and unsafe share.

    Born from φ, they solve the weak Liouville equation ⟨φ,ψ⟩ + ⟨ρ, F·∇ψ - κψ⟩ = 0, faces and point masses included.
    """
    system = work.system
    within = 1 - system.period / work.pricing_period  # the controller acts only at its instants
    members, costs, unsafe = [], [], []
    for starts, offset in zip(births.split(CHUNK), offsets.split(CHUNK), strict=True):
        paths = policy_runs(work, starts, record_every=1)
        alive = (-system.discount * paths.times[:-1]).exp().cumsum(0)
        # Each run's members are evenly spread over its lifetime, in an order of its own.
        ranks = torch.rand(each, len(starts), device=starts.device).argsort(0)
        time = torch.searchsorted(alive[:-1] / alive[-1], ((ranks + offset) / each).flatten())
        run = torch.arange(len(time), device=time.device) % len(starts)
        before, after = paths.states[time, run], paths.states[time + 1, run]
        between = before + within * torch.rand_like(before[:, :1]) * flow.displacement(system, before, after)
        members.append(between.unflatten(0, (each, -1)))
        costs.append(paths.cost)
        unsafe.append(paths.unsafe)
    # Run by run within each row, so that any first part of the population is a fair sample.
    return (
        system.confine(torch.cat(members, 1).flatten(0, 1)),
        torch.cat(costs).mean().item(),
        share_of(torch.cat(unsafe)),
    )


def share_of(flags: Tensor) -> float:
    return flags.float().mean().item()

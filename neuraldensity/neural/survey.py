"""Closed-loop runs of the current policy: the density's population, and the evidence for the stopping test."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity import flow, signals
from neuraldensity.control.model import Model
from neuraldensity.control.stress import close_calls, run_length, stress_runs
from neuraldensity.neural.workspace import Workspace
from neuraldensity.system import least

Falsify = Callable[[Model], Tensor]
"""Searches for an unsafe run, and gives its states: none if it finds none."""

LIFETIMES = 7
MOST_STEPS = 1500
MEMBERS_PER_RUN = 16


@dataclass(frozen=True)
class Survey:
    points: dict[str, Tensor]
    figures: dict[str, float]


@torch.no_grad()
def survey(work: Workspace, thorough: bool, falsify: Falsify | None = None) -> Survey:
    model, system = work.model, work.system
    runs = work.settings.population if thorough else max(64, work.settings.population // 8)
    population, cost = _population(work, runs)
    figures = {
        "cost": cost,
        "violating_mass": (~(least(system.clearance(population)) >= 0)).float().mean().item(),
        "mass_in_standoff": (least(model.spare(population) + 0.5 * model.standoff) < 0).float().mean().item(),
        "mass_outside_domain": system.outside(population).float().mean().item(),
    }
    duration = run_length(system) if thorough else run_length(system) / 2
    # Failures that lasted until a few rounds ago have probably become rare, not gone.
    wary = thorough and any(earlier["close_calls"] for earlier in work.progress.history[-3:])
    stress = stress_runs(model, model.policy, 6 * runs if wary else 3 * runs // 2, duration, samples=100)
    failed = close_calls(model, stress)
    figures |= {"unsafe_runs": stress.unsafe.float().mean().item(), "close_calls": failed.float().mean().item()}

    counterexamples = _lead_up(work, stress.states[:, failed])
    if thorough and falsify is not None and system.has_constraints and not failed.any():
        counterexamples = _lead_up(work, falsify(model)[:, None])
        figures["falsified"] = float(len(counterexamples) > 0)
    reached = _draw(stress.states, (-0.3 * system.discount * stress.times).exp(), len(population))
    points = {"population": population, "reached": reached, "counterexamples": counterexamples}
    return Survey({name: system.into_domain(states).cpu() for name, states in points.items()}, figures)


def _population(work: Workspace, runs: int) -> tuple[Tensor, float]:
    """Points born from φ that move with the flow and die at rate κ, and their runs' mean cost.

    They solve the weak Liouville equation ⟨φ,ψ⟩ + ⟨ρ, F·∇ψ - κψ⟩ = 0, faces and point masses included.
    """
    model, system = work.model, work.system
    duration = LIFETIMES / system.discount
    period = max(system.period, min(duration / MOST_STEPS, work.plan.rollout_step))
    steps = round(duration / period)
    starts = system.supply.sample(runs, work.device)
    signal = signals.priced(system, starts, model.disturbance, steps, period)
    paths = flow.simulate(system, model.policy, signal, starts, duration, period=period, record_every=1)
    count = MEMBERS_PER_RUN * work.settings.population
    time = torch.multinomial((-system.discount * paths.times[:-1]).exp(), count, replacement=True)
    run = torch.arange(count, device=time.device) % runs
    before, after = paths.states[time, run], paths.states[time + 1, run]
    members = before + torch.rand_like(before[:, :1]) * flow.displacement(system, before, after)
    return system.confine(members), paths.cost.mean().item()


def _draw(paths: Tensor, weight: Tensor, count: int) -> Tensor:
    time = torch.multinomial(weight, count, replacement=True)
    return paths[time, torch.randint_like(time, paths.shape[1])]


def _lead_up(work: Workspace, paths: Tensor) -> Tensor:
    """The states of failed runs around their first entry into the stand-off, where the mistake was made."""
    if not paths.numel():
        return paths.new_zeros(0, work.system.size)
    paths = paths[:, :256]
    spare = least(work.model.spare(paths.flatten(0, 1))).view(paths.shape[:2])
    deep = spare <= (0.5 * spare.amin(0)).clamp(min=-0.5 * work.model.standoff.min()).maximum(spare.amin(0))
    offset = torch.arange(len(paths), device=paths.device)[:, None] - deep.float().argmax(0)
    return paths[(offset <= 1) & (offset >= -max(2, len(paths) // 16))]

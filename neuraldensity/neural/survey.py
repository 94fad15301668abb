"""Closed-loop runs of the current policy: the density's population, and the evidence for the stopping test."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from neuraldensity import flow, signals
from neuraldensity.control.model import Model
from neuraldensity.control.stress import Stress, close_calls, room_left, run_length
from neuraldensity.neural.collocation import states_of
from neuraldensity.neural.progress import Points, SurveyFigures
from neuraldensity.neural.workspace import Workspace
from neuraldensity.seeding import seeded
from neuraldensity.system import least

Falsify = Callable[[Model], Tensor]
"""Searches for an unsafe run, and gives its states: none if it finds none."""


@dataclass(frozen=True)
class SurveyTuning:
    """Numbers of runs are in populations."""

    lifetimes: float = 7
    """After these, under 0.1% of the population's mass is left."""
    members: int = 16
    quick_runs: float = 1 / 8
    reference_runs: float = 1 / 32
    stress_runs: tuple[float, ...] = (3 / 16, 21 / 16)
    """The test ends with the first batch that fails. A round that cannot be the last runs only the first."""
    wary_runs: tuple[float, ...] = (1.5, 1.5, 1.5)
    """Failures that lasted until a few rounds ago have probably become rare, not gone."""
    wary_rounds: int = 2
    suspects: float = 1 / 24
    """Of a batch that was screened in long steps, the share that is run again at the true period."""
    fewest_suspects: int = 32
    samples: int = 100
    """Of each stress run."""
    chunk: int = 1024
    """Runs whose every step is held in memory at once."""


SURVEY = SurveyTuning()


@dataclass(frozen=True)
class Survey:
    points: Points
    figures: SurveyFigures


@dataclass(frozen=True)
class _Outcome:
    """Of one batch of stress runs."""

    reached: flow.Runs
    unsafe_runs: float
    close_calls: float
    failed_paths: Tensor


@torch.no_grad()
def survey(work: Workspace, thorough: bool, falsify: Falsify | None = None) -> Survey:
    """A `thorough` one is the stopping test. It stays cheap unless it is about to pass."""
    model, system, size = work.model, work.system, work.settings.population
    stress = _stress_test(work, thorough)
    counterexamples, searched = _lead_up(work, stress.failed_paths), False
    if thorough and falsify is not None and system.has_constraints and not stress.close_calls:
        counterexamples, searched = _lead_up(work, falsify(model)[:, None]), True
    may_be_last = thorough and (work.is_out_of_rounds or bool(work.settings.tolerance) or not len(counterexamples))
    population, cost = _population(work, size if may_be_last else max(64, round(SURVEY.quick_runs * size)))
    figures = SurveyFigures(
        cost=cost,
        reference_cost=_reference_cost(work),
        violating_mass=_share(~(least(system.clearance(population)) >= 0)),
        mass_in_standoff=_share(least(model.spare(population) + 0.5 * model.standoff) < 0),
        mass_outside_domain=_share(system.outside(population)),
        unsafe_runs=stress.unsafe_runs,
        close_calls=stress.close_calls,
    )
    if searched:
        figures["falsified"] = float(len(counterexamples) > 0)
    reached = states_of(stress.reached, 0.3 * system.discount, len(population))
    found = (system.into_domain(states).cpu() for states in (population, reached, counterexamples))
    return Survey(Points(population=next(found), reached=next(found), counterexamples=next(found)), figures)


def _share(flags: Tensor) -> float:
    return flags.float().mean().item()


def _reference_cost(work: Workspace) -> float:
    with seeded("reference"):
        starts = work.system.supply.sample(
            max(64, round(SURVEY.reference_runs * work.settings.population)), work.device
        )
        return _priced_runs(work, starts).cost.mean().item()


def _priced_runs(work: Workspace, starts: Tensor, record_every: int | None = None) -> flow.Runs:
    model, system, period = work.model, work.system, work.plan.screening_period
    duration = SURVEY.lifetimes / system.discount
    signal = signals.priced(system, starts, model.disturbance, round(duration / period), period)
    return flow.simulate(
        system, model.policy, signal, starts, duration, period=period, record_every=record_every, anticipate=True
    )


def _stress_test(work: Workspace, thorough: bool) -> _Outcome:
    is_wary = any(earlier["close_calls"] for earlier in work.progress.history[-SURVEY.wary_rounds :])
    batches = SURVEY.stress_runs + SURVEY.wary_runs * is_wary if thorough else SURVEY.stress_runs[:1]
    duration = run_length(work.system) / (1 if thorough else 2)
    outcomes = []
    for share in batches if work.system.has_constraints else batches[:1]:
        stress = Stress.draw(work.model, max(96, round(share * work.settings.population)), duration)
        outcomes.append(outcome := _run(work, stress))
        # The very last test goes into the verdict, where an unsafe run says more than a close call.
        if outcome.unsafe_runs or (outcome.close_calls and not work.is_out_of_rounds):
            break
    return max(reversed(outcomes), key=lambda outcome: (outcome.unsafe_runs, outcome.close_calls))


def _run(work: Workspace, stress: Stress) -> _Outcome:
    """A fast controller is screened in long steps. Only what the closest runs do at the true period counts."""
    model, period, count = work.model, work.plan.screening_period, len(stress.starts)
    screened = runs = stress.run(model.policy, period=period, samples=SURVEY.samples, anticipate=True)
    if period > work.system.period:
        suspects = room_left(model, screened).argsort()[: max(SURVEY.fewest_suspects, round(SURVEY.suspects * count))]
        runs = stress.only(suspects).run(model.policy, samples=SURVEY.samples)
    failed = close_calls(model, runs)
    return _Outcome(screened, runs.unsafe.sum().item() / count, failed.sum().item() / count, runs.states[:, failed])


def _population(work: Workspace, runs: int) -> tuple[Tensor, float]:
    """Points born from φ that move with the flow and die at rate κ, and their runs' mean cost.

    They solve the weak Liouville equation ⟨φ,ψ⟩ + ⟨ρ, F·∇ψ - κψ⟩ = 0, faces and point masses included.
    """
    system, each = work.system, -(-SURVEY.members * work.settings.population // runs)
    members, costs = [], []
    for starts in system.supply.sample(runs, work.device).split(SURVEY.chunk):
        paths = _priced_runs(work, starts, record_every=1)
        time = torch.multinomial((-system.discount * paths.times[:-1]).exp(), each * len(starts), replacement=True)
        run = torch.arange(len(time), device=time.device) % len(starts)
        before, after = paths.states[time, run], paths.states[time + 1, run]
        between = before + torch.rand_like(before[:, :1]) * flow.displacement(system, before, after)
        members.append(between.unflatten(0, (each, -1)))
        costs.append(paths.cost)
    # Run by run within each row, so that any first part of the population is a fair sample.
    return system.confine(torch.cat(members, 1).flatten(0, 1)), torch.cat(costs).mean().item()


def _lead_up(work: Workspace, paths: Tensor) -> Tensor:
    """The states of failed runs around their first entry into the stand-off, where the mistake was made."""
    if not paths.numel() or not work.system.has_constraints:
        return paths.new_zeros(0, work.system.size)
    paths = paths[:, :256]
    spare = least(work.model.spare(paths.flatten(0, 1))).view(paths.shape[:2])
    deep = spare <= (0.5 * spare.amin(0)).clamp(min=-0.5 * work.model.standoff.min()).maximum(spare.amin(0))
    offset = torch.arange(len(paths), device=paths.device)[:, None] - deep.float().argmax(0)
    return paths[(offset <= 1) & (offset >= -max(2, len(paths) // 16))]

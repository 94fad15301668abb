"""What closed-loop runs say of the current policy: a round's figures, and the evidence for the stopping test."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuraldensity.definition.system import least
from neuraldensity.evidence.stress import (
    Stress,
    ambushed_share,
    batches_of,
    close_calls,
    room_left,
    run_length,
    screening_period,
)
from neuraldensity.models.model import Model
from neuraldensity.neural.collocation import counterexamples_in, resample, states_of
from neuraldensity.neural.records import Points, SurveyFigures
from neuraldensity.neural.rounds.population import MEMBERS, population_from, reference_cost, share_of
from neuraldensity.neural.rounds.ridges import failures_on_ridges
from neuraldensity.neural.workspace import Workspace
from neuraldensity.simulation import flow

Falsify = Callable[[Model], Tensor]
"""Searches for an unsafe run, and gives its states: none if it finds none."""
SHALLOW = 6.0
"""In stand-offs. No small distance would have mended a failure that goes deeper."""


@dataclass(frozen=True)
class SurveyTuning:
    """Numbers of runs are in populations."""

    quick_runs: float = 1 / 8
    stress_runs: tuple[float, ...] = (3 / 16, 21 / 16)
    """The test ends with the first batch that fails. A round that cannot be the last runs only the first."""
    wary_runs: tuple[float, ...] = (1.5, 1.5, 1.5)
    """Failures that lasted until the last round have probably become rare, not gone."""
    wary_steps: int = 500
    """The wary runs are numerous, so they are screened in fewer steps than the others."""
    wary_risk: float = 1e-5
    tail: int = 16
    """They are also run if the spread of this many closest calls suggests more than that risk."""
    suspects: float = 1 / 24
    """Of a batch that was screened in long steps, the share that is run again at the true period."""
    fewest_suspects: int = 32
    samples: int = 100
    """Of each stress run."""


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
    depth: float
    risk: float


@torch.no_grad()
def survey(work: Workspace, thorough: bool, falsify: Falsify | None = None) -> Survey:
    """A `thorough` one is the stopping test. It stays cheap unless it is about to pass."""
    model, system, size = work.model, work.system, work.settings.population
    searches = thorough and system.has_constraints
    falsified = failures_on_ridges(work) if searches else model.standoff.new_zeros(1, 0, system.size)
    stress = _stress_test(work, thorough and (work.is_out_of_rounds or not falsified.numel()))
    if searches and falsify is not None and not (stress.close_calls or falsified.numel()):
        falsified = falsify(model)[:, None].to(work.device)
    counterexamples = torch.cat([lead_up(work, stress.failed_paths), lead_up(work, falsified)])
    may_be_last = thorough and (work.is_out_of_rounds or bool(work.settings.tolerance) or not len(counterexamples))
    runs = size if may_be_last else max(64, round(SURVEY.quick_runs * size))
    starts, offsets = system.supply.spread(runs, work.device)
    population, cost, unsafe_share = population_from(work, starts, offsets, -(-MEMBERS * size // runs))
    figures = SurveyFigures(
        cost=cost,
        reference_cost=reference_cost(work),
        violating_mass=share_of(~(least(system.clearance(population)) >= 0)),
        mass_in_standoff=share_of(least(model.spare(population) + 0.5 * model.standoff) < 0),
        mass_outside_domain=share_of(system.outside(population)),
        # A population that moved in long steps may cut a corner that the controller does not.
        unsafe_runs=max(stress.unsafe_runs, unsafe_share * (work.pricing_period == system.period)),
        ambushed_runs=min(stress.unsafe_runs, ambushed_share(system, stress.reached)),
        close_calls=stress.close_calls,
        depth=depth_of(model, falsified) if falsified.numel() else stress.depth,
    )
    if searches:
        figures["falsified"] = float(falsified.numel() > 0)
    reached = states_of(stress.reached, 0.3 * system.discount, len(population))
    found = (system.into_domain(states).cpu() for states in (population, reached, counterexamples))
    points = Points(population=next(found), reached=next(found), counterexamples=next(found))
    if work.position.round > 1 and (earlier := counterexamples_in(work.rounds.points)):
        points["earlier_counterexamples"] = torch.cat([resample(part, size // len(earlier)) for part in earlier])
    return Survey(points, figures)


def _stress_test(work: Workspace, thorough: bool) -> _Outcome:
    duration, outcomes = run_length(work.system) / (1 if thorough else 2), list[_Outcome]()

    def batches() -> Iterator[tuple[float, float]]:
        is_full = thorough and work.system.has_constraints
        yield from ((share, work.pricing_period) for share in SURVEY.stress_runs[: None if is_full else 1])
        if is_full and _is_wary(work, outcomes[-1]):
            yield from ((share, screening_period(work.system, SURVEY.wary_steps)) for share in SURVEY.wary_runs)

    sized = ((max(96, round(share * work.settings.population)), period) for share, period in batches())
    for count, period in ((part, period) for runs, period in sized for part in batches_of(work.system, runs)):
        outcomes.append(outcome := _run(work, Stress.draw(work.model, count, duration), period))
        # The very last test goes into the verdict, where an unsafe run says more than a close call.
        if outcome.unsafe_runs or (outcome.close_calls and not work.is_out_of_rounds):
            break
    return max(reversed(outcomes), key=lambda outcome: (outcome.unsafe_runs, outcome.close_calls))


def _is_wary(work: Workspace, last: _Outcome) -> bool:
    """With many states, which raise the effort, a rare failure can be a pocket that no close call foretells."""
    failed_lately = any(earlier["unsafe_runs"] for earlier in work.rounds.history[-1:])
    is_suspect = failed_lately or work.plan.effort > 1
    return (is_suspect and not work.model.policy.searches) or last.risk > SURVEY.wary_risk


def _risk(clearances: Tensor, runs: int) -> float:
    """The share of unsafe runs if the closest calls are the beginning of an exponential tail."""
    closest = clearances.sort().values[: SURVEY.tail]
    spread = (closest[-1] - closest[:-1]).mean()
    return len(closest) / runs * (-closest[-1] / spread).exp().nan_to_num(0).item()


def _run(work: Workspace, stress: Stress, period: float) -> _Outcome:
    """A fast controller is screened in long steps. Only what the closest runs do at the true period counts."""
    model, count = work.model, len(stress.starts)
    policy, anticipate = model.policy.in_steps_of(period)
    screened = runs = stress.run(policy, period=period, samples=SURVEY.samples, anticipate=anticipate)
    supplied, stands_for = count, torch.ones(count, device=work.device)
    if period > work.system.period:
        suspects = room_left(model, screened).argsort()[: max(SURVEY.fewest_suspects, round(SURVEY.suspects * count))]
        lost, resumed = _before_the_mistake(model, screened, suspects[: SURVEY.fewest_suspects])
        # Where more runs failed than are repeated, each of those stands for several.
        stands_for = screened.unsafe[suspects] * max(0, int(screened.unsafe.sum()) / len(suspects) - 1) + 1
        again, supplied = stress.only(torch.cat([suspects, lost])), len(suspects)
        runs = replace(again, starts=torch.cat([again.starts[:supplied], resumed])).run(
            model.policy, samples=SURVEY.samples
        )
    failed = close_calls(model, runs)
    unsafe, close = (stands_for * runs.unsafe[:supplied]).sum().item() / count, failed.sum().item() / count
    kept = least(runs.clearance / model.standoff)
    depth = -kept[failed].nan_to_num(0).median().item() if failed.any() else 0.0
    return _Outcome(screened, unsafe, max(unsafe, close), runs.states[:, failed], depth, _risk(kept, count))


def _before_the_mistake(model: Model, screened: flow.Runs, suspects: Tensor) -> tuple[Tensor, Tensor]:
    """The suspects that failed, and the last state of each that still had margin to spare. A run along the line between
    two routes fails from there at any period, but from its start only at the one that found it. Such runs
    are rare: if all failed, the long steps may be to blame."""
    lost = suspects[screened.unsafe[suspects] & ~screened.unsafe[suspects].all()]
    paths = screened.states[:, lost]
    has_spare = least(model.spare(paths.flatten(0, 1))).view(paths.shape[:2]) >= 0
    last = has_spare.long().cumprod(0).sum(0) - 1
    (chosen,) = torch.where((last > 0) & (last < len(paths) - 1))
    return lost[chosen], paths[last[chosen], chosen]


def depth_of(model: Model, paths: Tensor) -> float:
    """How far into danger the median of these (samples, runs, size) went, in stand-offs."""
    kept = least(model.system.clearance(paths.flatten(0, 1)) / model.standoff).view(paths.shape[:2])
    return -kept.nan_to_num(0).amin(0).median().item()


def lead_up(work: Workspace, paths: Tensor) -> Tensor:
    """The states of failed runs around their first entry into the stand-off, where the mistake was made."""
    if not paths.numel() or not work.system.has_constraints:
        return paths.new_zeros(0, work.system.size)
    paths = paths[:, :256]
    spare = least(work.model.spare(paths.flatten(0, 1))).view(paths.shape[:2])
    deep = spare <= (0.5 * spare.amin(0)).clamp(min=-0.5 * work.model.standoff.min()).maximum(spare.amin(0))
    offset = torch.arange(len(paths), device=paths.device)[:, None] - deep.float().argmax(0)
    return paths[(offset <= 1) & (offset >= -max(2, len(paths) // 16))]

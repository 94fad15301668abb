"""The controller beside the legacy one and the CBF filter at its best tuning, from the same starts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import AuditSettings
from neuraldensity.definition.problem import defines
from neuraldensity.definition.system import System, least
from neuraldensity.evidence.cbf import cbf_law
from neuraldensity.evidence.strata import SELDOM, stratified_starts
from neuraldensity.models.model import Model
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.scales import measure_scales
from neuraldensity.simulation.signals import Feedback
from neuraldensity.store.report import Comparison, Contender, Course, Report

ALPHAS_IN_DISCOUNTS = (1, 2.5, 5, 10, 15, 25, 50, 100)
PILOT_ALPHAS, PILOT_RUNS, PILOT_LIFETIMES = (2.5, 5, 10, 25, 100), 11, 4
"""The CBF's look-ahead is chosen on these. With no more starts it stays at one period."""
WORTHWHILE, HARMFUL = 0.02, 0.1
"""A longer look-ahead must save this share of the cost, and does harm if it adds that share."""
FEW_CONTROLS = 4
"""With more, even a problem's own barrier is too dear to run at every α."""
LIFETIMES = 8
PLOT_SAMPLES = 400
CRASH = 0.5
"""A CBF run ends once it is this many clearance scales deep in danger. Each step there would be a failed search."""


def example_start(system: System) -> Tensor:
    if system.problem.example_start is not None:
        return system.lifted(torch.tensor(system.problem.example_start, dtype=torch.float32)[None], is_typical=True)[0]
    with seeded("example"):
        starts = system.supply.sample(15)
    return starts[least(system.clearance(starts)).argsort()[7]]


@torch.no_grad()
def compare(model: Model, policy: Feedback, settings: AuditSettings, seed: int) -> Comparison:
    """The first start is the example; means are over the others."""
    system = model.system
    count, duration = settings.comparison_runs, min(LIFETIMES, settings.lifetimes) / system.discount
    steps = round(duration / system.period)
    with seeded(seed, "comparison"):
        starts = torch.cat([example_start(system)[None], system.supply.sample(count)])
        signal = signals.priced(system, starts, model.disturbance, steps, system.period)

    def run(controller: Feedback | flow.Tuned, copies: int = 1, runs: int = count, **options: Any) -> flow.Runs:
        rows = torch.arange(1 + runs).repeat(copies)
        shared, every = signals.of_runs(signal, rows), max(1, steps // PLOT_SAMPLES)
        length = duration if runs == count else min(duration, PILOT_LIFETIMES / system.discount)
        return flow.simulate(system, controller, shared, starts[rows], length, record_every=every, **options)

    legacy, weights = run(system.legacy) if system.has_legacy else None, None
    has_cbf = system.has_legacy and system.has_constraints
    if legacy and has_cbf and (unsafe_share := legacy.unsafe[1:].float().mean().item()) < SELDOM:
        with seeded(seed, "strata"):
            starts[1:], weights = stratified_starts(model, count, unsafe_share, duration)
        legacy = run(system.legacy)

    def sweep(look_ahead: int, multiples: Sequence[float], runs: int = count) -> list[Contender]:
        alphas, each = [multiple * system.discount for multiple in multiples], 1 + runs
        law = flow.Tuned(cbf_law(model, look_ahead), torch.tensor(alphas).repeat_interleave(each))
        found = run(law, len(alphas), runs, give_up_below=-CRASH * torch.tensor(measure_scales(system).clearance))
        blocks = [slice(index * each, (index + 1) * each) for index in range(len(alphas))]
        return [
            replace(
                _entry(system, found, weights, rows),
                alpha=alpha,
                look_ahead=look_ahead,
                infeasible_share=found.flagged[rows].mean().item(),
            )
            for alpha, rows in zip(alphas, blocks, strict=True)
        ]

    result = Comparison(
        runs=count,
        disturbance="ordinary" if system.ordinary else "worst case",
        example_start=starts[0, : system.own.size].tolist(),
        example_start_by_name=system.by_name(starts[0].tolist()),
        weights=[] if weights is None else weights.tolist(),
        trained=_entry(system, run(policy), weights),
        legacy=_entry(system, legacy, weights) if legacy else None,
    )
    if has_cbf:
        has_barrier = defines(model.trained.system.problem, "barrier")
        is_cheap = has_barrier and system.controls.size <= FEW_CONTROLS
        entries = _tuned(sweep, system, has_pilot=count > PILOT_RUNS, is_cheap=is_cheap)
        result.cbf, result.cbf_sweep = _best(entries), [replace(entry, costs=[], example=None) for entry in entries]
        result.cbf_barrier = "problem's own" if has_barrier else "learned margin"
    return result


def _tuned(sweep: Callable[..., list[Contender]], system: System, has_pilot: bool, is_cheap: bool) -> list[Contender]:
    """The CBF at its best look-ahead: at every α where that is cheap, and otherwise at those about the best."""
    if not has_pilot:
        return sweep(1, ALPHAS_IN_DISCOUNTS)
    tried = cache(lambda periods: _best(sweep(periods, PILOT_ALPHAS, PILOT_RUNS)))

    def in_full(periods: int) -> list[Contender]:
        if is_cheap and periods == 1:
            return sweep(1, ALPHAS_IN_DISCOUNTS)
        return about_best_alpha(partial(sweep, periods), (tried(periods).alpha or 0) / system.discount)

    pilot = best_look_ahead(tried, 1 / (system.discount * system.period))
    entries = in_full((pilot.look_ahead or 1) if pilot else 1)
    # The pilot is too small to see rare failures, and those can undo what it gained.
    if not (pilot and any(entry.unsafe_runs for entry in entries if entry.alpha == pilot.alpha)):
        return entries
    # A pilot's runs are among the full ones. If each α already fails more of those, one period cannot win.
    fewest, untried = _best(entries).unsafe_runs, sorted({*ALPHAS_IN_DISCOUNTS} - {*PILOT_ALPHAS})
    if tried(1).unsafe_runs > fewest and _best(sweep(1, untried, PILOT_RUNS)).unsafe_runs > fewest:
        return entries
    return min(entries, in_full(1), key=lambda entries: _rank(_best(entries)))


def about_best_alpha(sweep: Callable[[Sequence[float]], list[Contender]], guess: float) -> list[Contender]:
    """From the multiple nearest `guess`, until the best is safe and has had both its neighbours tried, or all were."""
    multiples, found = ALPHAS_IN_DISCOUNTS, dict[int, Contender]()
    places = range(len(multiples))
    best, reach = min(places, key=lambda place: abs(multiples[place] - guess)), 1
    while wanted := [place for place in places if abs(place - best) <= reach and place not in found]:
        found |= zip(wanted, sweep([multiples[place] for place in wanted]), strict=True)
        best = min(found, key=lambda place: _rank(found[place]))
        reach = len(multiples) if found[best].unsafe_runs else 1
    return [found[place] for place in sorted(found)]


def best_tuning(report: Report) -> tuple[float | None, int]:
    """The α and the look-ahead of a report's best CBF, if it has one."""
    best = report.comparison.cbf if report.comparison else None
    return (best.alpha, best.look_ahead or 1) if best else (None, 1)


def best_look_ahead(tried: Callable[[int], Contender], longest: float) -> Contender | None:
    """The best entry, if it beats that of one period. Within one, the CBF cannot see what an input does by way of
    other states. The look-ahead doubles until it has done harm twice running."""
    if longest < 2:
        return None
    best, periods, harms = tried(1), 2, 0
    while periods <= longest and harms < 2:
        entry = tried(periods)
        harms = harms + 1 if not best.unsafe_runs and _rank(entry) > _rank(best, HARMFUL) else 0
        best = entry if _rank(entry) < _rank(best, -WORTHWHILE) else best
        periods *= 2
    return best if best.look_ahead != 1 else None


def _rank(entry: Contender, surcharge: float = 0) -> tuple[int, float]:
    return entry.unsafe_runs, entry.cost + surcharge * abs(entry.cost)


def _best(entries: list[Contender]) -> Contender:
    return min(entries, key=_rank)


def _entry(system: System, runs: flow.Runs, weights: Tensor | None, rows: slice = slice(None)) -> Contender:
    shown = slice(len(runs.times) // 2)  # the second half hardly counts toward the cost
    cost, states = runs.cost[rows], runs.states[shown, rows][:, 0]
    example = Course(
        times=runs.times[shown].tolist(),
        states=states[:, : system.own.size].tolist(),
        controls=(controls := runs.controls[shown, rows][:, 0]).tolist(),
        clearance=least(system.clearance(states, controls)).tolist(),
    )
    shares = torch.ones_like(cost[1:]) if weights is None else weights[: len(cost) - 1]
    return Contender(
        cost=(cost[1:] * shares / shares.mean()).mean().item(),
        unsafe_runs=int(runs.unsafe[rows][1:].sum()),
        example_cost=cost[0].item(),
        costs=cost[1:].tolist(),
        example=example,
    )

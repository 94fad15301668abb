"""Independent closed-loop runs from fresh starts, and what they allow one to claim."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from scipy.special import betaincinv

from neuraldensity.base.monitor import SILENT, Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import AuditSettings
from neuraldensity.definition.system import System
from neuraldensity.evidence.counterexample import Counterexample
from neuraldensity.evidence.own_code import confirmed, in_torch_if_miscompiled
from neuraldensity.evidence.stress import MOST_NUMBERS
from neuraldensity.models.model import Model
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.signals import Feedback
from neuraldensity.store.report import Audit, Outcomes

CHUNK = 4096
HOUR = 3600
Audited = tuple[Audit, Counterexample | None]


def violation_bound(unsafe: int, runs: int, confidence: float) -> float:
    """The exact one-sided (Clopper-Pearson) upper bound on a binomial rate."""
    return 1.0 if unsafe == runs else float(betaincinv(unsafe + 1, runs - unsafe, confidence))


def bounded(
    whole: Outcomes, kinds: dict[str, Outcomes], distribution: str, duration: float, confidence: float, share: float = 1
) -> Audit:
    """With the bounds for one run of that planned length, and for an hour of such runs one after another. Runs that had
    not settled say nothing about the time after their end. One of several tries gets only a `share` of the doubt."""
    bound = violation_bound(whole.unsafe_runs, whole.runs, confidence if share == 1 else 1 - share * (1 - confidence))
    is_known = not whole.unsettled_runs or whole.longest_run >= HOUR
    return Audit(
        **vars(whole),
        duration=duration,
        distribution=distribution,
        kinds=kinds,
        violation_bound=bound,
        violation_bound_per_hour=1 - (1 - bound) ** math.ceil(HOUR / duration) if is_known else None,
        confidence=confidence,
    )


def audit(model: Model, policy: Feedback, settings: AuditSettings, seed: int, monitor: Monitor = SILENT) -> Audit:
    return audit_with_example(model, policy, settings, seed, monitor)[0]


@in_torch_if_miscompiled
@torch.no_grad()
def audit_with_example(
    model: Model, policy: Feedback, settings: AuditSettings, seed: int, monitor: Monitor = SILENT, share: float = 1
) -> Audited:
    """Each run draws its start and its kind of disturbance independently, which is what the bound assumes."""
    system = model.system
    duration = settings.lifetimes / system.discount

    def kinds_for(starts: torch.Tensor) -> dict[str, signals.Scripted]:
        return signals.stress_signals(system, starts, model.disturbance, model.adversary, duration)

    batches: dict[str, list[flow.Runs]] = {}
    example = None
    with seeded(seed, "audit"):
        names = list(kinds_for(torch.empty(0)))
        counts = torch.randint(len(names), (settings.runs,)).bincount(minlength=len(names)).tolist()
        chunk = min(CHUNK, MOST_NUMBERS // system.size)
        monitor.stage("audit", sum(math.ceil(count / chunk) for count in counts))
        for name, count in zip(names, counts, strict=True):
            for starts in system.supply.sample(count).split(chunk) if count else ():
                signal = kinds_for(starts)[name]
                runs = confirmed(system, policy, signal, starts, duration, exact=True)
                batches.setdefault(name, []).append(runs)
                example = example or Counterexample.among(system, policy, signal, runs)
                monitor.advance()
    kinds = {name: summary_of(system, runs) for name, runs in batches.items()}
    every = [runs for kind in batches.values() for runs in kind]
    whole = replace(summary_of(system, every), cost=next(iter(kinds.values())).cost)
    distribution = f"a start from the supply and a disturbance drawn evenly from: {'; '.join(names)}"
    found = bounded(whole, kinds, distribution, duration, settings.confidence, share)
    return replace(found, danger_due=_earliest(every)), example


def summary_of(system: System, batches: list[flow.Runs]) -> Outcomes:
    clearance = torch.cat([runs.least_clearance for runs in batches])
    closest = torch.cat([runs.states[0] for runs in batches])[clearance.argmin()].tolist()
    return Outcomes(
        runs=len(clearance),
        unsafe_runs=sum(int(runs.unsafe.sum()) for runs in batches),
        smallest_clearance=clearance.min().item(),
        closest_start=closest,
        closest_start_by_name=system.by_name(closest),
        cost=torch.cat([runs.cost for runs in batches]).mean().item(),
        longest_run=max(runs.duration for runs in batches),
        unsettled_runs=sum(int(runs.unsettled.sum()) for runs in batches),
    )


def _earliest(batches: Iterable[flow.Runs]) -> float | None:
    due = min(runs.danger_due for runs in batches)
    return due if math.isfinite(due) else None

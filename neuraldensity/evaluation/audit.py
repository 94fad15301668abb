"""Independent closed-loop runs from fresh starts, and what they allow one to claim."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from scipy.special import betaincinv

from neuraldensity import flow, signals
from neuraldensity.control.model import Model
from neuraldensity.evaluation.counterexample import Counterexample
from neuraldensity.seeding import seeded
from neuraldensity.settings import AuditSettings
from neuraldensity.signals import Feedback

CHUNK = 4096


def violation_bound(unsafe: int, runs: int, confidence: float) -> float:
    """The exact one-sided (Clopper-Pearson) upper bound on a binomial rate."""
    return 1.0 if unsafe == runs else float(betaincinv(unsafe + 1, runs - unsafe, confidence))


def audit(model: Model, policy: Feedback, settings: AuditSettings, seed: int) -> dict[str, Any]:
    return audit_with_example(model, policy, settings, seed)[0]


@torch.no_grad()
def audit_with_example(
    model: Model, policy: Feedback, settings: AuditSettings, seed: int
) -> tuple[dict[str, Any], Counterexample | None]:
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
        for name, count in zip(names, counts, strict=True):
            for starts in system.supply.sample(count).split(CHUNK) if count else ():
                signal = kinds_for(starts)[name]
                runs = flow.simulate(system, policy, signal, starts, duration, until_settled=True, exact=True)
                batches.setdefault(name, []).append(runs)
                example = example or Counterexample.among(system, policy, signal, runs)
    kinds = {name: summary_of(runs) for name, runs in batches.items()}
    unsafe = sum(kind["unsafe_runs"] for kind in kinds.values())
    worst = list(kinds.values())[int(torch.tensor([kind["smallest_clearance"] for kind in kinds.values()]).argmin())]
    figures = {
        "runs": settings.runs,
        "unsafe_runs": unsafe,
        "smallest_clearance": worst["smallest_clearance"],
        "closest_start": worst["closest_start"],
        "cost": next(iter(kinds.values()))["cost"],
        "duration": duration,
        "longest_run": max(kind["longest_run"] for kind in kinds.values()),
        "unsettled_runs": sum(kind["unsettled_runs"] for kind in kinds.values()),
        "danger_due": _earliest(runs for kind in batches.values() for runs in kind),
        "violation_bound": violation_bound(unsafe, settings.runs, settings.confidence),
        "confidence": settings.confidence,
        "distribution": f"a start from the supply and a disturbance drawn evenly from: {'; '.join(names)}",
        "kinds": kinds,
    }
    return figures, example


def summary_of(batches: list[flow.Runs]) -> dict[str, Any]:
    clearance = torch.cat([runs.least_clearance for runs in batches])
    return {
        "runs": len(clearance),
        "unsafe_runs": sum(int(runs.unsafe.sum()) for runs in batches),
        "smallest_clearance": clearance.min().item(),
        "closest_start": torch.cat([runs.states[0] for runs in batches])[clearance.argmin()].tolist(),
        "cost": torch.cat([runs.cost for runs in batches]).mean().item(),
        "longest_run": max(runs.duration for runs in batches),
        "unsettled_runs": sum(int(runs.unsettled.sum()) for runs in batches),
        "danger_due": _earliest(batches),
    }


def _earliest(batches: Iterable[flow.Runs]) -> float | None:
    due = min(runs.danger_due for runs in batches)
    return due if math.isfinite(due) else None

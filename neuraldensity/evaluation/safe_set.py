"""Evidence about the safe set and the live filter, apart from any policy."""

from typing import Any

import torch

from neuraldensity import flow, signals
from neuraldensity.control.filter import Filter
from neuraldensity.control.hostile import attack, safe_states
from neuraldensity.control.model import Model
from neuraldensity.control.stress import screening_period
from neuraldensity.evaluation.audit import summary_of, violation_bound
from neuraldensity.seeding import seeded
from neuraldensity.settings import AuditSettings
from neuraldensity.system import least

SHARE_OF_RUNS = 1 / 20
"""A run of the filter, or of the backup from anywhere, is asked for this often for each of the audit's."""
OFFERED = 8
"""States for each run, of which the tightest are taken."""
HORIZONS = 4
"""The least length of the backup's runs."""


def runs_for(settings: AuditSettings) -> int:
    return max(3, round(SHARE_OF_RUNS * settings.runs))


@torch.no_grad()
def audit_safe_set(model: Model, settings: AuditSettings, seed: int) -> dict[str, Any]:
    """How much the safe set covers, and how often the backup then loses a state of it. Half of the runs start
    anywhere in it, and half at its edge."""
    system, guard, count = model.system, Filter(model.trained), runs_for(settings)
    duration = max(settings.lifetimes / 2 / system.discount, HORIZONS * guard.setup.horizon)
    with seeded(seed, "safe set"):
        offered = system.lifted(system.own.domain.sample(OFFERED * count)), system.supply.sample(count)
        anywhere, supplied = safe_states(guard, *offered, on=model)
        found = {"domain_share": len(anywhere) / len(offered[0]), "supply_share": len(supplied) / count}
        inside = torch.cat([anywhere, supplied])
        spread, rest = inside[: count // 2], inside[count // 2 :]
        starts = torch.cat([spread, rest[least(guard.reserve(model.belief(rest))).argsort()[: count - len(spread)]]])
        if not len(starts):
            return found | {"runs": 0, "wrong": 0}
        signal = signals.every_stress(system, starts, model.adversary, duration)
        period = min(guard.setup.step, screening_period(system))
        runs = flow.simulate(system, model.backup, signal, starts, duration, period=period, until_settled=True)
    figures = summary_of([runs])
    shown = {key: figures[key] for key in ("runs", "smallest_clearance", "closest_start", "longest_run")}
    return found | shown | {"wrong": figures["unsafe_runs"]}


@torch.no_grad()
def attack_filter(model: Model, settings: AuditSettings, seed: int, count: int) -> dict[str, Any]:
    """Independent runs from the supply, at the true period, in the form of an audit."""
    system = model.system
    duration = settings.lifetimes / 2 / system.discount
    with seeded(seed, "filter attack"):
        starts = system.supply.sample(count)
        runs = attack(Filter(model.trained), starts, duration, model, until_settled=True, exact=True)
    figures, name = summary_of([runs]), "extreme commands through the filter"
    return figures | {
        "acted_share": runs.flagged.mean().item(),
        "duration": duration,
        "violation_bound": violation_bound(figures["unsafe_runs"], count, settings.confidence),
        "confidence": settings.confidence,
        "distribution": f"a start from the supply, {name}, and every kind of disturbance in turn",
        "kinds": {name: figures},
    }

"""Evidence about the safe set and the live filter, apart from any policy."""

from dataclasses import replace

import torch

from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import AuditSettings
from neuraldensity.control.filter import Filter
from neuraldensity.definition.system import least
from neuraldensity.evidence.audit import bounded, summary_of
from neuraldensity.evidence.hostile import hostility, safe_states
from neuraldensity.evidence.own_code import confirmed, in_torch_if_miscompiled
from neuraldensity.evidence.proof import attack_loop, sole_safeguard
from neuraldensity.evidence.stress import screening_period
from neuraldensity.models.model import Model
from neuraldensity.simulation import settling, signals
from neuraldensity.store.report import Audit, SafeSetAudit

SHARE_OF_RUNS = 1 / 20
"""A run of the filter, or of the backup from anywhere, is asked for this often for each of the audit's."""
SHARE_IN_TRAINING = 0.0032
"""The same for the attack that ends the training of a policy, where each run costs as much as a hundred of those."""
BESIDE_A_PROOF = 2
"""That attack's longest run, in planned lengths, where the loop does not rest on the sampled filter."""
OFFERED = 8
"""States for each run, of which the tightest are taken."""
HORIZONS = 4
"""The least length of the backup's runs."""


def runs_for(settings: AuditSettings, share: float = SHARE_OF_RUNS) -> int:
    return max(3, round(share * settings.runs))


@in_torch_if_miscompiled
@torch.no_grad()
def audit_safe_set(model: Model, settings: AuditSettings, seed: int) -> SafeSetAudit:
    """How much the safe set covers, and how often the backup then loses a state of it. Half of the runs start
    anywhere in it, and half at its edge."""
    system, guard, count = model.system, Filter(model.trained), runs_for(settings)
    duration = max(settings.lifetimes / 2 / system.discount, HORIZONS * guard.setup.horizon)
    with seeded(seed, "safe set"):
        offered = system.lifted(system.own.domain.sample(OFFERED * count)), system.supply.sample(count)
        anywhere, supplied = safe_states(guard, *map(system.informed, offered), on=model)
        found = SafeSetAudit(domain_share=len(anywhere) / len(offered[0]), supply_share=len(supplied) / count)
        inside = torch.cat([anywhere, supplied])
        spread, rest = inside[: count // 2], inside[count // 2 :]
        starts = torch.cat([spread, rest[least(guard.reserve(model.belief(rest))).argsort()[: count - len(spread)]]])
        if not len(starts):
            return found
        signal = signals.every_stress(system, starts, model.adversary, duration)
        period = min(guard.setup.step, screening_period(system))
        runs = confirmed(system, model.backup, signal, starts, duration, period)
    figures = summary_of(system, [runs])
    shown = "runs", "smallest_clearance", "closest_start", "closest_start_by_name", "longest_run"
    return replace(found, wrong=figures.unsafe_runs, **{key: getattr(figures, key) for key in shown})


@in_torch_if_miscompiled
@torch.no_grad()
def attack_filter(
    model: Model, settings: AuditSettings, seed: int, count: int, is_brief: bool = False, expects_a_proof: bool = False
) -> Audit:
    """Independent runs from the supply, at the true period, in the form of an audit. If it `is_brief`, a run goes on
    beyond its planned length only while it loses clearance."""
    system = model.system
    duration = settings.lifetimes / system.discount
    with seeded(seed, "filter attack"):
        if safeguard := sole_safeguard(model.trained):
            runs = attack_loop(model, safeguard, count, duration, settings)
        else:
            starts = system.supply.sample(count)
            policy, signal = hostility(Filter(model.trained), model, starts, duration)
            longest = BESIDE_A_PROOF if is_brief and (expects_a_proof or model.trained.planner) else settling.LONGEST
            policy = policy._replace(roams=is_brief)
            runs = confirmed(system, policy, signal, starts, duration, exact=True, longest=longest)
    figures, name = summary_of(system, [runs]), "extreme commands through the filter"
    distribution = f"a start from the supply, {name}, and every kind of disturbance in turn"
    found = bounded(figures, {name: figures}, distribution, duration, settings.confidence)
    return replace(found, acted_share=runs.flagged.mean().item())

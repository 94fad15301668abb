"""A draw from a recorded supply can miss its one bad row. So its tightest rows are run as well."""

import torch

from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import AuditSettings
from neuraldensity.control.filter import Filter
from neuraldensity.definition.supply import RecordedStates
from neuraldensity.definition.system import least
from neuraldensity.evidence.audit import CHUNK
from neuraldensity.evidence.hostile import hostility
from neuraldensity.evidence.own_code import confirmed, in_torch_if_miscompiled
from neuraldensity.models.model import Model
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.signals import Feedback

ROWS, REPEATS = 64, 3
"""Each row meets every kind of stress."""


@in_torch_if_miscompiled
@torch.no_grad()
def tightest_runs(model: Model, policy: Feedback | None, settings: AuditSettings, seed: int) -> flow.Runs | None:
    """Without a `policy`, of the filter under hostile commands. None if the supply is not recorded."""
    system, supply = model.system, model.system.own.supply
    if not (isinstance(supply, RecordedStates) and system.has_constraints):
        return None
    duration, parts = settings.lifetimes / system.discount, supply.states.split(CHUNK)
    spare = torch.cat([least(model.spare(system.lifted(part, is_typical=True))) for part in parts])
    with seeded(seed, "recorded starts"):
        starts = system.lifted(supply.states[spare.argsort()[:ROWS]].repeat_interleave(REPEATS, 0))
        if policy is None:
            return confirmed(system, *hostility(Filter(model.trained), model, starts, duration), starts, duration)
        stress = signals.every_stress(system, starts, model.adversary, duration)
        return confirmed(system, policy, stress, starts, duration, exact=True)

"""From which starts the proved safeguard holds, and a trial of it on the simulated plant."""

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import Unprovable
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import AuditSettings
from neuraldensity.control.proved import safeguard_of
from neuraldensity.evidence.audit import summary_of
from neuraldensity.evidence.hostile import extreme_commands, from_outside
from neuraldensity.models.model import Model
from neuraldensity.plant.truth import Plant
from neuraldensity.proof.fading import EVER
from neuraldensity.proof.native import ACCEPTED
from neuraldensity.proof.safeguard import FILTERING, Guards, Safeguard
from neuraldensity.simulation import flow, signals
from neuraldensity.store.report import Outcomes, Proof

STARTS, TRIAL_RUNS = 0.2, 0.002
"""For each run of the audit."""
TRIAL_PERIODS = 600


@torch.no_grad()
def examine_proof(model: Model, settings: AuditSettings, seed: int) -> Proof:
    """`model` is on the true plant."""
    try:
        safeguard = safeguard_of(model.trained)
    except Unprovable as obstacle:
        return Proof(status="not proved", reason=str(obstacle))
    own, count = model.system.own, max(100, round(STARTS * settings.runs))
    with seeded(seed, "proof"):
        starts = own.supply.sample(count), own.domain.sample(count)
        supply, domain = (safeguard.judge(states).verdict == ACCEPTED for states in starts)
        trial = _trial(model, safeguard, starts[0][supply][: max(4, round(TRIAL_RUNS * settings.runs))], settings)
    if trial and trial.unsafe_runs:
        reason = (
            "runs that it accepted were unsafe in the simulator, so the problem breaks an assumption of docs/proof.md"
        )
        return Proof(status="not proved", reason=reason, trial=trial)
    return proved(safeguard, count, float(supply.mean()), float(domain.mean()), trial)


def proved(
    safeguard: Safeguard, starts: int, supply_share: float, domain_share: float, trial: Outcomes | None
) -> Proof:
    planner, declared = safeguard.planner, safeguard.checker.declared
    held = (
        "for ever" if planner.rests[0].entry is None else f"while the speeds fade, which is proved for {EVER:g} periods"
    )
    return Proof(
        status="proved",
        starts=starts,
        supply_share=supply_share,
        domain_share=domain_share,
        ending="feedback about a rest" if planner.has_feedback else f"one input, held {held}",
        allowance=declared.own.by_name(declared.allowance.tolist()),
        trial=trial,
    )


def _trial(model: Model, safeguard: Safeguard, states: Tensor, settings: AuditSettings) -> Outcomes | None:
    system, starts = model.system, model.system.lifted(states)
    measured = system.parts(starts).measured if isinstance(system, Plant) else starts
    if not len(starts := starts[safeguard.judge(measured).verdict == ACCEPTED]):
        return None
    duration = min(settings.lifetimes / system.discount, TRIAL_PERIODS * system.period)
    commands, memory = extreme_commands(system, len(starts), duration), Guards(safeguard, len(starts)).memory

    def decide(rows: np.ndarray, seen: np.ndarray, desired: np.ndarray) -> np.ndarray:
        guards = Guards(safeguard, len(rows), memory[rows])
        guards.measured[:], guards.desired[:] = seen, desired
        guards.step(FILTERING)
        memory[rows] = guards.memory
        return guards.command

    policy, signal = (
        from_outside(system, decide, commands),
        signals.every_stress(system, starts, model.adversary, duration),
    )
    return summary_of(system, [flow.simulate(system, policy, signal, starts, duration, exact=True)])

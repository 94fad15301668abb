"""From which starts the proved safeguard holds, and a trial of it on the simulated plant."""

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import Unprovable
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import AuditSettings
from neuraldensity.compiled.special import in_numpy
from neuraldensity.control.proved import safeguard_of
from neuraldensity.evidence.audit import summary_of
from neuraldensity.evidence.hostile import extreme_commands
from neuraldensity.models.model import Model
from neuraldensity.plant.truth import Plant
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
    return Proof(
        status="proved",
        starts=count,
        supply_share=float(supply.mean()),
        domain_share=float(domain.mean()),
        ending="feedback about a rest" if safeguard.planner.has_feedback else "one input, held for ever",
        allowance=own.by_name(safeguard.checker.declared.allowance.tolist()),
        trial=trial,
    )


def _trial(model: Model, safeguard: Safeguard, states: Tensor, settings: AuditSettings) -> Outcomes | None:
    system, starts = model.system, model.system.lifted(states)
    measured = system.parts(starts).measured if isinstance(system, Plant) else starts
    if not len(starts := starts[safeguard.judge(measured).verdict == ACCEPTED]):
        return None
    duration = min(settings.lifetimes / system.discount, TRIAL_PERIODS * system.period)
    commands, memory = extreme_commands(system, len(starts), duration), Guards(safeguard, len(starts)).memory

    def script(times: Tensor, live: Tensor) -> Tensor:
        return torch.cat([live[:, None].expand(len(times), -1, -1), commands.script(times, live)], -1)

    def decide(desired: np.ndarray, seen: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        rows = numbers[:, 0].astype(int)
        guards = Guards(safeguard, len(rows), memory[rows])
        guards.measured[:], guards.desired[:] = seen, desired
        guards.step(FILTERING)
        memory[rows] = guards.memory
        return guards.command

    def law(state: Tensor, cues: Tensor) -> tuple[Tensor, float]:
        seen = system.parts(state).measured if isinstance(system, Plant) else state
        return in_numpy(decide, cues[:, 1:], seen, cues[:, :1]), 0

    policy, signal = (
        flow.Tuned(law, signals.Scripted(script)),
        signals.every_stress(system, starts, model.adversary, duration),
    )
    return summary_of(system, [flow.simulate(system, policy, signal, starts, duration, exact=True)])

"""From which starts the proved safeguard holds, and a trial of it on the simulated plant."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from neuraldensity.base.errors import Unprovable
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import AuditSettings
from neuraldensity.control.proved import safeguard_of
from neuraldensity.definition.system import least
from neuraldensity.evidence.audit import summary_of
from neuraldensity.evidence.deployed import deployed
from neuraldensity.evidence.hostile import extreme_commands, from_outside
from neuraldensity.models.model import Model
from neuraldensity.plant.fitted import Fitted
from neuraldensity.plant.layer import memory_of
from neuraldensity.plant.truth import measured_in
from neuraldensity.proof.fading import EVER
from neuraldensity.proof.native import ACCEPTED
from neuraldensity.proof.safeguard import FILTERING, Guards, Safeguard
from neuraldensity.simulation import flow, signals
from neuraldensity.simulation.period import Moved, advance
from neuraldensity.store.report import Outcomes, Proof

STARTS, TRIAL_RUNS = 0.2, 0.002
"""For each run of the audit."""
FEWEST, FEWEST_RUNS, WORK = 100, 4, 4e5
"""Where starts or runs are dear, there are only as many as take that many operations for each run of the audit."""
TRIAL_WORK = 1e7
"""The same for the trial, if every period took all that it may. Under attack, those of a large plant nearly do."""
TRIAL_PERIODS, LONGEST_SETTLING = 600, 100


@torch.no_grad()
def examine_proof(model: Model, settings: AuditSettings, seed: int) -> Proof:
    """`model` is on the true plant."""
    try:
        safeguard = safeguard_of(model.trained)
    except Unprovable as obstacle:
        return Proof(status="not proved", reason=str(obstacle))
    own, count = model.system.own, max(FEWEST, round(STARTS * settings.runs))
    with seeded(seed, "proof"):
        affordable = WORK * settings.runs / _work_of_a_start(model, safeguard)
        count = min(count, max(FEWEST, round(affordable)))
        periods = min(affordable, TRIAL_WORK * settings.runs / (safeguard.planner.work * _work_of_a_flow(safeguard)))
        runs = max(FEWEST_RUNS, round(min(TRIAL_RUNS * settings.runs, periods / TRIAL_PERIODS)))
        starts = own.supply.sample(count), own.domain.sample(count)
        supply, domain = (_accepted(model, safeguard, states) for states in starts)
        trial = _trial(model, safeguard, starts[0][supply][:runs], settings)
    if trial and trial.unsafe_runs:
        reason = (
            "runs that it accepted were unsafe in the simulator, so the problem breaks an assumption of docs/proof.md"
        )
        return Proof(status="not proved", reason=reason, trial=trial)
    found = proved(safeguard, count, float(supply.mean()), float(domain.mean()), trial)
    premise = own.problem.learned.premise if isinstance(own.problem, Fitted) else None
    return replace(found, premise=premise, settling=_settling(model, safeguard) * own.period or None)


def sole_safeguard(trained: Model) -> Safeguard | None:
    """With memory there is only the loop, and where that is proved no call reaches the sampled filter."""
    with suppress(Unprovable):
        return safeguard_of(trained) if memory_of(trained.system).is_needed else None
    return None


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


@torch.no_grad()
def share_once_settled(trained: Model) -> float:
    """Of the supply, from which the loop itself comes to a plan. It knows less than training took it to."""
    model = deployed(trained)
    return float(_accepted(model, safeguard_of(trained), model.system.own.supply.sample(FEWEST)).mean())


def _settling(model: Model, safeguard: Safeguard) -> int:
    """The periods that an estimate needs."""
    window, bounds = safeguard.checker.declared.window, memory_of(model.trained.system).bounds
    return max(window.length, min(bounds.settling, LONGEST_SETTLING)) if window else 0


def _work_of_a_start(model: Model, safeguard: Safeguard) -> float:
    with seeded("work"):
        flows = safeguard.judge(model.system.own.supply.sample(16)).flows.mean()
    return float(1 + flows) * _work_of_a_flow(safeguard) * max(1, _settling(model, safeguard))


def _work_of_a_flow(safeguard: Safeguard) -> int:
    checker, sizes = safeguard.checker, safeguard.checker.sizes
    return len(checker.declared.code[0]) * (checker.axes + sizes["PUSHES"]) + sizes["GENERATORS"] * checker.axes**2


def _accepted(model: Model, safeguard: Safeguard, states: Tensor) -> np.ndarray:
    if _settling(model, safeguard):
        return _begun(model, safeguard, states)[2]
    return safeguard.judge(states).verdict == ACCEPTED


def _begun(model: Model, safeguard: Safeguard, states: Tensor) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """The true plants, their guards' memories, and which are proved, once the backup has let any estimate settle."""
    system, rows, guards = model.system, model.system.lifted(states), Guards(safeguard, len(states))
    if not (periods := _settling(model, safeguard)):
        return rows, guards.memory, safeguard.judge(measured_in(system, rows)).verdict == ACCEPTED
    step = system.fused(lambda *parts: advance(system, Moved(*parts[:3]), parts[3], parts[4], system.period, False))
    moved = Moved(rows, torch.zeros_like(rows), system.clearance(rows))
    calm = system.disturbances.center.like(rows).expand(len(rows), -1)
    for _ in range(periods):
        guards.measured[:] = measured_in(system, moved.state).nan_to_num(0, 0, 0)
        guards.rescue[:] = model.backup(moved.state) if safeguard.wants_rescue else np.nan
        guards.step(FILTERING)
        moved = Moved(*step(*moved, torch.tensor(guards.command), calm))
    return moved.state, guards.memory, (guards.proved > 0) & (least(moved.lowest) >= 0).numpy()


def _trial(model: Model, safeguard: Safeguard, states: Tensor, settings: AuditSettings) -> Outcomes | None:
    if not len(states):
        return None
    system, (starts, memory, is_proved) = model.system, _begun(model, safeguard, states)
    if not len(starts := starts[is_proved]):
        return None
    duration = min(settings.lifetimes / system.discount, TRIAL_PERIODS * system.period)
    return summary_of(system, [_under_attack(model, safeguard, starts, memory[is_proved], duration)])


def attack_loop(model: Model, safeguard: Safeguard, count: int, duration: float, settings: AuditSettings) -> flow.Runs:
    """From the supply and from the loop's first call, when it may have no plan yet. Dear runs are fewer."""
    periods = duration / model.system.period / max(1, _settling(model, safeguard))
    count = min(count, max(FEWEST, round(WORK * settings.runs / (periods * _work_of_a_start(model, safeguard)))))
    return _under_attack(model, safeguard, model.system.supply.sample(count), Guards(safeguard, count).memory, duration)


def _under_attack(model: Model, safeguard: Safeguard, starts: Tensor, memory: np.ndarray, duration: float) -> flow.Runs:
    system, commands = model.system, extreme_commands(model.system, len(starts), duration)

    def decide(rows: np.ndarray, seen: np.ndarray, desired: np.ndarray, rescue: np.ndarray) -> np.ndarray:
        guards = Guards(safeguard, len(rows), memory[rows])
        guards.measured[:], guards.desired[:] = seen, desired
        guards.rescue[:] = rescue if safeguard.wants_rescue else np.nan
        guards.step(FILTERING)
        memory[rows] = guards.memory
        return guards.command

    signal = signals.every_stress(system, starts, model.adversary, duration)
    policy = from_outside(system, decide, commands, model.backup)
    return flow.simulate(system, policy, signal, starts, duration, exact=True)

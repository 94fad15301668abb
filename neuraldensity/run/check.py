"""A look at a problem in seconds, without training."""

import warnings
from dataclasses import dataclass

import torch

from neuraldensity.base.errors import Unprovable
from neuraldensity.base.precision import in_float32
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import NeuralSettings
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.supply import RecordedStates
from neuraldensity.definition.system import System
from neuraldensity.evidence.stress import run_length, screening_period
from neuraldensity.export.checked import obstacle_to_export
from neuraldensity.neural.estimate import seconds_for
from neuraldensity.plant.fitted import as_written
from neuraldensity.plant.layer import designed, is_imperfect, memory_of, own_of
from neuraldensity.plant.truth import Plant
from neuraldensity.preflight.checks import check_problem, require_clear
from neuraldensity.preflight.doubts import doubts_about
from neuraldensity.preflight.spelling import check_spelling
from neuraldensity.proof.declared import Declared
from neuraldensity.simulation.flow import simulate
from neuraldensity.simulation.scales import Scales, measure_scales
from neuraldensity.simulation.signals import recorded, side_by_side, switching

RUNS = 300


@dataclass(frozen=True)
class Check:
    scales: Scales
    substeps: int
    """Of the integrator, in one period."""
    legacy_unsafe: float | None
    """The share of `RUNS` runs under extreme disturbances; None without a legacy controller or a danger set."""
    run_length: float
    export_obstacles: dict[str, str | None]
    """Why the "bare" and the "shielded" controller cannot be written as C, if they cannot."""
    compile_obstacle: str | None
    warnings: list[str]
    proof_obstacle: str | None = None
    """Why the problem's functions cannot be bounded, if they cannot."""
    seconds: float | None = None
    """Of a run with the default settings, within a factor of about two."""

    def __str__(self) -> str:
        scales, share = self.scales, self.legacy_unsafe
        legacy = f"unsafe in {100 * (share or 0):.0f}% of {RUNS} runs, the longest of length {self.run_length:g}"
        lines = {
            "clearance scales": ", ".join(f"{scale:.3g}" for scale in scales.clearance) or "none: NO DANGER SET",
            "cost scale": f"{scales.cost:.3g}",
            "first horizon": f"{scales.horizon:.3g}",
            "longest safe step": f"{scales.stable_step:.3g}; {self.substeps} integration step(s) in a period",
            "legacy controller": "not tried: none, or nothing to avoid" if share is None else legacy,
            "rollouts": f"in torch, because of {self.compile_obstacle}" if self.compile_obstacle else "compiled",
            "bounds for a proof": f"no, since {self.proof_obstacle}" if self.proof_obstacle else "yes",
            **{f"C export, {name}": f"no. {why}" if why else "yes" for name, why in self.export_obstacles.items()},
        }
        lines |= {"a run will take": f"about {self.seconds / 60:.2g} minutes"} if self.seconds else {}
        shown = [f"{label:<20}{text}" for label, text in lines.items()]
        return "\n".join([*shown, *(f"{'warning':<20}{text}" for text in self.warnings)])


def checked_system(problem: Problem) -> System:
    """The one that solvers get. Raises `InputError` for a mistake, and warns of a likely one."""
    check_spelling(as_written(problem))
    check_problem(system := System(problem))
    for doubt in doubts_about(system):
        warnings.warn(doubt, stacklevel=3)
    design = designed(system)
    if is_imperfect(design) and isinstance(system.supply, RecordedStates):
        require_clear(system, system.supply.states, memory_of(design).hardware.parameters.clearance)
    return design


@in_float32()
def check(problem: Problem) -> Check:
    """What training would measure first. Raises `InputError` where training would refuse the problem."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        system = checked_system(problem)
    share, length = _legacy_runs(system) if system.has_legacy and system.has_constraints else (None, 0.0)
    # A scene's export is the checker alone.
    forms = [] if own_of(system).scene else ["bare", *["shielded"] * system.has_constraints]
    return Check(
        measure_scales(system),
        system.substeps,
        share,
        length,
        {form: obstacle_to_export(system, form == "shielded") for form in forms},
        system.compile_obstacle,
        [str(warning.message) for warning in caught if warning.category is UserWarning],
        _obstacle_to_proof(system),
        None if own_of(system).scene else seconds_for(system, NeuralSettings()),
    )


def _obstacle_to_proof(system: System) -> str | None:
    try:
        Declared(memory_of(system).hardware)
    except Unprovable as obstacle:
        return str(obstacle)
    return None


@torch.no_grad()
def _legacy_runs(system: System) -> tuple[float, float]:
    """There is no adversary yet, so half of the runs hold an extreme disturbance and half switch between them."""
    if is_imperfect(system):
        system = Plant(memory := memory_of(system), system, [memory.hardware])
    with seeded("legacy runs"):
        starts = system.supply.sample(RUNS)
        held = recorded(system.disturbances.sample_extremes(RUNS // 2)[None], system.period)
        signal = side_by_side(system, [held, switching(system, starts[: RUNS // 2])], RUNS // 2)
    options = {"period": screening_period(system), "anticipate": True, "until_settled": True}
    runs = simulate(system, system.legacy, signal, starts, run_length(system), **options)  # type: ignore[arg-type]
    return runs.unsafe.float().mean().item(), runs.duration

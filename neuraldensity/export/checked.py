"""Export, compare with the Python controller, and only then write."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from neuraldensity.base.errors import InputError, Unprovable
from neuraldensity.base.files import write_atomically
from neuraldensity.base.monitor import SILENT, Monitor
from neuraldensity.base.precision import in_float32
from neuraldensity.base.seeding import seeded
from neuraldensity.compiled import fidelity
from neuraldensity.compiled.graph import Untraceable
from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control.proved import safeguard_of
from neuraldensity.definition.system import System
from neuraldensity.export.c_build import Compiled
from neuraldensity.export.c_source import Footprint, c_files
from neuraldensity.export.fmu import fmu_bytes, lateness_notice
from neuraldensity.export.looped import Looped
from neuraldensity.export.naming import require_identifier
from neuraldensity.export.scenic import PERIODS, RUNS, scene_files, tried
from neuraldensity.export.traced import Period, refusal, trace
from neuraldensity.export.trials import STATES, LoopAudit, audit_in_closed_loop, largest_difference
from neuraldensity.models.model import Model
from neuraldensity.models.networks import NeuralModel, Shape
from neuraldensity.models.scenic import SceneModel
from neuraldensity.proof.safeguard import Safeguard


@dataclass(frozen=True)
class Export:
    paths: list[Path]
    difference: float | None
    """The policy's largest from Python on `states` states; None if there was no C compiler to check with."""
    footprint: Footprint | None = None
    audits: dict[str, LoopAudit] = field(default_factory=dict)
    opset: int | None = None
    notices: list[str] = field(default_factory=list)
    """What its user must be told."""
    is_proved: bool = False
    states: int = STATES

    def __str__(self) -> str:
        lines = [" ".join(["wrote", *map(str, self.paths)]) + (f", in opset {self.opset}" if self.opset else "")]
        if self.difference is None:
            lines.append("NOT CHECKED: no C compiler for this machine was found. Install one, and export again.")
        else:
            lines.append(f"It differs from Python by at most {self.difference:.2g} on {self.states} states.")
        lines += [
            f"The compiled {what} was unsafe in {found.unsafe_runs} of {found.runs} closed-loop runs; smallest "
            f"clearance {found.smallest_clearance:.3g}."
            for what, found in self.audits.items()
        ]
        if self.is_proved:
            lines.append("Its loop has the proved safeguard. Each step says whether a checked plan is in force.")
        if size := self.footprint:
            lines.append(
                f"It needs about {size.flash:,} bytes of flash, {size.ram} of RAM and {size.stack:,} of stack."
            )
        return "\n".join(lines)


def obstacle_to_export(system: System, shield: bool) -> str | None:
    """Why no controller of this problem could be written as C. A tiny untrained model stands in for it."""
    with seeded("export"):
        model = NeuralModel(system, Shape(2, 1, [1.0] * system.constraint_count, 1.0, 1.0))
        model.standoff = torch.ones_like(model.standoff)
    try:
        trace(Period(model, shield), filters=False)
    except Untraceable as obstacle:
        return str(refusal(obstacle))
    return None


@in_float32()
@lending_threads()
def export(
    model: Model,
    folder: Path,
    kind: str,
    shield: bool,
    name: str = "controller",
    filters: bool = False,
    opset: int | None = None,
    provenance: Mapping[str, str] | None = None,
    monitor: Monitor = SILENT,
    field: bool = False,
) -> Export:
    require_identifier(name)
    monitor.stage("translating")
    if isinstance(model, SceneModel):
        files, result = _of_a_scene(model, kind, name, provenance)
    else:
        job = _Job(Period(model, shield), name, filters or model.system.is_filter_only, provenance or {}, monitor)
        try:
            job.require_faithful()
            files, result = job.as_onnx(opset) if kind == "onnx" else job.as_c(kind == "fmu", field)
        except Untraceable as obstacle:
            raise refusal(obstacle) from obstacle
    folder.mkdir(parents=True, exist_ok=True)
    for file, content in files.items():
        write_atomically(folder / file, content)
    return replace(result, paths=[folder / file for file in files])


def _of_a_scene(
    model: SceneModel, kind: str, name: str, provenance: Mapping[str, str] | None
) -> tuple[dict[str, bytes], Export]:
    if kind != "c":
        raise InputError(
            f"A scene is passed in the caller's buffers, which format={kind} has no way to do. Use format=c."
        )
    files, footprint = scene_files(safeguard_of(model), name, provenance)
    found = tried(model, files, name)
    audits = {"filter": found[1]} if found else {}
    return files, Export([], found[0] if found else None, footprint, audits, is_proved=True, states=RUNS * PERIODS)


@dataclass(frozen=True)
class _Job:
    period: Period
    name: str
    filters: bool
    provenance: Mapping[str, str]
    monitor: Monitor

    def require_faithful(self) -> None:
        """Safeguards and memory step the traced problem, which the comparison with Python covers only thinly."""
        period, obstacle = self.period, self.period.model.system.compile_obstacle or ""
        is_stepped = period.shield or period.memory_size or period.searches(self.filters)
        is_wrong = obstacle.startswith((fidelity.CHANGED, fidelity.UNSTEADY))
        if is_stepped and is_wrong and not obstacle.endswith(("`cost`", "`barrier`")):
            raise Untraceable(obstacle)

    def as_c(self, is_fmu: bool, field: bool) -> tuple[dict[str, bytes], Export]:
        period, own, name = self.period, self.period.own, self.name
        safeguard, notices = self._safeguard()
        looped = Looped(period, self.filters, safeguard)
        sources, footprint = files, _ = c_files(looped, name, self.provenance)
        self.monitor.stage("compiling")
        if is_fmu:
            fmu = fmu_bytes(period, sources, name, self.filters, self.provenance, safeguard is not None, field)
            files = {f"{name}.fmu": fmu}
        difference, audits, late = None, {}, None
        if compiled := Compiled.build(sources, name, own.controls.size, not period.memory_size):
            self.monitor.stage("comparing with Python")
            forms = [(compiled, looped), *([] if period.memory_size else [(compiled.without_loop(), None)])]
            difference = max(largest_difference(period, exported, False, loop) for exported, loop in forms)
            for exported, loop in forms * self.filters:
                largest_difference(period, exported, True, loop)
        if compiled and own.has_constraints:
            for what in ["controller"] * (not own.is_filter_only) + ["filter"] * self.filters:
                self.monitor.stage(f"closed-loop runs of the {what}")
                audits[what] = audit_in_closed_loop(period, compiled, what == "filter", looped=looped)
            if is_fmu and not period.allows_a_late_period:
                self.monitor.stage("closed-loop runs under a standard master")
                late = audit_in_closed_loop(period, compiled, self.filters, is_late=True, looped=looped)
        notices += [lateness_notice(period, late)] * is_fmu
        return files, Export([], difference, footprint, audits, notices=notices, is_proved=safeguard is not None)

    def _safeguard(self) -> tuple[Safeguard | None, list[str]]:
        """Or why a proof that the run has is left out."""
        period = self.period
        if period.model.planner is None or not (period.shield or self.filters):
            return None, []
        try:
            return safeguard_of(period.model), []
        except Unprovable as reason:
            return None, [f"This export is NOT PROVED, since {reason}. It has the sampled safeguard."]

    def as_onnx(self, opset: int | None) -> tuple[dict[str, bytes], Export]:
        from neuraldensity.export import onnx_model

        period, model, opsets, torchs = self.period, self.period.model, onnx_model.OPSETS, onnx_model.TORCH_OPSET
        if opset not in (None, *opsets):
            raise InputError(f"opset={opset} is not offered. Choose one from {opsets[0]} to {opsets[-1]}.")
        if period.searches(self.filters):
            raise InputError("The live filter has loops, which embedded ONNX runtimes do not take. Use format=c.")
        try:
            graph = onnx_model.translated(trace(period, filters=False), self.name, opset or opsets[0])
            opset = opset or opsets[0]
        except Untraceable as obstacle:
            if period.memory_size or not isinstance(model, NeuralModel):
                raise
            if (opset := opset or torchs) < torchs:
                raise InputError(f"{refusal(obstacle)} Or give opset={torchs}, for torch's exporter.") from obstacle
            whole = torch.enable_grad()(lambda state: period(state[:, :0], state)[1])  # so that nothing branches
            whole(states := period.own.domain.sample(7))  # fills the caches, which must not be filled in torch's trace
            graph = onnx_model.through_torch(whole, model.module, states, opset)
        content = onnx_model.onnx_bytes(graph, self.provenance)
        self.monitor.stage("comparing with Python")
        difference = largest_difference(period, onnx_model.runner(content))
        notices = ["ONNX has the sampled shield. For the proved one, use format=c."] * bool(
            period.shield and model.planner
        )
        return {f"{self.name}.onnx": content}, Export([], difference, opset=opset, notices=notices)

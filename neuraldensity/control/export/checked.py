"""Export, compare with the Python controller, and only then write."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from neuraldensity.compiled.graph import Untraceable
from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control.export.c_build import Compiled
from neuraldensity.control.export.c_source import Footprint, c_files, require_identifier
from neuraldensity.control.export.traced import Period, refusal, trace
from neuraldensity.control.export.trials import STATES, LoopAudit, audit_in_closed_loop, largest_difference
from neuraldensity.control.model import Model
from neuraldensity.control.networks import NeuralModel, Shape
from neuraldensity.errors import InputError
from neuraldensity.files import write_atomically
from neuraldensity.precision import in_float32
from neuraldensity.seeding import seeded
from neuraldensity.system import System


@dataclass(frozen=True)
class Export:
    paths: list[Path]
    difference: float | None
    """The policy's largest from Python on `STATES` states; None if there was no C compiler to check with."""
    footprint: Footprint | None = None
    audits: dict[str, LoopAudit] = field(default_factory=dict)
    opset: int | None = None

    def __str__(self) -> str:
        lines = [" ".join(["wrote", *map(str, self.paths)]) + (f", in opset {self.opset}" if self.opset else "")]
        if self.difference is None:
            lines.append("NOT CHECKED: no C compiler for this machine was found. Install one, and export again.")
        else:
            lines.append(f"It differs from Python by at most {self.difference:.2g} on {STATES} states.")
        lines += [
            f"The compiled {what} was unsafe in {found.unsafe_runs} of {found.runs} closed-loop runs; smallest "
            f"clearance {found.smallest_clearance:.3g}."
            for what, found in self.audits.items()
        ]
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
) -> Export:
    require_identifier(name)
    period, filters = Period(model, shield), filters or model.system.is_filter_only
    try:
        files, result = _as_onnx(period, name, filters, opset) if kind == "onnx" else _as_c(period, name, filters, kind)
    except Untraceable as obstacle:
        raise refusal(obstacle) from obstacle
    folder.mkdir(parents=True, exist_ok=True)
    for file, content in files.items():
        write_atomically(folder / file, content)
    return replace(result, paths=[folder / file for file in files])


def _as_c(period: Period, name: str, filters: bool, kind: str) -> tuple[dict[str, bytes], Export]:
    sources, footprint = files, _ = c_files(trace(period, filters), name)
    if kind == "fmu":
        from neuraldensity.control.export.fmu import fmu_bytes

        files = {f"{name}.fmu": fmu_bytes(period, sources, name, filters)}
    if (compiled := Compiled.build(sources, name, period.own.controls.size)) is None:
        return files, Export([], None, footprint)
    difference, audits = largest_difference(period, compiled), {}
    if filters:
        largest_difference(period, compiled, filters=True)
    if period.own.has_constraints:
        tried = {"controller": False} if not period.own.is_filter_only else {}
        tried |= {"filter": True} if filters else {}
        audits = {what: audit_in_closed_loop(period, compiled, flag) for what, flag in tried.items()}
    return files, Export([], difference, footprint, audits)


def _as_onnx(period: Period, name: str, filters: bool, opset: int | None) -> tuple[dict[str, bytes], Export]:
    from neuraldensity.control.export.onnx_model import OPSETS, TORCH_OPSET, onnx_bytes, runner, through_torch

    model = period.model
    if opset not in (None, *OPSETS):
        raise InputError(f"opset={opset} is not offered. Choose one from {OPSETS[0]} to {OPSETS[-1]}.")
    if filters or model.filters_legacy:
        raise InputError("The live filter has loops, which embedded ONNX runtimes do not take. Use format=c.")
    try:
        content, opset = onnx_bytes(trace(period, filters=False), name, opset or OPSETS[0]), opset or OPSETS[0]
    except Untraceable as obstacle:
        if period.memory_size or not isinstance(model, NeuralModel):
            raise
        if (opset := opset or TORCH_OPSET) < TORCH_OPSET:
            raise InputError(f"{refusal(obstacle)} Or give opset={TORCH_OPSET}, for torch's exporter.") from obstacle
        whole, states = Period(model, period.shield, skip_passed=False), period.own.domain.sample(7)
        whole(states[:, :0], states)  # fills the caches of constants, which must not be filled while torch traces
        content = through_torch(lambda state: whole(state[:, :0], state)[1], model.module, states, opset)
    return {f"{name}.onnx": content}, Export([], largest_difference(period, runner(content)), opset=opset)

"""The filter of a problem with a scene, as C. It is the proved safeguard alone, and nothing is traced."""

import ctypes
from collections.abc import Mapping

import numpy as np

from neuraldensity.base.errors import InputError
from neuraldensity.base.seeding import seeded
from neuraldensity.control.proved import safeguard_of
from neuraldensity.evidence.scenes import drive
from neuraldensity.export.c_build import shared_library
from neuraldensity.export.c_graph import LIBRARY_BYTES
from neuraldensity.export.c_source import Footprint, described, written
from neuraldensity.export.guarded import Guarded
from neuraldensity.export.rendering import rendered
from neuraldensity.export.trials import FILTER_STRAYS, FILTER_TOLERANCE, LoopAudit
from neuraldensity.models.scenic import SceneModel
from neuraldensity.proof.safeguard import FILTERING, Guards, Safeguard
from neuraldensity.scenes.traffic import DRIVERS

RUNS, PERIODS = 24, 400
CODE_BYTES, STACK_BYTES = 16_000, 2048
"""Of the scene and the guide."""


def scene_files(
    safeguard: Safeguard, name: str, provenance: Mapping[str, str] | None = None
) -> tuple[dict[str, bytes], Footprint]:
    declared, guarded = safeguard.checker.declared, Guarded(safeguard)
    (checker, size), words = guarded.source(name), safeguard.memory_size
    ram = 4 * (words + declared.own.controls.size + 2)
    footprint = Footprint(size + CODE_BYTES + LIBRARY_BYTES, ram, guarded.stack_bytes() + STACK_BYTES)
    values = described(declared.own, declared.hardware.given, provenance)
    values |= {"beliefs": declared.own.size, "kept": 0, "remembers": True, "shielded": False, "filters": True}
    values |= {"parts": {}, "definitions": [], "checker": checker, "plan_words": words, "footprint": footprint}
    return written(name, values), footprint


def tried(model: SceneModel, files: dict[str, bytes], name: str) -> tuple[float, LoopAudit] | None:
    """The compiled C drives in made-up scenes, and Python decides beside it from the same memory. Gives their largest
    difference. None without a compiler."""
    safeguard = safeguard_of(model)
    own, misses = safeguard.checker.declared.own, []
    if not (built := shared_library(files | {"run-rows.c": rendered("scene_rows.c.jinja", name, scene=own.scene)})):
        return None
    run, loops = built[0][f"{name}_rows"], np.zeros((RUNS, own.controls.size + 2 + safeguard.memory_size), np.float32)
    run.argtypes, run.restype = [ctypes.c_long, *[ctypes.c_void_p] * 5], None

    def step(guards: Guards) -> None:
        given = [np.ascontiguousarray(part) for part in (guards.measured, guards.desired)]
        controls = np.full(guards.command.shape, np.nan, np.float32)
        run(RUNS, *(part.ctypes.data for part in (loops, *given, guards.views, controls)))
        guards.step(FILTERING)
        misses.append(np.nan_to_num(abs(controls - guards.command), nan=np.inf))
        guards.command[:], guards.memory[:] = controls, loops[:, -safeguard.memory_size :]

    with seeded("export"):
        drives = drive(model, safeguard, [1.0] * len(DRIVERS), RUNS, PERIODS * own.period, step)
    errors = np.concatenate(misses)
    if (errors > FILTER_TOLERANCE * own.controls.radius.exact.numpy()).any(-1).mean() > FILTER_STRAYS:
        raise InputError(
            f"The export differs from Python by {errors.max():.2g}, so nothing was written. Try another CC."
        )
    return float(errors.max()), LoopAudit(RUNS, int((drives.clearance < 0).sum()), drives.clearance.min().item())

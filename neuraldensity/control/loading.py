"""From a run's folder to a controller, with whatever its report holds against it."""

import os
import warnings
from pathlib import Path

from neuraldensity.base.precision import in_float32
from neuraldensity.control.controller import Controller
from neuraldensity.control.restoring import open_model
from neuraldensity.definition.problem import Problem
from neuraldensity.models.model import Model
from neuraldensity.store import runs
from neuraldensity.store.provenance import mismatch
from neuraldensity.store.report import Report
from neuraldensity.store.standing import safeguard_warning, warnings_about


def heed(report: Report, model: Model) -> None:
    """What an audit has seen to be compiled wrongly is not compiled again, and a contradicted proof is not used."""
    if report.kept_in_torch:
        model.system.keep_in_torch(report.kept_in_torch)
    if (proof := report.proof) and proof.trial and proof.trial.unsafe_runs:
        model.planner, model.unproved = None, str(proof.reason)


@in_float32()
def load_controller(
    path: str | os.PathLike[str], shield: bool = False, *, problem: Problem | None = None
) -> Controller:
    """Open a run folder or one of its .pt files. A run on your own problem needs that `problem` passed in.

    Warns if the run is unfinished or was not found safe, or if a safeguard that was asked for has failed a check.
    """
    model, file, is_folder = open_model(runs.read(path), problem), runs.find(path), Path(path).expanduser().is_dir()
    has_report = (is_folder or file.name == runs.CONTROLLER) and (file.parent / runs.REPORT).is_file()
    report = runs.read_report(file.parent) if has_report else Report()
    if has_report or is_folder:
        doubts = *warnings_about(report, shield, name=f"The run in {file.parent}"), mismatch(report, file)
        for doubt in filter(None, doubts):
            warnings.warn(doubt, stacklevel=3)
    heed(report, model)
    return Controller(model, shield, filter_warning=safeguard_warning(report))

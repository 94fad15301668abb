"""More evidence about a finished run, added to its report."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control import store
from neuraldensity.control.controller import Controller
from neuraldensity.control.model import Model
from neuraldensity.errors import InputError
from neuraldensity.evaluation.audit import audit
from neuraldensity.evaluation.comparison import compare
from neuraldensity.evaluation.falsifier import Falsifier
from neuraldensity.evaluation.report import write_page
from neuraldensity.evaluation.traces.replay import TraceRequest, load_trace, replay
from neuraldensity.files import read_json, write_json
from neuraldensity.problem import Problem
from neuraldensity.run import verdict
from neuraldensity.run.folder import PAGE, locked
from neuraldensity.seeding import seeded
from neuraldensity.settings import AuditSettings
from neuraldensity.signals import Feedback


@dataclass(frozen=True)
class FinishedRun:
    folder: Path
    model: Model

    @classmethod
    def open(cls, path: Path, problem: Problem | None) -> "FinishedRun":
        folder = store.find(path).parent
        if not (folder / store.REPORT).is_file():
            raise InputError(
                f"{folder} has no {store.REPORT}, so its run has not finished. Continue it with resume={folder}."
            )
        if not (folder / store.CONTROLLER).is_file():
            report = read_json(folder / store.REPORT)
            raise InputError(f"The run in {folder} is {report['status']} and has no controller. {report['message']}")
        return cls(folder, store.open_model(store.read(folder), problem))

    def policy(self, shield: bool) -> Feedback:
        return Controller(self.model, shield)._control

    @contextmanager
    def updating_report(self, changed_figures: Collection[str] | None = None) -> Iterator[dict[str, Any]]:
        with locked(self.folder):
            report = read_json(self.folder / store.REPORT)
            yield report
            write_json(self.folder / store.REPORT, report)
            write_page(self.folder / PAGE, report, self.model.system, self.model, changed_figures)


@lending_threads()
def evaluate(
    run: FinishedRun, settings: AuditSettings, seed: int, shield: bool, generations: int, gradient_steps: int
) -> dict[str, Any]:
    """A new audit and a falsifier's search. The bare policy and the shielded one are reported apart."""
    model, policy = run.model, run.policy(shield)
    with run.updating_report(["example", "comparison"]) as report:
        section = report.setdefault("shielded", {}) if shield else report
        earlier = {key: section[key] for key in ("status", "message")} if section.get("status") == "unsafe" else None
        section["audit"] = audit(model, policy, settings, seed)
        if model.system.has_constraints and generations:
            with seeded(seed, "falsifier"):
                search = Falsifier(model, policy).search(generations, gradient_steps)
            found = {"runs": search.runs, "smallest_clearance": search.smallest_clearance, "found_by": search.found_by}
            if search.counterexample is not None:
                found["file"] = "counterexample_shielded.json" if shield else "counterexample.json"
                search.counterexample.save(run.folder / str(found["file"]))
            if search.found_by or not section.get("falsifier", {}).get("found_by"):
                section["falsifier"] = found
        if not shield:
            report["comparison"] = compare(model, policy, settings, seed)
        section |= verdict.of_evidence(section, None if shield else report["history"][-1])
        if earlier and section["status"] == "safe":  # a luckier sample does not undo an unsafe run
            section |= {
                "status": "unsafe",
                "message": "An earlier check found an unsafe run, although this one did not.",
            }
    return report


@lending_threads()
def evaluate_trace(run: FinishedRun, request: TraceRequest, shield: bool, alpha: float | None) -> dict[str, Any]:
    system = run.model.system
    trace = load_trace(system, request)
    variant = [*trace.columns, *["as recorded"] * (not request.hold_to_limits), *["shielded"] * shield]
    name = f"{request.path.name} ({'; '.join(variant)})"
    with run.updating_report([f"trace {name}"]) as report, torch.no_grad():
        alpha = alpha or report["comparison"].get("cbf", {}).get("alpha", 10 * system.discount)
        result = replay(run.model, run.policy(shield), trace, request.hold_to_limits, alpha)
        report.setdefault("traces", {})[name] = result
    return result

"""More evidence about a finished run, added to its report."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch

from neuraldensity.base.errors import InputError
from neuraldensity.base.monitor import SILENT, Monitor
from neuraldensity.base.settings import AuditSettings
from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control.loading import heed
from neuraldensity.control.restoring import open_model
from neuraldensity.control.shield import policy_of
from neuraldensity.definition.imperfections import Imperfections
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.system import least
from neuraldensity.evidence.assumptions import assumptions
from neuraldensity.evidence.audit import audit
from neuraldensity.evidence.comparison import best_tuning
from neuraldensity.evidence.counterexample import Counterexample
from neuraldensity.evidence.deployed import deployed
from neuraldensity.evidence.replay import TraceRequest, load_trace, replay
from neuraldensity.evidence.safe_set import attack_filter, runs_for
from neuraldensity.evidence.scenes import audit_in_scenes
from neuraldensity.models.model import Model
from neuraldensity.models.scenic import SceneModel
from neuraldensity.plant.hardware import Hardware
from neuraldensity.plant.layer import declared, memory_of, own_of
from neuraldensity.report.page import write_page
from neuraldensity.run.checkup import Checkup
from neuraldensity.run.folder import PAGE, locked
from neuraldensity.run.scenic import examine_scenes
from neuraldensity.simulation.flow import Runs
from neuraldensity.simulation.signals import Feedback
from neuraldensity.store import runs as store
from neuraldensity.store.provenance import mismatch, of_controller, provenance
from neuraldensity.store.report import Finding, Replay, Report, Source, Subject, WhatIf


@dataclass(frozen=True)
class FinishedRun:
    folder: Path
    model: Model
    actual: Imperfections | None = None
    """Those of a plant to try it on, other than the one that it was trained for. That is no evidence about the run."""

    @classmethod
    def open(cls, path: Path, problem: Problem | None) -> "FinishedRun":
        folder = (file := store.find(path)).parent
        if file.name != store.CONTROLLER and Path(path).expanduser().is_file():
            raise InputError(
                f"{file} is not the controller that the run's report is about. Give run={folder} for its "
                f"{store.CONTROLLER}, or open the file with load_controller."
            )
        if not (folder / store.REPORT).is_file():
            raise InputError(
                f"{folder} has no {store.REPORT}, so its run has not finished. Continue it with resume={folder}."
            )
        report = store.read_report(folder)
        if not (folder / store.CONTROLLER).is_file():
            raise InputError(f"The run in {folder} is {report.status} and has no controller. {report.message}")
        heed(report, model := open_model(store.read(folder), problem))
        if doubt := mismatch(report, file):
            warnings.warn(doubt, stacklevel=2)
        return cls(folder, model)

    def supposing(self, changes: Mapping[str, Any]) -> "FinishedRun":
        trained_for = declared(own_of(self.model.system).problem)
        actual = trained_for.overridden(changes)
        if actual.measured != trained_for.measured:
            raise InputError("A controller takes the measurements that it was trained for. Train again for others.")
        return self if actual == trained_for else replace(self, actual=actual)

    @cached_property
    def deployed(self) -> Model:
        return deployed(self.model, self.actual)

    def policy(self, shield: bool) -> Feedback:
        return policy_of(self.model, shield)

    def subject(self, shield: bool) -> Subject:
        return "filter" if self.model.system.is_filter_only else "shielded" if shield else "bare"

    def is_fair_start(self, start: torch.Tensor) -> bool:
        """Whether a failure from here counts: the supply holds it, or the margin promises that it can be saved."""
        own, start = self.deployed.system.own, start[None, : self.deployed.system.own.size]
        is_supplied = own.supply.has_density and own.supply.density(start) > 0
        spare = least(self.model.spare(memory_of(self.model.system).first_belief(start)))
        return self.actual is None and bool(is_supplied or (spare >= 0 and not own.outside(start)))

    def record(self, subject: Subject, source: Source, runs: int, unsafe_runs: int) -> None:
        with self.checkup() as checkup:
            checkup.add(Finding(subject, source, runs, unsafe_runs))

    @contextmanager
    def checkup(self, changed_figures: Collection[str] = (), monitor: Monitor = SILENT) -> Iterator[Checkup]:
        """Each finding is stored at once, and the page follows even if the next check is interrupted."""
        with locked(self.folder):
            report = store.read_report(self.folder)
            if not report.provenance:  # an older release wrote it
                problem, file = own_of(self.model.system).problem, self.folder / store.CONTROLLER
                report.provenance = provenance(problem) | of_controller(file)
                report.assumptions = assumptions(self.model.system)
            keep = partial(store.write_report, self.folder, report)
            try:
                yield Checkup(self.folder, self.deployed, report, keep, monitor)
                keep()
            finally:
                write_page(self.folder / PAGE, report, self.model.system, self.model, changed_figures)


@lending_threads()
def evaluate(
    run: FinishedRun,
    settings: AuditSettings,
    seed: int,
    shield: bool,
    generations: int,
    gradient_steps: int,
    attack_runs: int | None = None,
    monitor: Monitor = SILENT,
) -> Report:
    """A new audit, a falsifier's search and an attack on the live filter. The bare policy, the shielded one and the
    filter are reported apart."""
    if isinstance(run.model, SceneModel):
        with run.checkup(monitor=monitor) as checkup:
            examine_scenes(checkup, run.model, settings, seed)
        return checkup.report
    system, policy, subject = run.model.system, run.policy(shield), run.subject(shield)
    with run.checkup(["example", "comparison", "tolerance"], monitor) as checkup:
        if subject != "filter":
            checkup.audit(subject, policy, settings, seed)
            if system.has_constraints and generations:
                checkup.falsify(subject, policy, settings, seed, generations, gradient_steps)
        if subject == "bare":
            checkup.compare(settings, seed)
        if subject != "shielded" and system.has_constraints:
            checkup.audit_safe_set(settings, seed)
            if attack_runs != 0:
                checkup.attack_filter(settings, seed, attack_runs or runs_for(settings))
        if system.has_constraints:
            checkup.examine_proof(settings, seed)
            checkup.measure_tolerance(subject, policy, settings.runs // 100, settings.lifetimes / 2, seed)
    return checkup.report


@lending_threads()
def evaluate_what_if(
    run: FinishedRun, settings: AuditSettings, seed: int, shield: bool, monitor: Monitor = SILENT
) -> WhatIf:
    """An audit on the plant that `run` supposes."""
    model = run.deployed
    if isinstance(model, SceneModel):
        usual = memory_of(model.system).hardware
        figures = audit_in_scenes(
            model, settings, seed, Hardware(usual.own, run.actual or usual.given, usual.parameters)
        )[0]
    elif model.system.is_filter_only:
        monitor.stage("filter")
        figures = attack_filter(model, settings, seed, runs_for(settings))
    else:
        figures = audit(model, model.on_beliefs(run.policy(shield)), settings, seed, monitor)
    found = WhatIf(plant=str(run.actual), shield=shield, audit=figures)
    with run.checkup() as checkup:
        checkup.report.what_if[str(run.actual) + ", shielded" * shield] = found
    return found


def evaluate_replay(run: FinishedRun, path: Path, shield: bool) -> Runs:
    system = run.deployed.system
    example = Counterexample.load(path, system)
    runs = example.replay(system, run.deployed.on_beliefs(run.policy(shield)))
    excess = (system.disturbances.project(example.disturbances) - example.disturbances).abs()
    if runs.unsafe and (excess <= 1e-5 * system.disturbances.radius.exact).all() and run.is_fair_start(example.start):
        run.record(run.subject(shield), "replay", 1, 1)
    return runs


@lending_threads()
def evaluate_trace(run: FinishedRun, request: TraceRequest, shield: bool, alpha: float | None) -> Replay:
    model, system = run.deployed, run.deployed.system
    trace = load_trace(system, request)
    variant = [*trace.columns, *request.layout.rows, *filter(None, [request.layout.sheet])]
    variant += [*["as recorded"] * (not request.hold_to_limits), *["shielded"] * shield]
    variant += [f"with {run.actual}"] * (run.actual is not None)
    name = f"{request.path.name} ({'; '.join(variant)})"
    with run.checkup([f"trace {name}"]) as checkup, torch.no_grad():
        report = checkup.report
        alpha, look_ahead = (alpha, 1) if alpha else best_tuning(report)
        policy = model.on_beliefs(run.policy(shield))
        result = replay(model, policy, trace, request.hold_to_limits, alpha or 10 * system.discount, look_ahead)
        report.traces[name], ours = result, result.controllers["trained"]
        is_within = request.hold_to_limits or not result.exceeds_limits
        if is_within and run.is_fair_start(torch.tensor(ours.path.states[0])):
            checkup.add(Finding(run.subject(shield), "trace", 1, int(ours.unsafe)))
    return result

"""The commands that take a finished run: `evaluate`, `validate` and `export`. Each exits with its verdict."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from omegaconf import DictConfig

from neuraldensity.base.errors import InputError
from neuraldensity.base.monitor import Monitor
from neuraldensity.cli.config import EvaluateConfig, ExportConfig, RunConfig, ValidateConfig, listed, typed
from neuraldensity.cli.imports import heavy_imports
from neuraldensity.run.heartbeat import Heartbeat

if TYPE_CHECKING:
    from neuraldensity.run.evaluate import FinishedRun


def _open(config: RunConfig) -> "FinishedRun":
    with heavy_imports():
        from neuraldensity.cli.problems import problem_of_run
        from neuraldensity.run.evaluate import FinishedRun

    return FinishedRun.open(Path(config.run), problem_of_run(config.problem, config.run))


def _progress() -> Heartbeat:
    return Heartbeat(lambda line: print(line, file=sys.stderr, flush=True))


def evaluate(given: DictConfig) -> None:
    config = typed(given, EvaluateConfig)
    run = _open(config).supposing(vars(config.imperfections))
    if (config.replay or config.trace) and run.model.solver == "scene":
        raise InputError("A run with a scene is audited in made-up scenes alone. Leave out replay= and trace=.")
    if config.replay:
        if run.actual:
            raise InputError("A counterexample holds its own plant. Leave out imperfections, or replay=.")
        sys.exit(not _replay(run, Path(config.replay), config.shield))
    audit = _simulated if config.simulator else _what_if if run.actual else _evidence
    safe = _trace(run, Path(config.trace), config) if config.trace else audit(run, config)
    print(f"report              {run.folder / 'report.html'}")
    sys.exit(not safe)


def _evidence(run: "FinishedRun", config: EvaluateConfig) -> bool:
    from neuraldensity.evidence.findings import Evidence
    from neuraldensity.report.text import summary
    from neuraldensity.run.evaluate import evaluate

    effort = config.generations, config.gradient_steps, config.attack_runs
    with _progress() as monitor:
        report = evaluate(run, config.audit, config.seed, config.shield, *effort, monitor)
    print(summary(report))
    evidence, subject = Evidence(report), run.subject(config.shield)
    if files := [finding.file for finding in evidence.findings(subject) if finding.file]:
        print(f"counterexample      add replay={run.folder / files[-1]} to run it again")
    return evidence.section(subject).status == "safe"


def _simulated(run: "FinishedRun", config: EvaluateConfig) -> bool:
    from neuraldensity.cli.problems import build_simulator
    from neuraldensity.report.text import simulated_sentence
    from neuraldensity.run.simulated import FAILURES, try_in

    simulator = build_simulator(str(config.simulator))
    with _progress() as monitor:
        found = try_in(simulator, run, config.shield, config.episodes, config.periods, config.seed, monitor)
    print(f"simulator           {simulated_sentence(found)}")
    if found.failures:
        print(f"failures            {run.folder / FAILURES}; `fit` takes that folder among its logs=")
    return not found.failures


def _what_if(run: "FinishedRun", config: EvaluateConfig) -> bool:
    from neuraldensity.report.text import what_if_summary
    from neuraldensity.run.evaluate import evaluate_what_if

    with _progress() as monitor:
        found = evaluate_what_if(run, config.audit, config.seed, config.shield, monitor)
    print(what_if_summary(found))
    return not found.audit.unsafe_runs


def _replay(run: "FinishedRun", path: Path, shield: bool) -> bool:
    from neuraldensity.run.evaluate import evaluate_replay

    system, runs = run.deployed.system, evaluate_replay(run, path, shield)
    print(
        f"From {system.describe(runs.states[0, 0])}: {'unsafe' if runs.unsafe else 'safe'}, smallest "
        f"clearance {runs.least_clearance.item():.4g}"
    )
    return not runs.unsafe


def _trace(run: "FinishedRun", path: Path, config: EvaluateConfig) -> bool:
    from neuraldensity.evidence.replay import TraceRequest
    from neuraldensity.report.text import number, tuning_text
    from neuraldensity.run.evaluate import evaluate_trace

    layout = config.layout()
    columns, holds = listed(config.trace_column) or None, config.trace_limits == "hold"
    request = TraceRequest(
        path.expanduser(), config.trace_unit, columns, config.trace_time, holds, layout, config.trace_trust
    )
    result = evaluate_trace(run, request, config.shield, config.alpha)
    print(
        f"{path.name}: {result.rows} rows over {result.duration:g} s, largest value "
        f"{result.largest:.2f}, largest drop in 1 s {result.largest_drop:.2f}"
    )
    print(*result.notes, sep="\n")
    names = {
        "trained": "shielded" if config.shield else "trained",
        "cbf": f"CBF, {tuning_text(result)}",
        "legacy": "legacy",
    }
    width = max(16, len(names["cbf"]))
    print(f"{'controller':<{width}}{'smallest clearance':>20}{'mean intervention':>20}{'rms jerk':>10}  closest at")
    for name, entry in result.controllers.items():
        figures = f"{number(entry.smallest_clearance):>20}{number(entry.intervention):>20}"
        figures += f"{number(entry.jerk, 3):>10}"
        print(f"{names[name]:<{width}}{figures}  {run.deployed.system.describe(entry.closest_state)}")
    return not result.controllers["trained"].unsafe


class _StageNames(Monitor):
    def stage(self, title: str, steps: int = 0) -> None:
        print(f"grid {title}", file=sys.stderr)


def validate(given: DictConfig) -> None:
    config = typed(given, ValidateConfig)
    run = _open(config)
    from neuraldensity.run.validate import FIGURE, validate

    rows = validate(run, config.solver, _StageNames())
    print(f"{'quantity':<18}{'measure':<40}{'found':>10}{'tolerance':>11}")
    for row in rows:
        print(
            f"{row.quantity:<18}{row.measure:<40}{row.difference:>10.3g}{row.tolerance:>11g}  "
            f"{'ok' if row.passed else 'FAILED'}"
        )
    print(f"slices            {run.folder / FIGURE}")
    sys.exit(not all(row.passed for row in rows))


def export(given: DictConfig) -> None:
    config = typed(given, ExportConfig)
    run = _open(config)
    from neuraldensity.export.checked import export
    from neuraldensity.plant.layer import own_of
    from neuraldensity.store import provenance, standing
    from neuraldensity.store import runs as store

    folder = (
        Path(config.output).expanduser() if config.output else run.folder / "shielded" if config.shield else run.folder
    )
    problem = own_of(run.model.system).problem
    origin = provenance.of_export(store.read_report(run.folder), problem, run.folder / store.CONTROLLER)
    options = config.format, config.shield, config.name, config.filter, config.opset
    with _progress() as monitor:
        print(done := export(run.model, folder, *options, origin, monitor, config.field))
    for what, found in done.audits.items():
        if found.unsafe_runs:
            run.record(
                "filter" if what == "filter" else run.subject(config.shield), "export", found.runs, found.unsafe_runs
            )
    doubts = standing.warnings_about(
        report := store.read_report(run.folder), config.shield, config.filter, "This controller"
    )
    if config.shield and not (report.shielded and report.shielded.status):
        doubts.append("The shielded controller is not audited (evaluate with shield=true).")
    if limit := report.audit and report.audit.time_limit:
        doubts.append(f"Its audit holds only up to t = {limit:.4g}, when some runs had not settled.")
    for doubt in (*doubts, *done.notices):
        print(f"warning: {doubt}", file=sys.stderr)

"""Solve a run's problem on the grid, and compare the two."""

from dataclasses import asdict

from neuraldensity.base.errors import Diverged, Infeasible, InputError
from neuraldensity.base.files import write_atomically, write_json
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.seeding import seeded
from neuraldensity.base.settings import GridSettings
from neuraldensity.evidence.validation import POINTS, RUNS, Agreement, compare_models
from neuraldensity.grid.solver import GridSolver
from neuraldensity.report import plots
from neuraldensity.run import verdict
from neuraldensity.run.evaluate import FinishedRun
from neuraldensity.store.report import Finding, Report

FIGURE, TABLE = "validation.png", "validation.json"


def validate(run: FinishedRun, settings: GridSettings, monitor: Monitor) -> list[Agreement]:
    system = run.model.system
    if system.ordinary is not None:
        raise InputError(
            "The grid prices the worst disturbance, and this run an ordinary one. Validate a run without it."
        )
    if system.is_filter_only:
        raise InputError("This run has only a filter, and no policy or value to compare. Attack it with evaluate.")
    solver = GridSolver(system, settings, seed=0)
    try:
        solver.run(monitor, checkpoint=lambda: None)
    except (Infeasible, Diverged) as failure:
        raise InputError(
            f"The grid has no answer to compare with. {verdict.of_failure(Report(), system, failure).message}"
        ) from failure
    if not solver.progress.stopped:
        raise InputError(
            "The grid did not converge to a safe controller. Raise solver.node_budget or solver.max_rounds."
        )
    with seeded("validation draws"):
        rows = compare_models(
            run.model, solver.model, (run.model.sample_density(POINTS), solver.model.sample_density(POINTS))
        )
    with run.checkup() as checkup:
        unsafe = next(row.difference for row in rows if row.quantity == "unsafe runs")
        checkup.add(Finding(run.subject(False), "validation", RUNS, int(unsafe)))
    write_json(
        run.folder / TABLE, {"rows": [asdict(row) | {"passed": row.passed} for row in rows], "grid": asdict(settings)}
    )
    write_atomically(run.folder / FIGURE, plots.png(plots.slices_figure({"run": run.model, "grid": solver.model})))
    return rows

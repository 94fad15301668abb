"""Check, train, audit and report: the whole job."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from neuraldensity.base.errors import Diverged, Infeasible, InputError
from neuraldensity.base.monitor import Monitor
from neuraldensity.base.precision import in_float32
from neuraldensity.base.settings import AuditSettings, GridSettings, NeuralSettings, TrainerSettings
from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control.controller import Controller
from neuraldensity.control.loading import heed
from neuraldensity.control.restoring import on_cpu, open_model
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.system import System
from neuraldensity.evidence.assumptions import assumptions
from neuraldensity.evidence.audit import Audited
from neuraldensity.evidence.comparison import compare
from neuraldensity.evidence.deployed import deployed
from neuraldensity.evidence.falsifier import quick_search
from neuraldensity.evidence.findings import of_last_round
from neuraldensity.evidence.safe_set import SHARE_IN_TRAINING, attack_filter, runs_for
from neuraldensity.models.model import Model
from neuraldensity.models.scenic import SceneModel
from neuraldensity.neural.budget import Budget
from neuraldensity.neural.estimate import within_budget
from neuraldensity.neural.scenic.solver import SceneSolver
from neuraldensity.neural.solver import NeuralSolver
from neuraldensity.neural.team import Team
from neuraldensity.plant.fitted import as_written
from neuraldensity.plant.layer import declared, memory_of, own_of
from neuraldensity.report.page import Images, draw_figures, write_page
from neuraldensity.report.text import summary
from neuraldensity.run import verdict
from neuraldensity.run.audits import Audits
from neuraldensity.run.check import checked_system
from neuraldensity.run.checkup import Checkup
from neuraldensity.run.display import display
from neuraldensity.run.folder import PAGE, PathLike, fresh_folder, locked, require_unused
from neuraldensity.run.head_start import HeadStart
from neuraldensity.run.scenic import examine_scenes
from neuraldensity.run.timetable import StageTime, Timetable
from neuraldensity.store import runs as store
from neuraldensity.store.identity import plain_parameters
from neuraldensity.store.provenance import of_controller, provenance
from neuraldensity.store.report import Audit, Comparison, Report, Subject
from neuraldensity.store.standing import safeguard_warning

if TYPE_CHECKING:
    from neuraldensity.grid.solver import GridSolver


@dataclass(frozen=True)
class Solution:
    status: str
    """"safe", "unsafe", "infeasible" or "diverged"."""
    message: str
    directory: Path
    controller: Controller | None = field(repr=False)
    """None if the run was infeasible or diverged."""
    report: dict[str, Any] = field(repr=False)
    """As in report.json."""

    def __str__(self) -> str:
        return summary(self.report)


@dataclass(frozen=True)
class Job:
    settings: NeuralSettings | GridSettings
    seed: int
    trainer: TrainerSettings
    audit: AuditSettings

    def __post_init__(self) -> None:
        for settings in (self.settings, self.trainer, self.audit):
            if hasattr(settings, "__post_init__"):
                settings.__post_init__()  # a field may have been assigned since

    @classmethod
    def restore(cls, contents: dict[str, Any]) -> "Job":
        job, kind = contents["job"], GridSettings if contents["solver"] == "grid" else NeuralSettings
        return cls(
            kind(**job["settings"]), job["seed"], TrainerSettings(**job["trainer"]), AuditSettings(**job["audit"])
        )


@in_float32()
@torch.enable_grad()
def solve(
    problem: Problem,
    settings: NeuralSettings | GridSettings | None = None,
    *,
    directory: PathLike | None = None,
    seed: int = 0,
    trainer: TrainerSettings | None = None,
    audit: AuditSettings | None = None,
    init_from: PathLike | None = None,
    quiet: bool = False,
) -> Solution:
    """Train a controller for `problem` and write the run to `directory`, by default a new folder in outputs/.

    The type of `settings` chooses the solver. An unsafe, infeasible or diverged run is a result, not an exception.
    """
    job = Job(settings or NeuralSettings(), int(seed), trainer or TrainerSettings(), audit or AuditSettings())
    folder = fresh_folder() if directory is None else Path(directory).expanduser()
    system = checked_system(problem)
    if isinstance(job.settings, NeuralSettings) and job.trainer.devices == 1:  # ranks would not measure alike
        job = replace(job, settings=within_budget(system, job.settings))
    solver = _solver(system, job)
    if init_from is not None:
        solver.warm_start(store.read(init_from))
    return _run(solver, job, folder, quiet, is_new=True)


@in_float32()
@torch.enable_grad()
def resume(directory: PathLike, *, problem: Problem | None = None, quiet: bool = False) -> Solution:
    """Finish an interrupted run with its own settings. A run on your own problem needs that `problem` passed in."""
    folder = Path(directory).expanduser()
    if not (folder / store.CHECKPOINT).is_file():
        raise InputError(f"{folder} holds no {store.CHECKPOINT}. Give the folder of a run, or start the run again.")
    contents = store.read(folder / store.CHECKPOINT)
    model, job = open_model(contents, problem), Job.restore(contents)
    if (folder / store.REPORT).is_file():
        return _solution(folder, store.read_report(folder), model)
    solver = _solver(model.system, job)
    solver.restore(model, contents["training"])
    return _run(solver, job, folder, quiet, is_new=False, earlier=contents.get("stages", []))


def _solver(system: System, job: Job) -> "NeuralSolver | SceneSolver | GridSolver":
    if own_of(system).scene:
        if not isinstance(job.settings, NeuralSettings) or job.trainer != TrainerSettings():
            raise InputError("A problem with a scene trains in one process on the CPU. Use solver=neural trainer=cpu.")
        return SceneSolver(system, job.settings, job.seed)
    if isinstance(job.settings, NeuralSettings):
        return NeuralSolver(system, job.settings, job.seed, quick_search)
    if not isinstance(job.settings, GridSettings):
        raise InputError(f"settings must be NeuralSettings or GridSettings, not {type(job.settings).__name__}.")
    if job.trainer != TrainerSettings():
        raise InputError("The grid solver runs in one process on the CPU. Use trainer=cpu.")
    from neuraldensity.grid.solver import GridSolver

    return GridSolver(system, job.settings, job.seed)


def _run(
    solver: "NeuralSolver | SceneSolver | GridSolver",
    job: Job,
    folder: Path,
    quiet: bool,
    is_new: bool,
    earlier: Sequence[StageTime] = (),
) -> Solution:
    started, system = time.monotonic(), solver.model.system
    team, monitor, timetable = Team(job.trainer), Monitor(), Timetable(earlier)
    # Now, since the source may be edited while it trains.
    origin, assumed = provenance(own_of(system).problem), assumptions(system)
    head_start, audits = HeadStart(job.trainer == TrainerSettings()), None
    budget = Budget(getattr(job.settings, "time_budget", None), lambda: timetable.stages, job.audit)
    if isinstance(solver, NeuralSolver):
        solver.team, solver.budget = team, budget
        audits = Audits(solver, job.audit, job.seed, head_start)
        solver.on_final_policy = partial(_begin_evidence, head_start, solver, audits, job)

    def checkpoint() -> None:
        store.save(
            folder / store.CHECKPOINT,
            solver.model,
            job=asdict(job),
            training=solver.contents(),
            stages=timetable.stages,
        )

    def begin() -> None:
        nonlocal monitor
        held.enter_context(locked(folder))
        if is_new:
            require_unused(folder)
            checkpoint()
        monitor = held.enter_context(display(folder, quiet, solver.step + 1, timetable))

    @lending_threads()
    def conclude() -> Report:
        model = on_cpu(solver.model)
        report, history = _heading(model, job), [dict(figures) for figures in solver.history]
        report.provenance, report.assumptions, report.history = origin, assumed, history
        if failure is None:
            store.save(folder / store.CONTROLLER, model, job=asdict(job))
            origin.update(of_controller(folder / store.CONTROLLER))
            report.failed_audits = audits.failed if audits else []
            head_start.begin(system, figures=partial(draw_figures, report, system, model))
            checkup = Checkup(folder, deployed(model), report, monitor=monitor, head_start=head_start)
            _examine(checkup, job, audits.last if audits else None, budget)
        else:
            report = verdict.of_failure(report, system, failure)
        monitor.stage("report")
        drawn: Images = head_start.result(system, "figures", dict)
        write_page(folder / PAGE, report, system, None if failure else model, drawn=drawn)
        report.seconds, report.stages = time.monotonic() - started, timetable.stages
        store.write_report(folder, report)  # last, since it marks the run as finished
        return report

    with ExitStack() as held:
        team.decide(begin)
        held.callback(head_start.close)
        failure: Infeasible | Diverged | None = None
        try:
            solver.run(monitor, checkpoint)
            while audits and audits.send_back(monitor):
                team.decide(checkpoint)
                solver.run(monitor, checkpoint)
        except (Infeasible, Diverged) as error:
            failure = error
        return _solution(folder, team.decide(conclude), on_cpu(solver.model))


def _begin_evidence(head_start: HeadStart, solver: NeuralSolver, audits: Audits, job: Job) -> None:
    """While training settles its duals and prepares the proof."""

    def comparison() -> Comparison:
        model = deployed(solver.model)
        return compare(model, model.policy, job.audit, job.seed)

    def attack() -> Audit:
        """It is begun anew if there is no proof."""
        runs = runs_for(job.audit, SHARE_IN_TRAINING)
        return attack_filter(deployed(solver.model), job.audit, job.seed, runs, is_brief=True, expects_a_proof=True)

    work = solver.work
    if solver.may_learn_from_audits:
        head_start.begin(work.system, audit=audits.take, comparison=comparison)
        head_start.drop("filter")
        if work.system.has_constraints and not (work.attacks.is_stale or memory_of(work.system).is_needed):
            head_start.begin(work.system, filter=attack)


def _examine(checkup: Checkup, job: Job, audited: Audited | None, budget: Budget) -> None:
    model, system = checkup.model.trained, checkup.model.system
    if isinstance(model, SceneModel):
        examine_scenes(checkup, model, job.audit, job.seed)
        return
    if not system.is_filter_only:
        checkup.add(of_last_round(checkup.report.history[-1]))
        checkup.audit("bare", model.policy, job.audit, job.seed, audited)
    if system.has_constraints:
        _examine_safeguard(checkup, job)
    if not budget.allows(0):  # the audit has judged the policy, so the rest can wait
        checkup.monitor.note("solver.time_budget is spent, so the comparisons are left to the evaluate command.")
        return
    if not system.is_filter_only:
        checkup.compare(job.audit, job.seed)
    if system.has_constraints:
        subject: Subject = "filter" if system.is_filter_only else "bare"
        checkup.measure_tolerance(subject, model.policy, job.audit.runs // 800, job.audit.lifetimes / 4, job.seed)


def _examine_safeguard(checkup: Checkup, job: Job) -> None:
    system, has_policy = checkup.model.system, not checkup.model.system.is_filter_only
    runs = runs_for(job.audit, SHARE_IN_TRAINING) if has_policy else 2 * runs_for(job.audit)
    attack, has_memory = (job.audit, job.seed, runs, has_policy), memory_of(checkup.model.trained.system).is_needed
    if not has_memory and not (checkup.model.trained.planner and checkup.head_start.has_begun("filter")):
        checkup.head_start.begin(system, filter=partial(attack_filter, checkup.model, *attack))
    checkup.examine_proof(job.audit, job.seed)
    # With memory there is only the loop, which has just had its trial if it is proved.
    if not (has_policy and has_memory and checkup.report.is_proved):
        checkup.attack_filter(*attack)
    checkup.audit_safe_set(job.audit, job.seed)


def _heading(model: Model, job: Job) -> Report:
    system = own_of(model.system)
    return Report(
        problem=type(written := as_written(system.problem)).__name__,
        parameters=plain_parameters(written),
        imperfections=str(given) if (given := declared(system.problem)).stated() else None,
        solver=model.solver,
        seed=job.seed,
        settings=asdict(job.settings),
        has_danger=system.has_constraints,
        filter_only=system.is_filter_only,
        filters_legacy=model.policy.searches,
    )


def _solution(folder: Path, report: Report, model: Model) -> Solution:
    heed(report, model)
    has_controller = report.status in ("safe", "unsafe")
    controller = Controller(model, filter_warning=safeguard_warning(report)) if has_controller else None
    return Solution(str(report.status), str(report.message), folder, controller, report.to_json())

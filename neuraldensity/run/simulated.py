"""A finished run in a simulator, which counts as the true plant."""

import warnings
from pathlib import Path

import numpy as np

from neuraldensity.base.errors import InputError
from neuraldensity.base.files import write_atomically
from neuraldensity.base.monitor import SILENT, Monitor
from neuraldensity.base.precision import in_float32
from neuraldensity.base.seeding import seeded
from neuraldensity.compiled.machine import lending_threads
from neuraldensity.control.controller import Controller
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.system import System, input_names
from neuraldensity.evidence.simulated import Episode, episodes_in
from neuraldensity.fitting.logs import heading
from neuraldensity.plant.layer import own_of
from neuraldensity.run.evaluate import FinishedRun
from neuraldensity.run.folder import PathLike
from neuraldensity.simulators.simulator import Simulator
from neuraldensity.store.report import Finding, Simulated, Subject

FAILURES = "failures"


def evaluate_in(
    simulator: Simulator,
    run: PathLike,
    *,
    problem: Problem | None = None,
    shield: bool = False,
    episodes: int = 100,
    periods: int = 1000,
    seed: int = 1000,
) -> Simulated:
    """Run the loop in `simulator`: the policy's, and the filter's under random commands. A failure counts against the
    run, and is written to its folder `failures`, which `fit` takes as logs."""
    return try_in(simulator, FinishedRun.open(Path(run).expanduser(), problem), shield, episodes, periods, seed)


@in_float32()
@lending_threads()
def try_in(
    simulator: Simulator,
    run: FinishedRun,
    shield: bool,
    episodes: int,
    periods: int,
    seed: int,
    monitor: Monitor = SILENT,
) -> Simulated:
    own = own_of(run.model.system)
    if not isinstance(simulator, Simulator):
        raise InputError(f"Expected a Simulator, as in Simulator(env), not {simulator!r}.")
    if own.scene or run.actual:
        raise InputError("A simulator brings its own plant, and no scene. Leave out imperfections, or simulator=.")
    if min(episodes, periods) < 1:
        raise InputError("episodes and periods must each be at least 1.")
    subjects: list[Subject] = list(dict.fromkeys([run.subject(shield), *["filter"] * own.has_constraints]))  # type: ignore[list-item]
    controller, found = Controller(run.model, shield), dict[Subject, list[Episode]]()
    for subject in subjects:
        with seeded(seed, "simulator", subject), warnings.catch_warnings(action="once"):
            found[subject] = episodes_in(simulator, controller, subject == "filter", episodes, periods, monitor)
    every = [episode for part in found.values() for episode in part]
    with run.checkup() as checkup:
        result = Simulated(
            simulator=str(simulator),
            episodes=len(every),
            periods=periods,
            failures=sum(episode.has_failed for episode in every),
            implausible=sum(episode.was_implausible for episode in every),
            smallest_clearance=float(np.min([episode.smallest_clearance for episode in every])),
            files=[_saved(run.folder, own, episode) for episode in every if episode.has_failed],
        )
        checkup.report.simulated.append(result)
        for subject, part in found.items():
            checkup.add(Finding(subject, "simulator", len(part), sum(episode.has_failed for episode in part)))
    return result


def _saved(folder: Path, own: System, episode: Episode) -> str:
    (folder / FAILURES).mkdir(exist_ok=True)
    taken = [int(file.stem) for file in (folder / FAILURES).glob("*.csv") if file.stem.isdecimal()]
    name = f"{FAILURES}/{max(taken, default=0) + 1}.csv"
    rows = np.c_[own.period * np.arange(len(episode.inputs)), episode.inputs, episode.measured]
    lines = [heading(["time", *input_names(own.controls, "control"), *own.sensors.names])]
    write_atomically(folder / name, "\n".join([*lines, *(",".join(f"{cell:.9g}" for cell in row) for row in rows), ""]))
    return name

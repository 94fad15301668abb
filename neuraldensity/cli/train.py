"""The `train` command."""

import math
import os
import shlex
import shutil
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from neuraldensity.base.errors import InputError
from neuraldensity.base.files import read_json
from neuraldensity.cli.config import CheckConfig, TrainConfig, typed
from neuraldensity.cli.imports import heavy_imports

if TYPE_CHECKING:
    from neuraldensity.run.solve import Solution


REFUSED = ".refused"
"""How a job, perhaps in another process, tells the sweep that what its folder holds is not its own."""


def is_first_rank() -> bool:
    return os.environ.get("LOCAL_RANK", "0") == "0"


def command_line(command: str) -> str:
    """How the user would run a sibling command, in the way that they ran this one."""
    program = Path(sys.argv[0])
    if program.stem not in ("train", "fit"):
        return f"neuraldensity {command}"
    on_path = shutil.which("python") == sys.executable
    return shlex.join(["python" if on_path else _short(Path(sys.executable)), str(program.with_stem(command))])


def _short(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def check(given: DictConfig) -> None:
    config = typed(given, CheckConfig)
    from neuraldensity.cli.problems import problem_to_train
    from neuraldensity.run.check import check

    if any(override.lstrip("+").startswith("solver") for override in HydraConfig.get().overrides.task):
        raise InputError("solver is not a setting of check, whose estimate is for the defaults. Leave it out.")
    if config.solver:
        warnings.warn("check does not use the solver's settings. Its estimate is for the defaults.", stacklevel=1)
    print(check(problem_to_train(config.problem, config.model, vars(config.imperfections))))


def train(config: DictConfig) -> float:
    """Returns the cost, for a sweeper to minimise. It is infinite unless the run is safe."""
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN:
        try:
            solution = _train(typed(config, TrainConfig))
        except InputError:
            with suppress(OSError):  # Hydra makes the folder first; only an empty one can be removed
                if is_first_rank() and Path(hydra.runtime.output_dir) != Path.cwd():
                    Path(hydra.runtime.output_dir).rmdir()
            raise
        # Lightning kills every rank if another exits with an error, so only the first reports one.
        raise SystemExit(int(solution.status != "safe" and is_first_rank()))
    try:
        settings = typed(config, TrainConfig)
        if settings.trainer.devices > 1 or settings.resume:
            raise InputError(
                "A sweep cannot use trainer=ddp or resume=. Use hydra/launcher=joblib to run its jobs in parallel."
            )
        solution = _train(settings, quiet=True)
    except (InputError, OSError) as error:  # one job's trouble must not end the sweep
        print(f"error in job {hydra.job.num}: {error}", file=sys.stderr)
        with suppress(OSError):
            (Path(hydra.runtime.output_dir) / REFUSED).touch()
        return math.inf
    return solution.report["audit"]["cost"] if solution.status == "safe" else math.inf


def _train(config: TrainConfig, quiet: bool = False) -> "Solution":
    hydra = HydraConfig.get()
    folder = Path(config.resume or hydra.runtime.output_dir).expanduser()
    ignored = [
        entry
        for entry in hydra.overrides.task
        if not entry.lstrip("+").startswith(("resume=", "problem.file=", "problem=custom"))
    ]
    if config.resume and ignored:
        raise InputError(f"A resumed run keeps its own settings. Leave out {' '.join(ignored)}, or use init_from=.")

    with heavy_imports():
        from neuraldensity.cli.problems import is_custom, problem_of_run, problem_to_train

    problem = None
    if not config.resume:
        problem = problem_to_train(config.problem, config.model, vars(config.imperfections))
    elif is_custom(config.problem):
        problem = problem_of_run(config.problem, config.resume)

    with heavy_imports():
        from neuraldensity.run.solve import resume, solve

    own_file = f" problem.file={shlex.quote(str(config.problem['file']))}" if config.problem.get("file") else ""
    shown = shlex.quote(_short(folder))
    try:
        if config.resume or problem is None:
            solution = resume(folder, problem=problem)
        else:
            options = {
                "seed": config.seed,
                "trainer": config.trainer,
                "audit": config.audit,
                "init_from": config.init_from,
            }
            solution = solve(problem, config.solver, directory=folder, quiet=quiet, **options)  # type: ignore[arg-type]
    except (KeyboardInterrupt, OSError) as stop:
        if (folder / "checkpoint.pt").is_file():
            stop.add_note(f"Continue with: {command_line('train')} resume={shown}{own_file}")
        raise
    if is_first_rank():
        lines = [str(solution), f"files               {shown} (open report.html; tensorboard --logdir {shown})"]
        if solution.controller is not None:
            lines.append(f"next                {command_line('evaluate')} run={shown}{own_file}")
        print("\n".join(lines), flush=True)
    return solution


class SweepSummary(Callback):
    """Lists a sweep's jobs at its end, and makes the command fail unless all of them are safe."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._earlier = set(Path(config.hydra.sweep.dir).rglob("*"))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        root, statuses = Path(config.hydra.sweep.dir), []
        ours = {path for name in ("report.json", REFUSED) for path in root.rglob(name) if path not in self._earlier}
        started = {
            path for path in root.iterdir() if path.is_dir() and path not in self._earlier and path.name[0] != "."
        }
        ours |= {folder / REFUSED for folder in started if not any(folder in path.parents for path in ours)}
        for path in sorted(ours):
            report: dict[str, Any] = {"status": "failed"} if path.name == REFUSED else read_json(path)
            statuses.append(report["status"])
            print(f"{path.parent}  {report['status']}  cost {report.get('audit', {}).get('cost')}")
        for marker in root.rglob(REFUSED):
            marker.unlink()
        if set(statuses) != {"safe"}:
            raise SystemExit(1)

"""The `fit` command."""

import shlex
import sys
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from neuraldensity.base.errors import InputError
from neuraldensity.base.settings import FitSettings
from neuraldensity.cli.config import FitConfig, listed, typed
from neuraldensity.cli.train import command_line
from neuraldensity.run.heartbeat import Heartbeat


def fit(given: DictConfig) -> None:
    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        _fit(typed(given, FitConfig), folder)
    except InputError:
        with suppress(OSError):  # Hydra makes the folder first; only an empty one can be removed
            folder.rmdir() if folder != Path.cwd() else None
        raise


def _fit(config: FitConfig, folder: Path) -> None:
    from neuraldensity.cli.problems import build_problem, build_simulator, with_imperfections
    from neuraldensity.fitting.logs import Reading
    from neuraldensity.run.fit import run_fit

    problem = with_imperfections(build_problem(config.problem), vars(config.imperfections))
    logs = [*listed(config.logs), *([build_simulator(config.simulator)] if config.simulator else [])]
    if not logs:
        raise InputError("There is nothing to fit to. Add logs=FILE, or simulator=.")
    reading = Reading(listed(config.trace_column) or None, config.trace_time, config.layout())
    tested = listed(config.test) or None, replace(reading, columns=listed(config.test_column) or reading.columns)
    settings = FitSettings(**{entry.name: getattr(config, entry.name) for entry in fields(FitSettings)})
    with Heartbeat(lambda line: print(line, file=sys.stderr, flush=True)) as monitor:
        print(run_fit(problem, (logs, reading), tested, settings, folder, config.seed, monitor))
    file = config.problem.get("file")
    own = f"problem.file={shlex.quote(str(file))}" if file else f"problem={config.problem['name']}"
    print(f"files               {folder} (see predictions.png and coverage.png)")
    print(f"next                {command_line('train')} {own} model={shlex.quote(str(folder))}")

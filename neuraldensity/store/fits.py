"""A fit's folder: the model, and the report on it."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from neuraldensity.base.errors import InputError
from neuraldensity.base.precision import in_float32
from neuraldensity.definition.problem import Problem
from neuraldensity.definition.system import System
from neuraldensity.store import runs
from neuraldensity.store.identity import describe_problem, matching_system
from neuraldensity.store.record import Record, optional

MODEL, REPORT, PREDICTIONS, COVERAGE = "model.pt", "fit.json", "predictions.png", "coverage.png"
FITTED_PARTS = "states", "controls", "disturbances", "dynamics", "measurement"
"""The rest of a problem may change without a new fit."""


@dataclass(kw_only=True)
class Estimate(Record):
    value: float
    spread: float
    """Its standard error."""


@dataclass(kw_only=True)
class Accuracy(Record):
    samples: int
    rms: dict[str, float]
    """Of free simulations, for each measurement."""
    horizon: int
    """Their length, in samples."""
    coverage: float
    """The share of the samples that the bounds explain."""


@dataclass(kw_only=True)
class FitReport(Record):
    problem: str
    parameters: dict[str, Estimate]
    weights: int
    """Of the network."""
    rate_error: dict[str, float]
    sensor_error: dict[str, float]
    fitted: Accuracy
    held_out: Accuracy
    test: Accuracy | None = optional()
    domain_share: float
    """Of the safe states and the inputs, those near which the logs went."""
    ranges: dict[str, list[float]]
    """That the logs span."""
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0


def save(folder: Path, system: System) -> None:
    runs.write(folder / MODEL, solver="fit", problem=describe_problem(system))


def read(path: str | os.PathLike[str]) -> dict:
    file = Path(path).expanduser()
    if not (file := file / MODEL if file.is_dir() else file).is_file():
        raise InputError(f"{file} does not exist. Give the folder that `fit` printed.")
    if (contents := runs.read_file(file)).get("solver") != "fit":
        raise InputError(f"{file} holds a controller, and no fitted model. Give the folder that `fit` printed.")
    return contents["problem"]


@in_float32()
def load_problem(path: str | os.PathLike[str], *, problem: Problem | None = None) -> Problem:
    """The fitted problem of a folder that `fit` wrote. No code is stored, so your own `problem` must be passed in. Its
    clearance, supply, cost and legacy controller may have changed since."""
    with runs.refusing_damage():
        return matching_system(read(path), problem, FITTED_PARTS).problem

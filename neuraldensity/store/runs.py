"""The stored format. Files hold tensors and plain values only; docs/architecture.md lists the keys."""

import io
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from neuraldensity.base.errors import InputError
from neuraldensity.base.files import read_json, write_atomically
from neuraldensity.base.precision import in_float32
from neuraldensity.control.controller import Controller
from neuraldensity.definition.problem import Problem
from neuraldensity.models.model import Model
from neuraldensity.models.networks import NeuralModel
from neuraldensity.models.tables import GridModel
from neuraldensity.store.identity import describe_problem, open_problem
from neuraldensity.store.provenance import mismatch
from neuraldensity.store.standing import safeguard_warning, warnings_about

FORMAT_VERSION = 7
CONTROLLER, CHECKPOINT, REPORT = "controller.pt", "checkpoint.pt", "report.json"
MODELS: dict[str, type[Model]] = {"neural": NeuralModel, "grid": GridModel}


class _NumberType:
    def __init__(self, code: str, *options: bool) -> None:
        self.code = next(known for known in ("f8", "f4", "i8", "i4") if known == code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.order = ">" if state[1] == ">" else "<"


def _number(kind: _NumberType, data: bytes) -> float:
    return np.frombuffer(data, kind.order + kind.code).item()


NUMPY_STAND_INS: list[Any] = [(_NumberType, "numpy.dtype"), (_number, "numpy._core.multiarray.scalar")]
"""Format version 1 could hold NumPy numbers. These read them as Python's, without letting a file call NumPy."""


def save(path: Path, model: Model, **extra: Any) -> None:
    contents = {"format": "neuraldensity", "format_version": FORMAT_VERSION, "solver": model.solver}
    buffer = io.BytesIO()
    torch.save({**contents, "problem": describe_problem(model.system), "model": model.contents(), **extra}, buffer)
    write_atomically(path, buffer.getvalue())


def find(path: str | os.PathLike[str]) -> Path:
    """The file to open for a run folder: its controller, or the checkpoint of a run that did not get that far."""
    path = Path(path).expanduser()
    for candidate in (path, path / CONTROLLER, path / CHECKPOINT):
        if candidate.is_file():
            return candidate
    cause = f"holds neither {CONTROLLER} nor {CHECKPOINT}" if path.is_dir() else "does not exist"
    raise InputError(f"{path} {cause}. Give the folder that training printed, or a .pt file from it.")


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    file = find(path)
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:  # torch.load checks no sums, and would run on flipped bits
                raise zipfile.BadZipFile("checksum")
        with warnings.catch_warnings(action="ignore"), torch.serialization.safe_globals(NUMPY_STAND_INS):
            contents = torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check its permissions.") from error
    except Exception as error:
        raise InputError(
            f"{file} is truncated, damaged or not a neuraldensity file. Restore it from a copy, or train again."
        ) from error
    if (
        not isinstance(contents, dict)
        or contents.get("format") != "neuraldensity"
        or not isinstance(contents.get("format_version"), int)
    ):
        raise InputError(
            f"{file} is a torch file, but not a neuraldensity file. Give a run folder or its {CONTROLLER}."
        )
    if contents["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {contents['format_version']}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade neuraldensity."
        )
    return contents


def open_model(contents: dict[str, Any], problem: Problem | None = None) -> Model:
    try:
        system = open_problem(contents["problem"], problem)
        return MODELS[contents["solver"]].restore(system, contents["model"])
    except KeyError as error:
        raise InputError(
            f"The stored file lacks {error}, so it is damaged. Restore it from a copy, or train again."
        ) from error


def heed(report: dict[str, Any], model: Model) -> None:
    """What an audit has seen to be compiled wrongly is not compiled again."""
    if reason := report.get("kept_in_torch"):
        model.system.keep_in_torch(reason)


@in_float32()
def load_controller(
    path: str | os.PathLike[str], shield: bool = False, *, problem: Problem | None = None
) -> Controller:
    """Open a run folder or one of its .pt files. A run on your own problem needs that `problem` passed in.

    Warns if the run is unfinished or was not found safe, or if a safeguard that was asked for has failed a check.
    """
    model, file = open_model(read(path), problem), find(path)
    folder, is_whole_run = file.parent, file.name == CONTROLLER or Path(path).expanduser().is_dir()
    report = read_json(folder / REPORT) if is_whole_run and (folder / REPORT).is_file() else {}
    is_judged = report or Path(path).expanduser().is_dir()
    doubts = [*warnings_about(report, shield, name=f"The run in {folder}"), mismatch(report, file)] if is_judged else []
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=3)
    heed(report, model)
    return Controller(model, shield, filter_warning=safeguard_warning(report))

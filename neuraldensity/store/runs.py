"""The stored format. Files hold tensors and plain values only; docs/architecture.md lists the keys."""

import io
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from neuraldensity.base.errors import InputError
from neuraldensity.base.files import read_json, write_atomically, write_json
from neuraldensity.models.model import Model
from neuraldensity.store.identity import describe_problem
from neuraldensity.store.migrations import NUMPY_STAND_INS, converted, converted_report
from neuraldensity.store.report import Report

FORMAT_VERSION = 7
CONTROLLER, CHECKPOINT, REPORT = "controller.pt", "checkpoint.pt", "report.json"


def save(path: Path, model: Model, **extra: Any) -> None:
    write(path, solver=model.solver, problem=describe_problem(model.system), model=model.contents(), **extra)


def write(path: Path, **contents: Any) -> None:
    buffer = io.BytesIO()
    torch.save({"format": "neuraldensity", "format_version": FORMAT_VERSION, **contents}, buffer)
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
    if (contents := read_file(file := find(path))).get("solver") == "fit":
        raise InputError(f"{file} holds a fitted model, and no controller. Train on it, with model={file.parent}.")
    with refusing_damage():
        return converted(contents)


def read_file(file: Path) -> dict[str, Any]:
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


@contextmanager
def refusing_damage() -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise InputError(
            f"The stored file lacks {error}, so it is damaged. Restore it from a copy, or train again."
        ) from error


def read_report(folder: Path) -> Report:
    try:
        return Report.from_json(converted_report(read_json(folder / REPORT)))
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{folder / REPORT} is damaged: {error}. Restore it from a copy.") from error


def write_report(folder: Path, report: Report) -> None:
    write_json(folder / REPORT, report.to_json())

"""A run's folder: one writer at a time, and never a new run over an old one."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from filelock import FileLock, Timeout

from neuraldensity.base.errors import InputError
from neuraldensity.store.runs import CHECKPOINT, CONTROLLER, REPORT

PAGE = "report.html"
PathLike = str | os.PathLike[str]


def fresh_folder() -> Path:
    stem = f"outputs/{datetime.now():%Y-%m-%d_%H-%M-%S}"
    names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    return next(path for path in map(Path, names) if not path.exists())


def require_unused(folder: Path) -> None:
    if any((folder / name).exists() for name in (CHECKPOINT, CONTROLLER, REPORT)):
        raise InputError(
            f"{folder} already holds a run. Choose another folder, or continue that one with resume={folder}."
        )


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system drops the lock with the process, so a killed run leaves none behind."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout as error:
        raise InputError(f"Another process is working in {folder}. Wait for it, or choose another folder.") from error
    try:
        yield
    finally:
        lock.release()

"""Any recording as lines of text."""

import csv
import io
import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import date, datetime
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from neuraldensity.base.errors import InputError, missing_extra

MOST_BYTES = 2_000_000_000


@contextmanager
def as_text(path: Path, sheet: str | None = None) -> Iterator[IO[str]]:
    with ExitStack() as held:
        try:
            file: Any = held.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is larger than {MOST_BYTES / 1e9:g} GB. Keep the columns that you need.")
        head, kinds = (
            file.peek(2**16),
            {b"PAR1": _parquet, b"MATLAB ": _matlab, b"PK\3\4": _workbook, b"\xd0\xcf\x11": _workbook},
        )
        if convert := next((kinds[mark] for mark in kinds if head.startswith(mark)), None):
            file = held.enter_context(tempfile.TemporaryFile())
            try:
                convert(path, file, sheet)
            except ImportError as error:
                raise missing_extra(f"Reading {path.name}", "traces") from error
            except InputError:
                raise
            except Exception as error:  # the three libraries share no base class
                raise InputError(
                    f"{path} is not a text file, and cannot be opened: {error}. Export it as CSV."
                ) from error
            file.seek(0)
            head = b""
        # Digits and units are ASCII, so taking the wrong legacy code page can only garble a name.
        encoding: str = json.detect_encoding(head)
        if encoding == "utf-8" and "\ufffd" in head.decode(errors="replace")[:-1]:
            encoding = "cp1252"
        if "\0" in head.decode(encoding, "replace").rstrip("\0\ufffd"):
            raise InputError(f"{path} is not a text file. Export it as CSV.")
        yield held.enter_context(io.TextIOWrapper(file, encoding, "replace"))


def _parquet(path: Path, out: IO[bytes], sheet: str | None) -> None:
    frame = pl.scan_parquet(path, glob=False)
    while nested := [name for name, kind in frame.collect_schema().items() if kind == pl.Struct]:
        frame = frame.unnest(nested, separator=".")
    spans = (pl.selectors.duration().dt.total_microseconds() / 1e6).name.suffix(" [s]")
    frame.select(~(pl.selectors.nested() | pl.selectors.binary() | pl.selectors.duration()), spans).sink_csv(
        out, separator="\t"
    )


def _workbook(path: Path, out: IO[bytes], sheet: str | None) -> None:
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height > 1]
    if (sheet not in filled) if sheet else len(filled) != 1:
        raise InputError(f"{path}: which sheet holds the recording? Set trace_sheet= to one of: {', '.join(filled)}.")
    text = io.TextIOWrapper(out, "utf-8", newline="")
    rows = book.get_sheet_by_name(sheet or filled[0]).to_python(skip_empty_area=False)
    csv.writer(text, delimiter="\t").writerows([_spelled(cell) for cell in row] for row in rows)
    text.detach()


def _spelled(cell: Any) -> str:
    """A time of 24 hours or more can come as a date just after the workbook's day 0."""
    if isinstance(cell, date) and cell.year <= 1900:
        cell = datetime.fromisoformat(cell.isoformat()) - datetime(1899, 12, 31)
    return " ".join(str(cell).split())


def _matlab(path: Path, out: IO[bytes], sheet: str | None) -> None:
    """The longest vectors and matrices, from any depth of structures. `sheet` names one variable."""
    from pymatreader import read_mat

    def columns(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
        if isinstance(value, dict):
            for key in value:
                yield from columns(f"{name}.{key}".lstrip("."), value[key])
        elif isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.ndim in (1, 2):
            rows = np.atleast_2d(value if value.shape[0] < value.shape[-1] else value.T)
            yield from ((f"{name}({at})" if len(rows) > 1 else name, row) for at, row in enumerate(rows, 1))

    found = dict(columns("", read_mat(path, variable_names=[sheet] if sheet else None)))
    if not found:
        raise InputError(f"{path} holds no numeric vectors. Save time and values as plain arrays, or as CSV.")
    longest = max(map(len, found.values()))
    pl.DataFrame({name: row for name, row in found.items() if len(row) == longest}).write_csv(out, separator="\t")

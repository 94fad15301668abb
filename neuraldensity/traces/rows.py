"""The rows of a table that count, and their times."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import polars as pl

from neuraldensity.base.errors import InputError
from neuraldensity.traces import cells, clock, columns
from neuraldensity.traces.table import TIME_NAME, Sheet

TIME_UNITS = "s, ms, us, ns, min, h, days, hhmmss, hh:mm or mm:ss"
MEND = "like the rest of its column. Correct it, or empty the cell."


@dataclass(frozen=True)
class Layout:
    """What the user says of a file's time and rows."""

    time_unit: str | None = None
    rate: float | None = None
    rows: Sequence[str] = ()
    """Each is COLUMN:VALUE, or "all"."""
    sheet: str | None = None

    def __post_init__(self) -> None:
        if (unit := self.time_unit) and not (cells.seconds_per_unit(unit) or "mm" in unit.lower()):
            raise InputError(f"trace_time_unit={unit} is not known. Choose {TIME_UNITS}.")
        if self.rate is not None and (unit or not 0 < self.rate < np.inf):
            raise InputError("trace_rate= takes a positive number of frames a second, and no trace_time_unit=.")
        if stray := [choice for choice in self.rows if ":" not in choice and choice != "all"]:
            raise InputError(f"trace_rows={stray[0]} names no column. Write COLUMN:VALUE, as in trace_rows=id:7.")

    def time_column(self, table: Sheet, asked: str | None) -> int | None:
        """None where the rows themselves are the frames."""
        if asked is None and self.rate:
            return next(iter(columns.matching(table, "frame", "total")), None)
        time = columns.time_column(table) if asked is None else columns.find(table, asked, "trace_time")
        if time in columns.matching(table, "frame", TIME_NAME) and not (self.rate or self.time_unit):
            raise InputError(f"{table.path}: {table.label(time)} counts frames. Give trace_rate=, in frames a second.")
        return time


class Rows:
    """Those with a time and a value in each column of `indices`. The cells of the columns `beside` are kept too."""

    def __init__(
        self, table: Sheet, layout: Layout, time: int | None, indices: list[int], beside: Sequence[int] = ()
    ) -> None:
        self.table, self.time, self.notes = table, time, list[str]()
        if time in indices:
            raise InputError(f"{table.path}: {table.label(time or 0)} is the time. Choose another trace_column=.")
        picks = (choice.split(":", 1) for choice in layout.rows if choice != "all")
        wanted = {columns.find(table, name, "trace_rows"): value.strip() for name, value in picks}
        keys = [] if "all" in layout.rows else columns.matching(table, columns.SERIES, columns.NOT_SERIES)
        clocks = [] if time is None else columns.clock_columns(table, time)
        self.frame = table.read([*indices, *beside, *clocks, *wanted, *keys])
        for index, value in wanted.items():
            self._pick(index, value)
        total = len(self.frame)
        self._drop_incomplete([*indices, *clocks])
        self.times, self.how = self._times(clocks, layout)
        self._drop_strays(indices[0])
        columns.require_one_series(table, self.frame, [at for at in keys if at not in (time, *indices)])
        if " " not in table.delimiter and (is_long := self.frame["long"].to_numpy()).any():
            self.refuse(indices[0], is_long, "cells follow {} that have no name. With decimal commas, use semicolons.")
        if skipped := total - len(self.frame):
            self.notes.append(f"{skipped} row(s) were skipped, being incomplete or no data.")
        if table.skipped_above:
            self.notes.append(f"{table.skipped_above} row(s) of numbers above the table were left out.")

    def texts(self, index: int) -> pl.Series:
        return self.frame[str(index)]

    def numbers(self, index: int) -> tuple[np.ndarray, pl.Series]:
        """And the units in the cells."""
        with self._reading(index):
            values, units = cells.numbers(self.texts(index))
        if not np.isfinite(values).all():
            self.refuse(index, ~np.isfinite(values), f"cannot read {{}} {MEND}")
        return values, units

    def refuse(self, index: int | None, row: int | np.ndarray, why: str) -> NoReturn:
        """`row` may be a mask, of which the first counts. The cell takes the place of {} in `why`."""
        at = int(row.argmax() if isinstance(row, np.ndarray) else row)
        cause = why.replace("{}", repr(self.frame[str(index)][at]))
        raise InputError(f"{self.table.path}, line {self.frame['line'][at]}: {cause}")

    @contextmanager
    def _reading(self, index: int) -> Iterator[None]:
        try:
            yield
        except cells.Unreadable as fault:
            self.refuse(index, fault.args[0], f"{{}} {fault.args[1]}")

    def _pick(self, index: int, value: str) -> None:
        texts = self.texts(index)
        is_equal = texts.cast(pl.Float64, strict=False) == pl.Series([value]).cast(pl.Float64, strict=False)
        self.frame = self.frame.filter((texts.str.to_lowercase() == value.lower()) | is_equal.fill_null(False))
        if self.frame.is_empty():
            known = columns.shortened(texts.unique(maintain_order=True).to_list(), columns.MOST_LISTED)
            raise InputError(f"{self.table.path}: {self.table.label(index)} is never {value}. Choose from: {known}.")

    def _drop_incomplete(self, indices: list[int]) -> None:
        """Between spaces a lost cell shifts the others, and a logger that is cut off leaves half a line."""
        table, short, line = self.table, pl.col("short"), pl.col("line")
        is_cut = short if " " in table.delimiter else short & (line == line.max()) & (short.sum() == 1)
        is_empty = pl.any_horizontal(pl.col(str(at)).str.contains(cells.MISSING) for at in indices)
        self.frame = self.frame.with_row_index("place").filter(~is_empty & ~is_cut)
        if len(self.frame) < 2:
            label = table.label(indices[0])
            raise InputError(f"{table.path} has fewer than two complete rows for {label}. Check the column.")

    def _times(self, clocks: list[int], layout: Layout) -> tuple[np.ndarray, str | None]:
        if self.time is None or layout.rate:
            frames = self.frame["place"].to_numpy() if self.time is None else self.numbers(self.time)[0]
            return frames / layout.rate, f"at {layout.rate:g} a second"
        texts = self.texts(self.time)
        texts = texts if clocks[0] == self.time else self.texts(clocks[0]) + " " + texts
        with self._reading(self.time):
            times, how = clock.seconds(texts, self.table.names[self.time], layout.time_unit)
        return (times if clocks[-1] == self.time else times + 1e-9 * self.numbers(clocks[-1])[0]), how

    def _drop_strays(self, index: int) -> None:
        """Rows with a word for a time are titles, events or footers. The table ends at one if it does not go on."""
        frame, time = self.frame, index if self.time is None else self.time
        is_stray = np.isnan(self.times) | frame["lead"].to_numpy()
        kept, is_odd = np.flatnonzero(~is_stray), (frame["short"] | frame["long"]).to_numpy()
        if len(kept) < 2:
            self.refuse(time, is_stray, "{} is no time. Set trace_time= to another column.")
        steps = np.diff(self.times[kept])
        for at in np.flatnonzero(np.diff(kept) > 1):
            is_brief, stray = len(kept) - at <= 3 and steps[at] > 10 * np.median(steps[: at + 1]), int(kept[at]) + 1
            if steps[at] < 0 or is_brief or is_odd[kept[at + 1]]:
                kept = kept[: at + 1]
                break
            if re.match(r"\d", self.texts(time)[stray]) and cells.is_value(self.texts(index)[stray]):
                self.refuse(time, stray, f"{{}} is no time {MEND}")
        if (end := int(kept[-1]) + 1) < len(frame):
            self.notes.append(f"Line {frame['line'][end]} and what follows are not of the table, and were left out.")
        if len(kept) < len(frame):
            self.frame, self.times = frame[kept], self.times[kept]

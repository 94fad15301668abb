"""From a table to a recording: which columns, in which units. What is ambiguous is refused, never guessed."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuraldensity.errors import InputError
from neuraldensity.evaluation.traces import cells
from neuraldensity.evaluation.traces.table import Table, read_table

TIME_NAME = re.compile(r"\b(time|timestamp|datetime|date|elapsed|zeit|temps|tiempo|secs?|seconds)\b|^[ts]\b")
NOT_TIME = re.compile(r"step|delta|\bdt\b|/|\bper\b")
SPEED_NAME = re.compile(r"speed|velocity|\bvel\b|\bspd\b|^v\b")
NOT_SPEED = re.compile(r"acc|decel|jerk")
GAP_IN_SAMPLES = 1.9
SHORTEST_INTERVAL = 1e-4


@dataclass(frozen=True)
class Trace:
    times: np.ndarray
    """Seconds from the first sample."""
    values: np.ndarray
    """(samples, columns)."""
    columns: list[str]
    notes: list[str]

    @property
    def gaps(self) -> np.ndarray:
        """Which intervals are gaps in the recording."""
        return np.diff(self.times) > GAP_IN_SAMPLES * np.median(np.diff(self.times))

    def largest_drop(self) -> float:
        """The most that the first column falls in one second, never across a gap."""
        stretch = np.concatenate([[0], np.cumsum(self.gaps)])
        end = np.searchsorted(self.times, self.times + 1 - 1e-6)
        whole = (end < len(self.times)) & (stretch[np.minimum(end, len(self.times) - 1)] == stretch)
        drops = self.values[:, 0] - np.interp(self.times + 1, self.times, self.values[:, 0])
        return float(drops[whole].max(initial=0))


def read_speed(path: Path, unit: str | None = None, column: str | None = None, time: str | None = None) -> Trace:
    """One speed, in m/s."""
    table = read_table(path)
    time_index = _time_column(path, table, time)
    others = [index for index in range(len(table.names)) if index != time_index]
    if column is None:
        plausible = [index for index in others if not NOT_SPEED.search(cells.words(table.names[index]))]
        named = [
            i for i in plausible if cells.speed_unit(table.names[i]) or SPEED_NAME.search(cells.words(table.names[i]))
        ]
        if len(named or others) != 1 or not plausible:
            raise InputError(
                f"{path}: which column is the speed? Set trace_column= to one of: {_listed(table, others)}."
            )
        index = (named or others)[0]
    else:
        index = _find(path, table, column)

    label, stated = _label(table, index), cells.speed_unit(table.names[index])
    chosen = stated if unit is None else cells.speed_unit(unit)
    if chosen is None:
        cause = f"the header gives no unit for {label}" if unit is None else f"{unit!r} is not a unit of speed"
        raise InputError(f"{path}: {cause}. Set trace_unit= to one of {', '.join(cells.SPEED_UNITS)}.")
    trace = _recording(path, table, time_index, [index])
    note = f"Read {label} in {chosen}" + (
        f", although the header says {stated}." if stated not in (None, chosen) else "."
    )
    return Trace(trace.times, trace.values * cells.SPEED_UNITS[chosen], trace.columns, [note, *trace.notes])


def read_columns(
    path: Path, wanted: Sequence[str], count: int, columns: Sequence[str] | None, time: str | None
) -> Trace:
    """`count` columns as they stand: those asked for, those called `wanted`, or the only ones there are."""
    table = read_table(path)
    time_index = _time_column(path, table, time)
    others = [index for index in range(len(table.names)) if index != time_index]
    bare = [re.split(r"\s*[\[(]", name)[0].lower() for name in table.names]
    if columns:
        indices = [_find(path, table, column) for column in columns]
    elif wanted and all(bare.count(name.lower()) == 1 for name in wanted):
        indices = [bare.index(name.lower()) for name in wanted]
    else:
        indices = others if count == 1 else []
    if len(indices) != count:
        raise InputError(
            f"{path}: the problem takes {count} column(s). Set trace_column=[...] from: {_listed(table, others)}."
        )
    trace = _recording(path, table, time_index, indices)
    return Trace(
        trace.times,
        trace.values,
        trace.columns,
        [f"Read {', '.join(trace.columns)} in the problem's own units.", *trace.notes],
    )


def _label(table: Table, index: int) -> str:
    return table.names[index] or f"column {index + 1}"


def _listed(table: Table, indices: Sequence[int]) -> str:
    return ", ".join(
        f"{index + 1} ({table.names[index]})" if table.names[index] else str(index + 1) for index in indices
    )


def _find(path: Path, table: Table, column: str) -> int:
    matches = [index for index, name in enumerate(table.names) if name.casefold() == column.strip().casefold()]
    if not matches and column.isdecimal() and 1 <= int(column) <= len(table.names):
        return int(column) - 1
    if len(matches) != 1:
        raise InputError(
            f"{path} has no single column {column!r}. Give a name or number from: "
            f"{_listed(table, range(len(table.names)))}."
        )
    return matches[0]


def _time_column(path: Path, table: Table, time: str | None) -> int:
    if time is not None:
        return _find(path, table, time)
    names = [cells.words(name) for name in table.names]
    named = [
        index
        for index, name in enumerate(names)
        if TIME_NAME.search(name) and not NOT_TIME.search(re.sub(r"/ ?s$", "", name) if "time" in name else name)
    ]
    clocked = [index for index, cell in enumerate(table.rows[0]) if ":" in cell and cells.looks_like_value(cell)]
    if clocked or named:
        return (clocked or named)[0]
    if len(names) == 2 and not any(names):
        return 0
    raise InputError(
        f"{path}: which column is the time? Set trace_time= to one of: {_listed(table, range(len(names)))}."
    )


def _recording(path: Path, table: Table, time_index: int, indices: list[int]) -> Trace:
    if time_index in indices:
        raise InputError(f"{path}: {_label(table, time_index)} is the time. Choose another trace_column=.")
    kept = [
        row
        for row, found in enumerate(table.rows)
        if not any(cells.is_missing(found[i]) for i in [time_index, *indices])
    ]
    if len(kept) < 2:
        raise InputError(f"{path} has fewer than two complete rows for {_label(table, indices[0])}. Check the column.")
    lines = [table.lines[row] for row in kept]

    def column(index: int, readers: list[Callable[[str], float]], relative: bool = False) -> np.ndarray:
        return _parse(path, [table.rows[row][index] for row in kept], lines, readers, relative)

    if cells.NUMBER.fullmatch(table.rows[kept[0]][time_index]):
        factor = cells.seconds_per_unit(table.names[time_index])
        times, clock = (
            factor * column(time_index, cells.number_readers(), True),
            f"in units of {factor:g} s" if factor != 1 else "in seconds",
        )
    else:
        times, clock = column(time_index, cells.time_readers(), True), "as clock time"
    stalled = np.flatnonzero(np.diff(times) <= 0)
    if len(stalled):
        row = stalled[0] + 1
        cause = "runs backward" if times[row] < times[row - 1] else "repeats"
        raise InputError(
            f"{path}, line {lines[row]}: time {cause} at {table.rows[kept[row]][time_index]!r}. "
            "Sort the rows, or split the file."
        )

    if np.median(np.diff(times)) < SHORTEST_INTERVAL:
        raise InputError(
            f"{path}: samples are {np.median(np.diff(times)):.2g} s apart, so the time may be in a spreadsheet's days. "
            "Save it as seconds or as timestamps."
        )

    notes = [f"Read the time from {_label(table, time_index)}, {clock}.", *table.notes]
    trace = Trace(
        times,
        np.stack([column(index, cells.number_readers()) for index in indices], 1),
        [_label(table, i) for i in indices],
        notes,
    )
    if skipped := kept[-1] + 1 - len(kept):
        notes.append(f"{skipped} row(s) with an empty cell were skipped.")
    if trace.gaps.any():
        spans = [f"{times[row]:g} to {times[row + 1]:g} s" for row in np.flatnonzero(trace.gaps)]
        notes.append(f"{len(spans)} gap(s) in time are bridged by straight lines: {shortened(spans)}.")
    return trace


def shortened(items: list[str]) -> str:
    return ", ".join(items[:6]) + (f" and {len(items) - 6} more" if len(items) > 6 else "")


def _parse(
    path: Path, texts: list[str], lines: list[int], readers: list[Callable[[str], float]], relative: bool
) -> np.ndarray:
    """The column under the one spelling that fits all of it."""
    readings, farthest = [], 0
    for reader in readers:
        values: list[float] = []
        try:
            for text in texts:
                values.append(reader(text))
        except ValueError:
            farthest = max(farthest, len(values))
        else:
            readings.append(np.array(values) - (values[0] if relative else 0))
    if not readings or not np.isfinite(readings[0]).all():
        row = int(np.argmin(np.isfinite(readings[0]))) if readings else farthest
        raise InputError(
            f"{path}, line {lines[row]}: cannot read {texts[row]!r} like the rest of its "
            "column. Correct it, or empty the cell."
        )
    if not any("," in text or ":" in text for text in texts) and not relative:
        return readings[0]  # without a comma in sight, 1.250 is no thousand
    if relative:
        readings = [reading for reading in readings if (np.diff(reading) > 0).all()] or readings[:1]
        readings = readings[:1] if all(cells.NUMBER.fullmatch(text) and "," not in text for text in texts) else readings
    for other in readings[1:]:
        if len(differing := np.flatnonzero(np.abs(other - readings[0]) > 1e-5)):
            row = differing[0]
            raise InputError(
                f"{path}, line {lines[row]}: {texts[row]!r} can be read in two ways. Use decimal "
                "points, and dates like 2024-02-01."
            )
    return readings[0]

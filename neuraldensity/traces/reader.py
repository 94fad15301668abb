"""From a file to a recording: its columns, in their units, on a time that rises."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from neuraldensity.base.errors import InputError
from neuraldensity.traces import cells, columns
from neuraldensity.traces.rows import Layout, Rows
from neuraldensity.traces.sources import as_text
from neuraldensity.traces.table import Sheet

AS_IT_SAYS = Layout()
GAP_IN_SAMPLES, LONG_GAP = 1.9, 0.5
"""A gap is that many of the longer usual intervals. One of more seconds than this hides what a second held."""
SHORTEST_INTERVAL = 1e-4
MOST_REPEATS = 1 / 3
"""The share of the rows that may repeat a time."""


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
        return np.diff(self.times) > GAP_IN_SAMPLES * np.quantile(np.diff(self.times), 0.75, method="lower")

    def largest_drop(self) -> float:
        """The most that the first column falls in one second, never across a long gap."""
        stretch = np.concatenate([[0], np.cumsum(self.gaps & (np.diff(self.times) > LONG_GAP))])
        end = np.searchsorted(self.times, self.times + 1 - 1e-6)
        whole = (end < len(self.times)) & (stretch[np.minimum(end, len(self.times) - 1)] == stretch)
        drops = self.values[:, 0] - np.interp(self.times + 1, self.times, self.values[:, 0])
        return float(drops[whole].max(initial=0))


def read_speed(
    path: Path,
    unit: str | None = None,
    column: str | Sequence[str] | None = None,
    time: str | None = None,
    layout: Layout = AS_IT_SAYS,
) -> Trace:
    """One speed, in m/s. Several columns are the components of a velocity."""
    with as_text(path, layout.sheet) as text:
        clock = layout.time_column(table := Sheet(path, text), time)
        chosen = [column] if isinstance(column, str) else column or []
        indices = [columns.find(table, name, "trace_column") for name in chosen] or columns.speed_columns(table, clock)
        rows = Rows(table, layout, clock, indices, beside := columns.matching(table, r"^units?$")[:1])
        parts = []
        for index in indices:
            values, units = rows.numbers(index)
            sizes, said = _speed_units(rows, index, units.fill_null(rows.texts(beside[0])) if beside else units, unit)
            parts.append(values * sizes)
        label = " and ".join(map(table.label, indices))
        label, speed = (f"the norm of {label}", np.linalg.norm(parts, axis=0)) if parts[1:] else (label, parts[0])
        trace = _recording(rows, [speed], [label], f"Read {label} in {said}.")
    interval = np.median(np.diff(trace.times))
    if rows.how is None and interval >= (10 if len(trace.times) > 100 else 50):
        raise InputError(f"{path}: are its samples {interval:g} s apart? Set trace_time_unit= to s, ms, us or ns.")
    return trace


def read_columns(
    path: Path, wanted: Sequence[str], count: int, chosen: Sequence[str] | None, time: str | None, layout: Layout
) -> Trace:
    """`count` columns as they stand: those asked for, those called `wanted`, or the only ones there are."""
    with as_text(path, layout.sheet) as text:
        clock = layout.time_column(table := Sheet(path, text), time)
        bare, others = [re.split(r"\s*[\[(]", name)[0].lower() for name in table.titles], columns.others(table, clock)
        chosen = chosen or (wanted if all(bare.count(name.lower()) == 1 for name in wanted) else [])
        indices = [columns.find(table, name, "trace_column") for name in chosen] or others * (count == 1)
        if len(indices) != count:
            raise columns.question(table, f"the problem takes a list of {count} column(s).", "trace_column", others)
        rows = Rows(table, layout, clock, indices)
        labels = [*map(table.label, indices)]
        note = f"Read {', '.join(labels)} in the problem's own units."
        return _recording(rows, [rows.numbers(index)[0] for index in indices], labels, note)


def _speed_units(rows: Rows, index: int, units: pl.Series, given: str | None) -> tuple[np.ndarray | float, str]:
    """In m/s, for each row or for all, and in words. A cell's own unit comes before the header's."""
    table, label = rows.table, rows.table.label(index)
    headed = cells.speed_unit(table.names[index]) or table.unit_above(index)
    stated = {said: cells.speed_unit(said) if said else headed for said in units.unique(maintain_order=True)}
    for said, found in stated.items():
        if said and not found and (len(stated) > 1 or not given):
            cure = "Set trace_column= or trace_rows=."
            rows.refuse(index, units.index_of(said) or 0, f"{{}} is in {said}, which is no speed. {cure}")
    chosen = {said: (cells.speed_unit(given) if given else found) or "" for said, found in stated.items()}
    if not all(chosen.values()):
        cause = f"{given!r} is not a unit of speed" if given else f"the header gives no unit for {label}"
        raise InputError(f"{table.path}: {cause}. Set trace_unit= to one of {', '.join(cells.SPEED_UNITS)}.")
    overruled = [f", although the file says {unit}" for said, unit in stated.items() if unit and unit != chosen[said]]
    note = " and ".join(dict.fromkeys(chosen.values())) + "".join(overruled[:1])
    sizes = {said: cells.SPEED_UNITS[unit] for said, unit in chosen.items()}
    return (units.replace_strict(sizes).to_numpy() if len(sizes) > 1 else sizes[units[0]]), note


def _recording(rows: Rows, values: list[np.ndarray], labels: list[str], note: str) -> Trace:
    times, table, stacked = rows.times - rows.times[0], rows.table, np.stack(values, 1)
    steps = np.diff(times, prepend=-1)
    if (is_backward := (steps < 0).any()) | ((repeats := int((steps == 0).sum())) > MOST_REPEATS * len(times)):
        cure = columns.series_by_time(table, rows.frame["line"], times)
        cure = cure or "If the table holds several series, choose one with trace_rows="
        if is_backward:
            rows.refuse(rows.time, steps < 0, f"time runs backward at {{}}. {cure}; else sort the rows.")
        rows.refuse(rows.time, steps == 0, f"time repeats at {{}}, and often. {cure}; else give trace_rate=.")
    source = "Counted the rows" if rows.time is None else f"Read the time from {table.label(rows.time)}"
    notes = [note, f"{source}, {rows.how or 'in seconds'}.", *rows.notes]
    if repeats:
        times, firsts, counts = np.unique(times, return_index=True, return_counts=True)
        stacked = np.add.reduceat(stacked, firsts) / counts[:, None]
        notes.append(f"{repeats} row(s) repeat a time, and were averaged with the row before.")
    if (interval := np.median(np.diff(times))) < SHORTEST_INTERVAL:
        raise InputError(
            f"{table.path}: samples are {interval:.2g} s apart. If the time is in a spreadsheet's days, set "
            "trace_time_unit=days."
        )
    trace = Trace(times, stacked, labels, notes)
    if spans := [f"{times[row]:g} to {times[row + 1]:g} s" for row in np.flatnonzero(trace.gaps)]:
        notes.append(f"{len(spans)} gap(s) in time are bridged by straight lines: {columns.shortened(spans)}.")
    return trace

"""Which columns and rows of a table are meant. What is ambiguous is asked, never guessed."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from neuraldensity.base.errors import InputError
from neuraldensity.traces import cells, clock
from neuraldensity.traces.table import SPEED_NAME, TIME_NAME, Sheet

NOT_TIME = (
    r"step(?!.*time)|delta|\bdt\b|\bper\b|/(?! ?[mnu]?s$|time)|headw|hdwy|gap|zone|collision|[\[(](k?m|ft|mi)[\])]|"
    r"\d ?(kph|km/h|mph)"
)
NOT_SPEED = (
    r"acc(el|uracy)|\bacc\b.*s[2²^]|decel|jerk|limit|engine|motor|rpm|\b(wind|fan|shaft|turbine|set|max|min|avg|mean)\b|"
    r"average|maximum|vertical|lateral|angular|yaw|relative|\brel\b|error|length|width|class|%|rad ?/|deg|\bv acc\b|"
    r"\b(time|timer|duration|distance)\W*(\b(m?s|secs?|k?m|ft)\W*)?$"
)
SERIES = (
    r"^(\w+\W+)?(veh|vehicle|car|track|trajectory|traj|pair|object|agent|device|driver|run|trip|trial|episode|session|"
    r"sensor)s?([\W\d]*(id|no|nr|number|name))?$|^(p?id|signal|channel|parameter|variable|topic|name|metric|tag|key)"
    r"( name| id)?$"
)
AXIS = r"\b(v|vel|velocity)?(?:[xyz]|north|east)(?:\b|(?=vel|speed))"
NOT_SERIES = "frame|lane|lead|preced|follow|left|right"
MOST_LISTED = 12


def shortened(items: Sequence[str], most: int = 6) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def question(table: Sheet, what: str, key: str, indices: Sequence[int]) -> InputError:
    if not indices:
        held = shortened([*map(table.label, range(len(table.names)))], MOST_LISTED)
        return InputError(f"{table.path}: {what} It has no more numbers than: {held}. Add the column to the file.")
    listed = [f"{at + 1} ({table.names[at]})" if table.names[at] else str(at + 1) for at in indices]
    return InputError(f"{table.path}: {what} Set {key}= to one of: {shortened(listed, MOST_LISTED)}.")


def matching(table: Sheet, pattern: str, but: str = "$^") -> list[int]:
    names = [cells.words(name) for name in table.names[: len(table.sample[0])]]
    return [at for at, name in enumerate(names) if re.search(pattern, name) and not re.search(but, name)]


def find(table: Sheet, column: str, key: str) -> int:
    """By its name, with or without its unit, or by its number."""
    wanted = column.strip().casefold()
    for names in (table.names, table.titles, [re.split(r"\s*[\[(]", title)[0] for title in table.titles]):
        if len(matches := [at for at, name in enumerate(names) if name.casefold() == wanted]) == 1:
            return matches[0]
    if column.isdecimal() and 1 <= int(column) <= len(table.names):
        return int(column) - 1
    raise question(table, f"there is no single column {column!r}.", key, matches or range(len(table.names)))


def sampled(table: Sheet, index: int) -> pl.Series:
    return pl.Series(
        [row[index] for row in table.sample if index < len(row) and not cells.is_missing(row[index])], dtype=pl.String
    )


def dated(table: Sheet) -> list[int]:
    """The columns of dates without a time."""
    return [at for at, cell in enumerate(table.sample[0]) if re.fullmatch(cells.DATE, cell)]


def time_column(table: Sheet) -> int:
    """Of several that tell the same time, the finest."""
    stamped = [at for at in table.numeric if sampled(table, at).str.contains(r"\d:\d\d").any()]
    named = [at for at in matching(table, TIME_NAME, NOT_TIME) if len(sampled(table, at))]
    found = list(dict.fromkeys(stamped + named)) or matching(table, r"^s\b", NOT_TIME) or matching(table, "frame")
    if not found and len(table.names) == 2 and not any(table.names):
        return 0
    if len(found) > 1:
        readings = {}
        for at in found:
            try:
                readings[at] = np.unique(clock.seconds(sampled(table, at), table.names[at])[0])
            except cells.Unreadable:
                readings[at] = np.arange(1.0)
        found = [at for at in found if np.ptp(readings[at]) > 0 and at not in dated(table)] or found
        spans = [np.ptp(readings[at]) % clock.DAY for at in found]
        if max(spans) - min(spans) <= 1.5 + 0.02 * max(spans) or all(at in stamped for at in found):
            found = [max(found, key=lambda at: len(readings[at]))]
    if len(found) != 1:
        raise question(
            table, "which column is the time? Without one, give trace_rate=.", "trace_time", found or table.numeric
        )
    return found[0]


def clock_columns(table: Sheet, time: int) -> list[int]:
    """The time, after its date or before its nanoseconds where those stand apart."""
    if (dates := dated(table)) and sampled(table, time).str.contains(r"^\d\d?:\d\d").all():
        return [dates[0], time]
    return [time, *{time + 1} & set(matching(table, r"\bn(ano)?secs?$"))]


def others(table: Sheet, time: int | None) -> list[int]:
    """The columns that may hold values."""
    taken = {time, *dated(table)}
    return [at for at in table.numeric if at not in taken and (table.names[at] or len(sampled(table, at)))]


def speed_columns(table: Sheet, time: int | None) -> list[int]:
    """One, or the components of one velocity."""
    offered = others(table, time)
    possible = [at for at in matching(table, "", NOT_SPEED) if at in offered]
    has_unit = [at for at in possible if cells.speed_unit(" ".join([table.names[at], *sampled(table, at).head(1)]))]
    named = sorted({*has_unit, *matching(table, SPEED_NAME)} & set(possible))
    found = named or [at for at in matching(table, "^values?$") if at in offered] or possible * (len(offered) == 1)
    names = {cells.words(table.names[at]) for at in found}
    is_velocity = len(names) == len(found) <= 3 and len({re.sub(AXIS, r"\1", name) for name in names}) == 1
    if not is_velocity:
        plainest = sorted(named, key=lambda at: at not in matching(table, SPEED_NAME))
        raise question(table, "which column is the speed?", "trace_column", plainest or offered)
    return found


def require_one_series(table: Sheet, frame: pl.DataFrame, keys: Sequence[int]) -> None:
    for at in keys:
        values = frame[str(at)].filter(frame[str(at)] != "").unique(maintain_order=True)
        if 1 < len(values) < len(frame):
            raise InputError(f"{table.path} holds {_series(table, at, values)}, or give trace_rows=all.")


def series_by_time(table: Sheet, lines: pl.Series, times: np.ndarray) -> str | None:
    """Advice, if some column splits those lines into a few parts in each of which the time rises."""
    frame = pl.DataFrame({"line": lines, "time": times})
    frame = frame.join(table.read(range(len(table.names))), "line", maintain_order="left")
    for at in sorted(range(len(table.names)), key=lambda at: frame[str(at)].n_unique()):
        values = frame[str(at)].unique(maintain_order=True)
        if 2 * len(values) <= len(frame) and frame.select((pl.col("time").diff().over(str(at)) > 0).all()).item():
            return f"It holds {_series(table, at, values)}"
    return None


def _series(table: Sheet, index: int, values: pl.Series) -> str:
    return (
        f"several series, told apart by {table.label(index)}: {shortened(values.to_list(), MOST_LISTED)}. Choose one, "
        f"as in trace_rows='{table.titles[index] or index + 1}:{values[0]}'"
    )

"""A column of numbers, clock times or timestamps, as seconds."""

import re
from datetime import UTC, datetime

import numpy as np
import polars as pl
from dateutil import parser

from neuraldensity.traces import cells

CLOCK = r"(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?((?i:[ap])\.?(?i:m)\.?)?"
DAYS = r"^(\d+) ?d(?:ays?)?,? "
EPOCHS = {1e17: 1e-9, 1e14: 1e-6, 1e11: 1e-3}
"""A count since 1970 that is at least this large has that unit."""
DAY = 86_400


def seconds(texts: pl.Series, name: str, unit: str | None = None) -> tuple[np.ndarray, str | None]:
    """NaN where a cell holds no time, and how the others were read: None for bare numbers taken as seconds. `unit`
    replaces the one in `name`."""
    said = cells.words(unit or name)
    if texts.head(50).str.contains(rf"\d:\d\d|^(?:{cells.DATE})$").mean() > 0.5:  # type: ignore[operator]
        return _stamps(texts, said)
    values, units = cells.numbers(texts, rising=True)
    suffixes = units.drop_nulls().unique(maintain_order=True)
    if strays := [suffix for suffix in suffixes if not cells.seconds_per_unit(suffix)]:
        values = np.where(units.is_in(strays).fill_null(False).to_numpy(), np.nan, values)
    size = cells.seconds_per_unit(" ".join([said, *suffixes.head(0 if unit else 1)]))
    if "hhmmss" in said or (size is None and _counts_by_sixty(values, texts[0])):
        return _over_midnight(_from_digits(values)), "as HHMMSS"
    size = size or next((size for least, size in EPOCHS.items() if values[0] >= least), None)
    if size is None:
        return values, None
    return values * size, "in seconds" if size == 1 else f"in units of {size:g} s"


def _from_digits(values: np.ndarray) -> np.ndarray:
    """A date may stand before the six digits, or milliseconds after them."""
    values = (values / 1000 if 1e6 <= np.nanmax(values) < 1e9 else values) % 1e6
    return values - 40 * (values // 100) - 2400 * (values // 10_000)


def _counts_by_sixty(values: np.ndarray, first: str) -> bool:
    """Whether the numbers leap at each full minute, and are regular once read as HHMMSS."""
    if not re.match(r"(\d{5,6}|\d{8,9}|\d{14})\b", first) or (values := values[np.isfinite(values)]).size < 3:
        return False
    digits = values / 1000 if 1e6 <= values.max() < 1e9 else values
    if (digits % 100 >= 60).any() or (digits % 10_000 >= 6000).any() or (digits % 1e6 >= 240_000).any():
        return False
    steps, turns = np.diff(_over_midnight(_from_digits(values))), np.diff(digits // 100) != 0
    return bool(turns.any() and not turns.all() and np.median(steps[turns]) <= max(2 * np.median(steps[~turns]), 1))


def _over_midnight(times: np.ndarray) -> np.ndarray:
    return times + DAY * np.cumsum(np.diff(times, prepend=times[0]) < -0.9 * DAY)


def _stamps(texts: pl.Series, said: str) -> tuple[np.ndarray, str]:
    """The clock is cut out of each. Few dates and zones remain, so a general parser can afford to read them."""
    days = texts.str.extract(DAYS).cast(pl.Float64).fill_null(0).to_numpy()
    texts = texts.str.replace(DAYS, "")
    *fields, digits, half = texts.str.extract_groups(CLOCK).struct.unnest()
    first, second, third, fraction = (part.cast(pl.Float64).to_numpy() for part in (*fields, "0." + digits))
    rest, has_date = (
        texts.str.replace(CLOCK, " 0:00 "),
        texts.head(50).str.contains(f"{cells.DATE}|{cells.MONTH}").any(),
    )
    is_afternoon = half.str.contains("(?i)p").fill_null(False).to_numpy()
    first = np.where(half.is_null().to_numpy(), first, first % 12 + 12 * is_afternoon)
    clock, fraction = DAY * days + 3600 * first + 60 * second + np.nan_to_num(third), np.nan_to_num(fraction)
    if has_date:
        clock = np.where(texts.str.contains(f"^(?:{cells.DATE})$").to_numpy(), 0, clock)
    elif np.isnan(third).any() and half.is_null().all() and not _is_in_hours(first, third, fraction, said):
        clock = np.where(np.isnan(third), clock / 60, clock)
    readings = []
    for day_first in (False, True):
        midnights = {text: _midnight(text, day_first) for text in rest.unique().head(10_000)}
        readings.append(
            clock + fraction + rest.replace_strict(midnights, default=np.nan, return_dtype=pl.Float64).to_numpy()
        )
    best = min(readings, key=lambda times: (np.isnan(times).sum(), np.nansum(np.abs(np.diff(times)))))
    if np.isnan(best).all():  # the dates are in another language
        best, has_date = clock + fraction, False
    return (best, "as dates and times") if has_date else (_over_midnight(best), "as clock time")


def _is_in_hours(first: np.ndarray, third: np.ndarray, fraction: np.ndarray, said: str) -> bool:
    """Whether 10:15 is hh:mm, and not mm:ss."""
    if re.search(r"m:ss|\b(s|secs?|seconds)\b", said) or fraction.any() or not np.isnan(third).all():
        return False
    if re.search(r"h:mm|\bmin", said) or (np.diff(first) == -23).any():
        return True
    if first[0] > 0 and np.nanmax(first) < 24:
        raise cells.Unreadable(0, "can be read in two ways. Set trace_time_unit= to hh:mm or mm:ss.")
    return False


def _midnight(text: str, day_first: bool) -> float:
    """Only changes of zone matter, so a named one counts for its summer time alone."""
    text = re.sub(r"(GMT|UTC)(?=[-+]\d)|\(.*\)", "", text)  # dateutil would turn the sign of GMT+2 round

    def zone(name: str | None, offset: int | None) -> int:
        return offset or 3600 * bool(re.fullmatch(r"\w+DT|\w\wST|[BI]ST", name or ""))

    try:
        day_first = day_first and not re.match(r"\d{4}", text)
        moment = parser.parse(text, default=datetime(2000, 1, 1), dayfirst=day_first, tzinfos=zone)
    except (ValueError, OverflowError):
        return np.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

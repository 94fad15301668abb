"""Numbers and units, as they are spelled in recordings."""

import re

import numpy as np
import polars as pl

SPEED_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "ft/s": 0.3048, "kn": 1852 / 3600}
PER = r"(?: ?/ ?| per | |p)"
SPELLINGS = {
    "m/s": rf"(?:m|met(?:er|re)s?){PER}(?:s|sec|second)|m[ .·*]?s ?(?:\^?-1|⁻¹)|met(?:er|re)s ps",
    "km/h": rf"(?:km|kilomet(?:er|re)s?){PER}(?:h|hr|hour|t|u)|kmh|kph",
    "mph": rf"(?:mi|miles?){PER}(?:h|hr|hour)|mph",
    "ft/s": rf"(?:ft|feet|foot){PER}(?:s|sec|second)|fps",
    "kn": r"kn|kts?|knots?",
}
TIME_UNITS = {
    r"ms|msecs?|milli ?s(?:ec(?:ond)?s?)?": 1e-3,
    r"us|µs|μs|usecs?|micro ?s(?:ec(?:ond)?s?)?": 1e-6,
    r"ns|nsecs?|nano ?s(?:ec(?:ond)?s?)?": 1e-9,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days": 86_400.0,
    r"s|secs?|seconds?": 1.0,
}
MISSING = r"(?i)^(?:|na|n/a|#n/a|nan|nat|null|none|-+)$"
GROUPING = "'’\u00a0\u202f"
NUMBER = rf"[-+−]?(?:\d[\d.,{GROUPING}]*|[.,]\d+)(?:[eE][-+]?\d+)?"
MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = rf"\d{{1,4}}[-/. ](?:\d\d?|[^\W\d]{{3,9}}\.?)[-/. ]\d{{1,4}}|{MONTH} \d\d?,? \d{{4}}"
VALUE = re.compile(rf"{NUMBER} ?[^\d\s,;|]{{0,20}}|{DATE}|[\w ,./-]{{0,32}}\d:\d\d[\w :.,+()/-]{{0,40}}")


class Unreadable(Exception):
    """Its arguments are a row, and what is wrong with its cell."""


def is_missing(cell: str) -> bool:
    return bool(re.match(MISSING, cell))


def is_value(cell: str) -> bool:
    return bool(VALUE.fullmatch(cell))


def words(name: str) -> str:
    """`cycMps`, `GPSTime` and `speed_mph` as lower-case words."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})|_", " ", name).lower()


def speed_unit(name: str) -> str | None:
    """The unit of speed that a column's name states. `m/s²` and `mph/s` are not speeds."""
    found = [unit for unit, form in SPELLINGS.items() if re.search(rf"(?<![a-z])({form})(?![a-z²^/\d])", words(name))]
    return found[0] if len(found) == 1 else None


def seconds_per_unit(name: str) -> float | None:
    return next((size for form, size in TIME_UNITS.items() if re.search(rf"\b({form})\b", words(name))), None)


def numbers(texts: pl.Series, rising: bool = False) -> tuple[np.ndarray, pl.Series]:
    """The column under the one decimal mark that fits it best, NaN where it does not, and the units in its cells."""
    plain = texts.cast(pl.Float64, strict=False).to_numpy()
    if np.isfinite(plain).all() and not (rising and (np.diff(plain) < 0).any()):
        return plain, texts.clear(len(texts))
    units = texts.str.replace(f"^{NUMBER} ?", "")
    bare = texts.str.strip_suffix(units).str.strip_chars().str.replace("−", "-").str.replace_all(f"[{GROUPING}]", "")

    def read(decimal: str, grouping: str) -> np.ndarray:
        is_grouped = bare.str.contains(rf"^[-+]?[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+(?:[{decimal}]\d*)?$")
        spelled = bare.str.replace_all(grouping, "", literal=True).str.replace(decimal, ".", literal=True)
        fits = is_grouped | ~bare.str.contains(grouping, literal=True)
        return np.where(fits.to_numpy(), spelled.cast(pl.Float64, strict=False).to_numpy(), np.nan)

    point, comma = read(".", ","), read(",", ".")
    faults = [(np.isnan(found).sum(), rising and (np.diff(found) < 0).any()) for found in (point, comma)]
    differing = np.flatnonzero(np.abs(point - comma) > 0)
    if faults[0] == faults[1] and len(differing) and bare.str.contains(",").any():  # else 1.250 is no thousand
        raise Unreadable(differing[0], "can be read in two ways. Use decimal points, and do not group thousands.")
    return comma if faults[1] < faults[0] else point, units.replace("", None)

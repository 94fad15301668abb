"""Numbers, times and units, as they are spelled in recordings."""

import re
from collections.abc import Callable
from datetime import UTC, datetime

SPEED_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "ft/s": 0.3048}
SPELLINGS = {
    "m/s": r"m ?/ ?s(ec)?|mps|m s ?(\^?-1|⁻¹)|m per s|met(er|re)s (per second|ps)|m s$",
    "km/h": r"km ?/ ?hr?|kmh|kph|kmph|km h|km per h(our)?",
    "mph": r"mph|mi ?/ ?hr?|miles per hour",
    "ft/s": r"ft ?/ ?s(ec)?|fps|ftps|ft s|feet per second",
}
TIME_UNITS = {
    r"ms|msec|millis(econds)?": 1e-3,
    r"us|µs|μs|microseconds": 1e-6,
    r"ns|nanoseconds": 1e-9,
    r"min|mins|minutes?": 60.0,
    r"h|hr|hours?": 3600.0,
}
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}
NUMBER = re.compile(r"[-+−]?(\d[\d.,'’\u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")
CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?")
STAMP = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}([T ,]+\d\d?:\d\d[\d:.,+\- ]*(Z|UTC|[AaPp][Mm])?)?")
DATE_ORDERS = ("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y")


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def looks_like_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or CLOCK.fullmatch(cell) or STAMP.fullmatch(cell))


def words(name: str) -> str:
    """`cycMps` and `speed_mph` as lower-case words."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", name).lower()


def speed_unit(name: str) -> str | None:
    """The unit of speed that a column's name states. `m/s²` and `mph/s` are not speeds."""
    found = [
        unit for unit, spelling in SPELLINGS.items() if re.search(rf"(?<![a-z])({spelling})(?![a-z²^/\d])", words(name))
    ]
    return found[0] if len(found) == 1 else None


def seconds_per_unit(name: str) -> float:
    if ":" in name:  # hh:mm:ss
        return 1.0
    return next(
        (factor for spelling, factor in TIME_UNITS.items() if re.search(rf"(?<!\w)({spelling})(?!\w)", words(name))),
        1.0,
    )


def number_readers() -> list[Callable[[str], float]]:
    """With a decimal point, and with a decimal comma. The other mark may group thousands."""

    def reader(decimal: str, grouping: str) -> Callable[[str], float]:
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{grouping}'’\u00a0\u202f]\d{{3}})+([{decimal}]\d*)?")

        def read(cell: str) -> float:
            cell = cell.replace("−", "-")
            if grouped.fullmatch(cell):
                cell = re.sub(f"[{grouping}'’\u00a0\u202f]", "", cell)
            if grouping in cell or not NUMBER.fullmatch(cell):
                raise ValueError(cell)
            return float(cell.replace(decimal, "."))

        return read

    return [reader(".", ","), reader(",", ".")]


def time_readers() -> list[Callable[[str], float]]:
    """Every way that a column of clock times or timestamps could be meant, each giving seconds."""

    def clock(cell: str) -> float:
        match = CLOCK.fullmatch(cell)
        if match is None:
            raise ValueError(cell)
        *parts, fraction = match.groups()
        whole = [int(part) for part in parts if part]  # two parts are minutes and seconds
        return sum(part * 60**place for place, part in enumerate(reversed(whole))) + float(
            (fraction or "0").replace(",", ".")
        )

    def iso(cell: str) -> float:
        if not STAMP.fullmatch(cell):
            raise ValueError(cell)
        moment = datetime.fromisoformat(cell.replace(" UTC", "Z"))
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()

    def local(order: str) -> Callable[[str], float]:
        def read(cell: str) -> float:
            day, time, *half = re.split(r",? +", cell)
            seconds = clock(time if time.count(":") == 2 else f"{time}:00")
            if half:
                seconds = seconds % 43_200 + 43_200 * ["am", "pm"].index(half[0].lower())
            return datetime.strptime(re.sub("[-.]", "/", day), order).replace(tzinfo=UTC).timestamp() + seconds

        return read

    return [clock, iso, *map(local, DATE_ORDERS)]

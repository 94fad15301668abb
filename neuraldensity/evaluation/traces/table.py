"""From the bytes of a delimited text file to named columns of cells."""

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

from neuraldensity.errors import InputError
from neuraldensity.evaluation.traces.cells import is_missing, looks_like_value

MOST_BYTES = 20_000_000
DELIMITERS = "\t;|, "
COMMENT = re.compile(r"\s*\"?(#|%|//)")
UNIT_ONLY = re.compile(
    r"[\[(]?\s*(|-|%|s|secs?|seconds|ms|min|h|mph|kph|mps|kmh|fps|(k?m|ft|mi|rad)/[\w^²/]+)\s*[\])]?", re.I
)
TIME_THEN_REST = re.compile(r"(.*?\b(?:s|secs?|seconds)\b[\])]?)[\s,]+(\S.*)", re.I)
SNIFFED_LINES = 300


@dataclass(frozen=True)
class Table:
    names: list[str]
    """Empty strings where the file has no header."""
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    notes: list[str]


def read_table(path: Path) -> Table:
    numbered = [(number, line) for number, line in enumerate(re.split(r"\r*\n|\r", _decode(path)), 1) if line.strip()]
    sample = [line for _, line in numbered[:SNIFFED_LINES] if not COMMENT.match(line)]
    counts = {delimiter: sum(_is_data(_split(line, delimiter)) for line in sample) for delimiter in DELIMITERS}
    if not any(counts.values()):
        raise InputError(
            f"{path} has no rows with a time and a value. Save it as text, with the time in seconds in one column."
        )
    # Commas and spaces also occur inside cells, so they yield to any other delimiter that fits about as well.
    delimiter = next(delimiter for delimiter in DELIMITERS if counts[delimiter] >= 0.6 * max(counts.values()))

    parsed = [(number, _split(line, delimiter), bool(COMMENT.match(line))) for number, line in numbered]
    data = [index for index, (_, cells, comment) in enumerate(parsed) if not comment and _is_data(cells)]
    while data[0] and len(cells := parsed[data[0] - 1][1]) > 1 and _is_blank_data(cells):
        data.insert(0, data[0] - 1)
    above = [entry for entry in parsed[: data[0]] if any(entry[1]) and not _is_blank_data(entry[1])]
    rows, lines = [], []
    for number, cells, comment in parsed[data[0] : data[-1] + 1]:
        if not comment and any(cells) and not (above and cells == above[-1][1]):
            rows.append(cells)
            lines.append(number)
    footer = [
        number
        for number, cells, comment in parsed[data[-1] + 1 :]
        if not comment and any(cells) and not _is_blank_data(cells)
    ]
    for number, cells, _ in parsed[data[-1] + 1 :] + above[-1:]:
        if (
            not _is_blank_data(cells) and looks_like_value(cells[0]) and len(cells) > 1
        ):  # a damaged row, not a title or footer
            raise InputError(
                f"{path}, line {number}: {delimiter.join(cells)!r} is not a row of numbers. Correct or remove it."
            )

    width = max(max(index for index, cell in enumerate(cells) if cell) for cells in rows) + 1
    names = _header(above, width)
    if not any(names) and above and len(above[-1][1]) > 1 and delimiter != " " and not above[-1][2]:
        raise InputError(
            f"{path}: line {above[-1][0]} names {len(above[-1][1])} columns and the rows have {width}. "
            "If numbers have decimal commas, separate the columns with semicolons."
        )
    notes = [f"Line {footer[0]} and what follows are not data, and were left out."] if footer else []
    return Table(names, [(cells + [""] * width)[:width] for cells in rows], lines, delimiter, notes)


def _decode(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(content) > MOST_BYTES:
        raise InputError(
            f"{path} is larger than {MOST_BYTES // 10**6} MB. Keep the columns and the stretch that you need."
        )
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    encodings = [encoding for mark, encoding in marks.items() if content.startswith(mark)][:1]
    if not encodings and content[:200].count(0) > len(content[:200]) // 3:
        encodings = ["utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"]
    # Digits and units are ASCII, so taking the wrong legacy code page can only garble a name.
    for encoding in encodings or ["utf-8", "latin-1"]:
        try:
            text = content.decode(encoding).replace("\ufeff", "").rstrip("\x1a\x00")
        except UnicodeDecodeError:
            continue
        if "\x00" not in text:
            return text
    raise InputError(f"{path} is not a text file. Export it as CSV.")


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _is_data(cells: list[str]) -> bool:
    """Two values make a row of data, whatever labels stand beside them."""
    values = sum(map(looks_like_value, cells))
    return values >= 2 and 3 * values >= sum(not is_missing(cell) for cell in cells)


def _is_blank_data(cells: list[str]) -> bool:
    """A row that would be data if its empty cells were filled."""
    if len(cells) > 1 and looks_like_value(cells[0]) and any(map(is_missing, cells)):
        return True
    return all(is_missing(cell) or looks_like_value(cell) for cell in cells)


def _header(above: list[tuple[int, list[str], bool]], width: int) -> list[str]:
    """The row just above the data, joined with the one above that if it holds only units."""
    plain = [cells for _, cells, comment in above if not comment]
    commented = [[COMMENT.sub("", cells[0]).strip(), *cells[1:]] for _, cells, comment in above[-1:] if comment]
    commented = [cells if cells[0] else cells[1:] for cells in commented if any(cells)]
    for rows in (plain, commented):
        if not rows:
            continue
        cells = rows[-1]
        if len(rows) > 1 and len(rows[-2]) >= width and all(map(UNIT_ONLY.fullmatch, cells)):
            return [
                f"{name} {unit}".strip() for name, unit in zip(rows[-2][:width], cells + [""] * width, strict=False)
            ]
        if not any(cells[1:]):  # the EPA's files put both names in one cell
            joined = TIME_THEN_REST.fullmatch(cells[0]) if width == 2 else None
            if joined:
                return list(joined.groups())
        elif len(cells) >= width:
            return cells[:width]
    return [""] * width

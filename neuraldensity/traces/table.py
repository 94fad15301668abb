"""From lines of text to named columns of cells. The table is found from its regular body."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import IO

import polars as pl

from neuraldensity.base.errors import InputError
from neuraldensity.traces import cells

DELIMITERS = "\t", ";", "|", ",", "  ", " "
COMMENT = r'^\s*"?(?:#|%|//)\s*'
TIME_NAME = r"\b(time|timestamp|datetime|date|stamp|elapsed|epoch|utc|zeit|temps|tiempo|secs?|seconds)\b|time\b|^ts?\b"
SPEED_NAME = r"speed|velocity|\b(vel|spd|vss|sog)\b|^v[xy]?\b|geschwindigkeit|vitesse|velocidad|twist.linear.x"
TIME_THEN_REST = re.compile(r"(.*?\b(?:s|secs?|seconds)\b[\])]?)[\s,]+(\S.*)", re.I)
NAME_WITH_UNITS = r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])*"
QUOTED = re.compile(r'(?<![^,;\t|\n])"(?!\n)(?:[^"]|"")*+"(?![^,;\t|\n])')
SNIFFED_LINES, HEADER_ROWS, CELL_LINES, BLOCK = 1000, 4, 20, 2**20


def _lines(text: IO[str], size: int) -> pl.Series:
    """The next ones. A row with a newline in a quoted cell becomes one line, and blank ones keep the count."""
    if not (block := text.read(size) + text.readline()):
        return pl.Series([], dtype=pl.String)
    for _ in range(CELL_LINES):  # to the end of a quoted cell
        block += text.readline() if block.count('"') % 2 else ""
    lines = pl.Series([block.removesuffix("\n")]).str.split("\n").explode()
    if not (lines.str.count_matches('"') % 2).sum():
        return lines
    marked = QUOTED.sub(lambda cell: cell[0].replace("\n", "\r"), block.removesuffix("\n"))
    return pl.Series([part for row in marked.split("\n") for part in (row.replace("\r", " "), *[""] * row.count("\r"))])


def _split(lines: Sequence[str] | pl.Series, delimiter: str) -> pl.Series:
    """A list of cells for each line. They keep their padding until `_bare`."""
    lines = pl.Series(lines, dtype=pl.String).str.strip_chars("\ufeff\x1a\0")
    if " " in delimiter:
        return lines.str.extract_all(r'"[^"]*"|\S+' + r"(?: \S+)*" * (delimiter == "  "))
    if not lines.str.contains('"').any():
        return lines.str.split(delimiter)
    cell = rf'(?: *"(?:[^"]|"")*" *|[^{delimiter}]*)[{delimiter}]'
    return (lines + delimiter).str.extract_all(cell).list.eval(pl.element().str.strip_suffix(delimiter))


def _bare(cell: pl.Expr) -> pl.Expr:
    return cell.str.strip_chars(' \t"\u00a0').fill_null("")


def _rows(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    return _split(lines, delimiter).list.eval(_bare(pl.element())).to_list()


def _is_text(cell: str) -> bool:
    return not (cells.is_value(cell) or cells.is_missing(cell))


def _body(lines: list[str], delimiter: str, fewest: int) -> tuple[float, list[int]]:
    """The most rows of one width under one heading, and their weight. Headings that are alike count as one."""
    sections, weights, heading = defaultdict(list), Counter[tuple[str, int]](), ""
    for index, row in enumerate(_rows(lines, delimiter)):
        values, texts = sum(map(cells.is_value, row)), sum(map(_is_text, row))
        if values >= fewest and not re.match(COMMENT, lines[index]):
            sections[heading, len(row)].append(index)
            weights[heading, len(row)] += min(values, 3)
        elif not values and texts > 1 and re.search(f"{TIME_NAME}|{SPEED_NAME}", cells.words(lines[index])):
            heading = lines[index].strip("\ufeff")
    best = max(weights, key=weights.__getitem__, default=None)
    return (weights[best], sections[best]) if best else (0, [])


def _aptness(row: list[str], width: int) -> tuple[int, int]:
    """As a header: how many of time and speed it names, then how many of its cells are words and not units."""
    titles = [cells.words(cell) for cell in row if not re.fullmatch(r"\W*(secs?|seconds|utc)\W*", cell, re.I)]
    kinds = sum(any(re.search(kind, title) for title in titles) for kind in (TIME_NAME, SPEED_NAME))
    return kinds, sum(len(cell) > 1 and _is_text(cell) and "/" not in cell for cell in row[:width])


class Sheet:
    names: list[str]
    """With the rows of units and sources below them. Empty strings where the file has no header."""

    def __init__(self, path: Path, text: IO[str]) -> None:
        self.path, self._text = path, text
        lines = _lines(text, BLOCK // 4)[:SNIFFED_LINES].to_list()
        bodies = {delimiter: _body(lines, delimiter, 2) for delimiter in DELIMITERS}
        if not (most := max(weight for weight, _ in bodies.values())):
            most, _ = bodies["\t"] = _body(lines, "\t", 1)
        if not most:
            raise InputError(f"{path} has no rows with a time and a value. Save it as a table with those columns.")
        # Commas and spaces also occur inside cells, so they yield to any other delimiter that fits about as well.
        self.delimiter = next(mark for mark in DELIMITERS if bodies[mark][0] >= (0.6, 1)[mark == "  "] * most)
        rows, body = _rows(lines, self.delimiter), bodies[self.delimiter][1]
        self._width, self.sample = len(rows[body[0]]), [rows[index] for index in body[:200]]
        texts = [sum(map(_is_text, column)) for column in zip(*self.sample, strict=True)]
        self.numeric = [at for at, count in enumerate(texts) if 2 * count < len(self.sample)] or [0]
        self._lead = self.numeric[0]
        self._start = self._first_row(lines, rows, body)
        self._above = [line for line in lines[: self._start] if re.search(r"\w", line)]
        self.skipped_above = sum(
            sum(map(cells.is_value, row)) > (len(row) != self._width) for row in rows[: self._start]
        )
        used = 1 + max(at for row in self.sample for at, cell in enumerate(row) if cell)
        header = self._header(used)
        self.titles = header[0] if header else [""] * self._width
        self.names = [" ".join(filter(None, parts)) for parts in zip(*header or [self.titles], strict=True)]

    def _first_row(self, lines: list[str], rows: list[list[str]], body: list[int]) -> int:
        """Damaged and half-empty rows above the body belong to it, up to the first row of words."""

        def is_data(row: list[str]) -> bool:
            fits = len(row) > max(self._lead, self._width > 1) and (
                " " not in self.delimiter or len(row) <= self._width + 2
            )
            return fits and not _is_text(row[self._lead]) and any(map(cells.is_value, row))

        first = next((index for index in body if is_data(rows[index])), body[0])
        for index in reversed(range(first)):
            if is_data(rows[index]):
                first = index
            elif sum(map(_is_text, rows[index])) > 1 and not re.match(COMMENT, lines[index]):
                break
        return first

    def _header(self, used: int) -> list[list[str]]:
        """The row that names the columns best, and those below it. One that does not line up is never used."""
        plain = [line for line in self._above if not re.match(COMMENT, line)]
        lines = dict.fromkeys([*plain[-HEADER_ROWS:], *self._above[-2:]])
        found = [row for line in lines if (row := self._lined_up(re.sub(COMMENT, "", line), used))]
        last = _rows(plain[-1:], self.delimiter)
        if not found and last and any(last[0][1:]) and " " not in self.delimiter:
            raise InputError(
                f"{self.path}: {plain[-1]!r} names {len(last[0])} columns and the rows have {used}. If numbers have "
                "decimal commas, separate the columns with semicolons."
            )

        def is_kept(row: list[str]) -> bool:
            return row is found[best] or not any(cells.is_value(cell) and cell != "1" for cell in row)

        best = max(reversed(range(len(found))), key=lambda index: _aptness(found[index], self._width), default=0)
        return [(row + [""] * len(found[best]))[: len(found[best])] for row in found[best:] if is_kept(row)]

    def _lined_up(self, line: str, used: int) -> list[str] | None:
        """Its cells, if the body's delimiter or any other splits it to fit the body."""
        own, *others = (_rows([line], mark)[0] for mark in (self.delimiter, *DELIMITERS))
        if used > 1 and own[1:] and not any(own[1:]) and not re.search(TIME_NAME, cells.words(line)):
            return None  # a title, padded to the table's width
        others.append(re.findall(NAME_WITH_UNITS, line))
        if not any(own[1:]) and (joined := TIME_THEN_REST.fullmatch(own[0] if own else "")):
            others.insert(0, list(joined.groups()))  # the EPA's files put both names in one cell
        if " " not in self.delimiter and len(own) >= used and (any(own[1:]) or used == 1):
            return own + [""] * (self._width - len(own))
        return next((row for row in (own, *others) if len(row) == self._width and all(row)), None)

    def label(self, index: int) -> str:
        return self.names[index] or f"column {index + 1}"

    def unit_above(self, index: int) -> str | None:
        """Of speed, from a line above the table that holds nothing but the column's name, or "unit", and the unit."""
        subject = (
            rf"\W*(?:{re.escape(cells.words(self.titles[index]) or 'speed')}|(?:speed )?units?)\b(?:\W|units?|in\b)*"
        )
        found = {
            unit
            for line, (unit, form) in product(self._above, cells.SPELLINGS.items())
            if re.fullmatch(rf"{subject}(?:{form})\W*", cells.words(line))
        }
        return found.pop() if len(found) == 1 else None

    def read(self, indices: Sequence[int]) -> pl.DataFrame:
        """Those columns, named by their index, of every line from the body's first on, but for comments and repeated
        headers. `short` and `long` mark lines of another width, and `lead` those with a word for their first value."""
        parts, blank, number = [], rf"^[\s\x00\x1a\x22{self.delimiter}]*$", 1
        self._text.seek(0)
        while len(lines := _lines(self._text, BLOCK)):
            frame = pl.DataFrame({"text": lines}).with_row_index("line", number).filter(pl.col("line") > self._start)
            text, row, number = pl.col("text").str.strip_chars("\ufeff"), pl.col("row"), number + len(lines)
            frame = frame.filter(~text.str.contains(f"{COMMENT}|{blank}") & ~text.is_in(self._above[-HEADER_ROWS:]))
            cell = {at: _bare(row.list.get(at, null_on_oob=True)) for at in {*indices, self._lead, len(self.names)}}
            parts.append(
                frame.with_columns(row=_split(frame["text"], self.delimiter)).select(
                    "line",
                    *(cell[at].alias(str(at)) for at in dict.fromkeys(indices)),
                    short=row.list.len() < self._width,
                    long=cell[len(self.names)] != "",
                    lead=~cell[self._lead].str.contains(rf"^[-+−.,]*[0-9]|[0-9]:[0-9]|[0-9]{{4}}$|{cells.MISSING}"),
                )
            )
        return pl.concat(parts)

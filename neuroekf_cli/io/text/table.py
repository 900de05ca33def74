"""A text file's table of numbers, with whatever stands above and between its rows."""

from __future__ import annotations

import csv
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Any

import numpy as np

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.text import dialect as text_dialect
from neuroekf_cli.io.text import times
from neuroekf_cli.io.text.dialect import Dialect, Line, is_value

_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|\"?sep=)")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average)\b", re.IGNORECASE)
_SPOILT = re.compile(r"\S{0,7} ?[+-]?\d+[.,]\d\S*|[+-]?(inf|infinity|∞)|#.*[!?]", re.IGNORECASE)
_CLOCK = re.compile(r"\d\d?:\d\d")
MOST_CELLS = 40_000_000


@dataclass
class Table:
    values: np.ndarray  # (rows, columns), NaN where a cell is missing or is text.
    lines: np.ndarray  # Each row's line in the file.
    dialect: Dialect
    headers: list[list[str]] = field(default_factory=list)  # Names, perhaps units too.
    text: dict[int, Line] = field(default_factory=dict)  # A column's first cell that is no number.
    empty_rows: list[int] = field(default_factory=list)  # Lines with separators and nothing else.
    blank_lines: list[int] = field(default_factory=list)  # Between the rows.
    time_columns: list[int] = field(default_factory=list)  # One, or a date and a time of day.
    time_cells: list[str] = field(default_factory=list)  # Of the rows that are not empty.

    def name(self, column: int) -> str:
        return next((header[column] for header in self.headers if header[column]), str(column + 1))

    @property
    def numeric_columns(self) -> list[int]:
        """Not those of text alone, nor nameless empty ones, as after a trailing separator."""
        filled = ~np.isnan(self.values).all(0)
        named = [any(header[i] for header in self.headers) for i in range(len(filled))]
        return [i for i, used in enumerate(filled) if used or (named[i] and i not in self.text)]

    def find(self, wanted: str) -> int:
        """A column by its name, or by its position from 1."""
        for fold in (str.strip, lambda name: name.strip().casefold()):
            names = ((i, name) for header in self.headers for i, name in enumerate(header))
            matches = {i for i, name in names if fold(name) == fold(text_dialect.tidy(wanted))}
            if len(matches) > 1:
                raise NeuroEKFError(
                    f"several columns are named {wanted!r}. Give a position instead."
                )
            if matches:
                return matches.pop()
        width = self.values.shape[1]
        if wanted.isdecimal() and len(wanted) < 10 and 1 <= int(wanted) <= width:
            return int(wanted) - 1
        known = ", ".join(map(self.name, range(min(width, 12))))
        raise NeuroEKFError(f"it has no column {wanted!r}. Choose from: {known}.")


def _is_content(line: str) -> bool:
    return bool(line.strip(" ")) and not _COMMENT.match(line)


def _records(every: Sequence[str], dialect: Dialect) -> Iterator[Line]:
    """The lines with content. Those that a quoted cell spans become one."""
    end = 0
    for start, text in enumerate(every):
        if start < end or not _is_content(text):
            continue
        if '"' in text:
            reader: Any = dialect.rows(chain((every[i] for i in range(start, len(every))), [""]))
            width, spanned = len(next(reader)), every[start + 1 : start + reader.line_num]
            parts = [text.replace('"', ""), *spanned] if spanned else []
            rows = sum(len(dialect.cells(p)) >= width and bool(dialect.values(p)) for p in parts)
            if rows > 1 or start + reader.line_num > len(every):
                text += '"'  # A stray quote, which would swallow whole rows.
            else:
                text, end = " ".join([text, *spanned]), start + reader.line_num
        yield start + 1, text


def _layout(lines: Sequence[Line], dialect: Dialect) -> tuple[int, list[int]]:
    """The usual number of cells in a row, and the columns that mostly hold numbers."""
    rows = [dialect.cells(text) for _, text in text_dialect.data_sample(lines)]
    widths = Counter(
        len(row) for row in rows if any(is_value(dialect.number(cell)) for cell in row)
    )
    width = max(widths, key=lambda size: (widths[size], size), default=1)
    numbers = [list(map(dialect.number, row)) for row in rows if len(row) == width]
    columns = enumerate(zip(*numbers, strict=True))
    return width, [i for i, column in columns if sum(map(is_value, column)) > column.count(None)]


def _first_row(lines: Sequence[Line], dialect: Dialect, numeric: list[int]) -> int:
    """The first sound row, or a flawed one just above it, which must not pass for a header."""

    def present(index: int) -> list[str]:
        cells = dialect.cells(lines[index][1])
        if len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]:  # pandas' header.
            return []
        return [cells[i] for i in numeric if i < len(cells) and cells[i]]

    def sound(index: int) -> bool:
        numbers = list(map(dialect.number, present(index)))
        return None not in numbers and any(map(is_value, numbers))

    def flawed(cell: str) -> bool:
        return cell != "-" and (dialect.number(cell) is not None or bool(_SPOILT.fullmatch(cell)))

    first = next(filter(sound, range(len(lines))), None)
    if first is None:
        raise NeuroEKFError(
            "it has no column of numbers. Give one number to a line, or a CSV table."
        )
    for index in range(first - 1, -1, -1):
        cells = dialect.cells(lines[index][1])
        unmeasured = len(cells) > 1 and not present(index) and any(map(times.is_stamp, cells))
        if unmeasured or any(map(flawed, present(index))):
            first = index
        elif any(cells):
            break
    return first


def _rows(lines: Sequence[Line], dialect: Dialect, width: int, table: Table) -> None:
    """Fill the table from its first row of data on."""
    values, numbers = array("d"), array("q")
    short: dict[int, int] = {}  # The first line with so few cells.
    number = rf"[+-]?\d{{1,30}}(?:[{dialect.mark}]\d+)?(?:[eE][+-]?[0-5]?\d)?"
    is_bare = re.compile(rf"{number}(?:\n{number}){{{width - 1}}}", re.ASCII).fullmatch
    header = [name.casefold() for names in table.headers[-1:] for name in names]
    for (line, _), cells in zip(lines, dialect.rows(text for _, text in lines), strict=True):
        if is_bare(joined := "\n".join(cells)):  # Most rows, at a third of the cost.
            values.extend(map(float, joined.replace(",", ".").split()))
            numbers.append(line)
            table.time_cells += [cells[i].replace(",", ".") for i in table.time_columns[:1]]
            continue
        cells = [cell.strip() for cell in cells]
        if not any(cells):
            table.empty_rows.append(line)
            cells = [""] * width
        if any(cells[width:]):
            raise NeuroEKFError(
                f"line {line} has {len(cells)} cells, and the others {width}. Mend it."
            )
        if [cell.casefold() for cell in cells] == header:
            continue  # Joined files repeat their header.
        if _SUMMARY.match(cells[0]):
            raise NeuroEKFError(
                f"line {line}, {cells[0][:40]!r}, is a summary, not data. Remove it."
            )
        if len(cells) < width:
            short.setdefault(len(cells), line)
            cells += [""] * (width - len(cells))
        for column, cell in enumerate(cells[:width]):
            value = dialect.number(cell)
            if value is None:
                table.text.setdefault(column, (line, cell))
            values.append(math.nan if value is None else value)
        numbers.append(line)
        if table.time_columns and any(cells):
            time = " ".join(cells[i] for i in table.time_columns).strip()
            plain = dialect.plain(time) if is_value(dialect.number(time)) else time
            table.time_cells.append(re.sub(r"(?<=:\d\d),(?=\d)|(?<=T\d{6}),", ".", plain))
    table.values, table.lines = np.array(values).reshape(-1, width), np.array(numbers)
    for count, line in short.items():
        if not np.isnan(table.values[:, count:]).all():
            raise NeuroEKFError(
                f"line {line} has {count} cells, and the others {width}. "
                "Mend it, or write NaN for what is missing."
            )


def _time_columns(table: Table, row: list[str], wanted: str) -> list[int]:
    """The column that is `wanted`, or else the first that looks like the time."""
    row = row[: table.values.shape[1]]
    stamps = [i for i, cell in enumerate(row) if times.is_stamp(cell)]
    named = [i for i in range(len(row)) if times.is_name(table.name(i))]
    chosen = [table.find(wanted)] if wanted else sorted(stamps + named)[:1]
    for date, clock in pairwise(stamps):
        if {date, clock} & {*chosen} and ":" not in row[date] and _CLOCK.match(row[clock]):
            return [date, clock] if clock == date + 1 else chosen
    return chosen


def parse(text: str, mark: str | None, time: str | None, most_rows: float, tabbed: bool) -> Table:
    """`mark` is the decimal mark, if the user named it. `time` is a column; "" looks for one.

    `tabbed`: the separator is known to be a tab.
    """
    text = text_dialect.tidy(text)
    if (count := text.count("\n") - text.count("\n\n")) > most_rows:
        raise NeuroEKFError(
            f"its {count:,} rows are too many to hold. Cut it into series of {most_rows:,} at most."
        )
    try:
        return _table(text.split("\n"), mark, time, tabbed)
    except csv.Error as error:
        raise NeuroEKFError(f"it is no table ({error}). Look for an unclosed quote.") from None


def _table(every: list[str], mark: str | None, time: str | None, tabbed: bool) -> Table:
    dialect = text_dialect.detect(
        [n for n in enumerate(every, 1) if _is_content(n[1])], mark, tabbed
    )
    lines = list(_records(every, dialect))
    width, numeric = _layout(lines, dialect)
    if width * len(lines) > MOST_CELLS:
        raise NeuroEKFError(f"it has over {MOST_CELLS:,} cells. Cut it into shorter series.")
    first = _first_row(lines, dialect, numeric)
    opening = [text.lstrip("#%/ ") for text in every[: lines[first][0] - 1][-50:]]
    above = (dialect.cells(text) for _, text in _records(opening, dialect))
    headers = [
        cells
        for cells in above
        if len(cells) == width and all(cells[i] for i in numeric[1:] or numeric)
    ]
    rows = lines[first:]
    while not any(dialect.cells(rows[-1][1])):  # Spreadsheets save empty rows after the data.
        rows.pop()
    table = Table(np.empty((0, width)), np.empty(0), dialect, headers)
    if time is not None:
        table.time_columns = _time_columns(table, dialect.cells(rows[0][1]), time)
    _rows(rows, dialect, width, table)
    table.blank_lines = [n + 1 for n in range(rows[0][0], rows[-1][0]) if not every[n].strip(" ")]
    if len(rows) == 1 and width > 1 and not headers and not time:  # One long row is a series.
        last = table.numeric_columns[-1] if table.numeric_columns else 0
        table.values = table.values[:, : last + 1].T
        table.lines = np.repeat(table.lines, last + 1)
        table.text, table.time_columns = dict(enumerate(list(table.text.values())[:1])), []
    return table

"""A text file's table of numbers, with whatever stands above and between its rows."""

from __future__ import annotations

import math
import re
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.text import dialect as text_dialect
from neuroekf_cli.io.text import times
from neuroekf_cli.io.text.dialect import Dialect, Line, is_value

_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|\"?sep=)")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average)\b", re.IGNORECASE)
_SPOILT = re.compile(r"\S{0,7} ?[+-]?\d+[.,]\d\S*|[+-]?(inf|infinity|∞)|#.*[!?]", re.IGNORECASE)
_MOST_CELLS = 40_000_000


@dataclass
class Table:
    values: np.ndarray  # (rows, columns), NaN where a cell is missing or is text.
    lines: np.ndarray  # Each row's line in the file.
    dialect: Dialect
    headers: list[list[str]] = field(default_factory=list)  # Names, perhaps units too.
    text: dict[int, Line] = field(default_factory=dict)  # A column's first cell that is no number.
    empty_rows: list[int] = field(default_factory=list)  # Lines with separators and nothing else.
    blank_lines: list[int] = field(default_factory=list)  # Between the rows.
    time_column: int | None = None  # Its cells are kept as text too.
    time_cells: list[str] = field(default_factory=list)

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
            matches = {i for i, name in names if fold(name) == fold(wanted)}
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
    is_bare, separator = dialect.bare_row(width).fullmatch, dialect.separator.strip(" ") or None
    for number, text in lines:
        if is_bare(text):  # Most lines, at a fifth of the cost.
            values.extend(map(float, text.replace(dialect.mark, ".").split(separator)))
            numbers.append(number)
            if table.time_column is not None:
                table.time_cells.append(text.split(separator)[table.time_column].strip())
            continue
        cells = dialect.cells(text)
        if not any(cells):
            table.empty_rows.append(number)
            cells = [""] * width
        if any(cells[width:]):
            raise NeuroEKFError(
                f"line {number} has {len(cells)} cells, and the others {width}. Mend it."
            )
        if [cell.casefold() for cell in cells] in [
            [c.casefold() for c in h] for h in table.headers[-1:]
        ]:
            continue  # Joined files repeat their header.
        if _SUMMARY.match(cells[0]):
            raise NeuroEKFError(
                f"line {number}, {cells[0][:40]!r}, is a summary, not data. Remove it."
            )
        if len(cells) < width:
            short.setdefault(len(cells), number)
        for column, cell in enumerate((cells + [""] * width)[:width]):
            value = dialect.number(cell)
            if value is None:
                table.text.setdefault(column, (number, cell))
            values.append(math.nan if value is None else value)
        numbers.append(number)
        if table.time_column is not None:
            table.time_cells.append("".join(cells[table.time_column :][:1]))
    table.values, table.lines = np.array(values).reshape(-1, width), np.array(numbers)
    for count, number in short.items():
        if not np.isnan(table.values[:, count:]).all():
            raise NeuroEKFError(
                f"line {number} has {count} cells, and the others {width}. "
                "Mend it, or write NaN for what is missing."
            )


def _likely_time(table: Table, first_row: list[str]) -> int | None:
    for column, cell in enumerate(first_row[: table.values.shape[1]]):
        if times.is_stamp(cell) or times.is_name(table.name(column)):
            return column
    return None


def parse(content: bytes, mark: str | None = None, time: str | None = None) -> Table:
    """`mark` is the decimal mark, if the user named it. `time` is a column; "" looks for one."""
    every = text_dialect.split_lines(text_dialect.decode(content))
    lines = [line for line in every if line[1].strip(" ") and not _COMMENT.match(line[1])]
    dialect = text_dialect.detect(lines, mark)
    width, numeric = _layout(lines, dialect)
    if width * len(lines) > _MOST_CELLS:
        raise NeuroEKFError(f"it has over {_MOST_CELLS:,} cells. Cut it into shorter series.")
    first = _first_row(lines, dialect, numeric)
    above = (dialect.cells(text.lstrip("#%/ ")) for _, text in every[: lines[first][0] - 1][-50:])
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
        first_row = dialect.cells(rows[0][1])
        table.time_column = table.find(time) if time else _likely_time(table, first_row)
    _rows(rows, dialect, width, table)
    table.blank_lines = [n for n, text in every[rows[0][0] : rows[-1][0]] if not text.strip(" ")]
    if len(rows) == 1 and width > 1 and not headers and not time:  # One long row is a series.
        last = table.numeric_columns[-1] if table.numeric_columns else 0
        table.values = table.values[:, : last + 1].T
        table.lines = np.repeat(table.lines, last + 1)
        table.text = dict(enumerate(list(table.text.values())[:1]))
    return table

"""How a table of numbers is written: its encoding, separator and decimal mark.

Every dialect is tried. Where several fit and disagree the user is asked, not guessed for.
"""

from __future__ import annotations

import codecs
import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from neuroekf_cli.errors import NeuroEKFError

Line = tuple[int, str]  # Its number, and its text.

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "?"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE_AND_DASHES = {
    0x2212: "-",
    0x2013: "-",
    0xFEFF: None,
    0x200B: None,
    0x200E: None,
    26: None,
}
_GROUPING_SPACE = re.compile(r"(?<=\d)[\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_WORD = re.compile(r"[^\W\d_eEdD]|[eEdD](?![+-]?\d)")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}'’ ]\d{{3}})+)(?:{fraction})?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group, fraction in ((".", ",", r"\.\d*"), (",", ".", r",\d+"))
}
_PLAIN = {mark: str.maketrans(f"{mark}dD", ".ee", f"{group}'’ ") for mark, group in (".,", ",.")}
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 20000


def decode(content: bytes) -> str:
    encoding = next((e for bom, e in _BYTE_ORDER_MARKS.items() if content.startswith(bom)), "utf-8")
    start = content[:200]
    if encoding == "utf-8" and 3 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    if "\0" in text.rstrip("\0"):
        raise NeuroEKFError("it is not a text file. Save it as plain text or CSV.")
    return text.rstrip("\0").lstrip("\ufeff")


def split_lines(text: str) -> list[Line]:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", _GROUPING_SPACE.sub("'", text))
    return list(enumerate(re.split(r"\r{0,2}\n|\r", text.translate(_INVISIBLE_AND_DASHES)), 1))


def is_value(number: float | None) -> bool:
    return number is not None and not math.isnan(number)


class Dialect(NamedTuple):
    separator: str
    mark: str

    def cells(self, line: str) -> list[str]:
        blanks = self.separator == " "
        if '"' not in line:
            return line.split() if blanks else [cell.strip() for cell in line.split(self.separator)]
        try:
            rows = csv.reader([line.strip(" ")], delimiter=self.separator, skipinitialspace=True)
            return [cell.strip() for cell in next(rows)]
        except csv.Error:
            return [line]

    def number(self, cell: str) -> float | None:
        """NaN for a missing value, and None for text."""
        cell = cell.removeprefix("'")  # A spreadsheet's mark for "as typed".
        if _NUMBER[self.mark].fullmatch(cell):
            value = float(cell.translate(_PLAIN[self.mark]))
            return value if abs(value) < 1e100 else None
        return math.nan if cell.lower() in _MISSING else None

    def plain(self, cell: str) -> str:
        """A number's own digits, as Python writes numbers."""
        return cell.removeprefix("'").translate(_PLAIN[self.mark])

    def bare_row(self, width: int) -> re.Pattern[str]:
        """Matches a line of numbers that `float` can read, but for the decimal mark."""
        number = rf"[+-]?\d{{1,30}}(?:[{self.mark}]\d+)?(?:[eE][+-]?[0-5]?\d)?"
        gap = " +" if self.separator == " " else f" *{re.escape(self.separator)} *"
        quoted = "(?!)" * (self.separator == self.mark)
        return re.compile(rf"{quoted} *{number}(?:{gap}{number}){{{width - 1}}} *", re.ASCII)

    def values(self, line: str) -> list[float | None]:
        return list(filter(is_value, map(self.number, self.cells(line))))


def _fit(lines: Sequence[str], dialect: Dialect) -> tuple[int, int]:
    """How many digits the dialect finds inside numbers in rows of one width, and that width."""
    digits: Counter[int] = Counter()
    for cells in map(dialect.cells, lines):
        numbers = "".join(cell for cell in cells if is_value(dialect.number(cell)))
        digits[len(cells)] += sum(map(str.isdigit, numbers))
    width, count = digits.most_common(1)[0]
    return count, width


def data_sample(lines: Sequence[Line]) -> list[Line]:
    """Lines spread over the table that are surely no title or header."""
    step = max(1, len(lines) // _SAMPLE_LINES)
    numeric = [line for line in lines[::step] if re.search(r"\d", line[1])]
    bare = [line for line in numeric if not _WORD.search(line[1])]
    return bare if 3 * len(bare) >= len(numeric) else numeric[len(numeric) // 2 :]


def detect(lines: Sequence[Line], mark: str | None) -> Dialect:
    """`lines` has no blank line or comment. `mark` is the decimal mark, if the user named it."""
    sample = data_sample(lines)
    texts = [text[:_SAMPLE_CHARACTERS] for _, text in sample]
    body = "\n".join(texts)
    separators = ["\t", *(separator for separator in ";|, " if separator in body)]
    every = [Dialect(s, m) for s in separators for m in mark or ".," if s != m or '"' in body]
    fits = {dialect: _fit(texts, dialect) for dialect in every} if texts else {}
    best = max((count for count, _ in fits.values()), default=0)
    if not best:
        raise NeuroEKFError("it holds no numbers. Give one number to a line, or a CSV table.")
    left = [dialect for dialect in every if fits[dialect][0] >= 0.7 * best]

    def prefer(wanted: Callable[[Dialect], object]) -> None:
        left[:] = filter(wanted, left) if any(map(wanted, left)) else left

    if re.search(r"\d,0\d", body) and "." not in body:  # No one writes the integer 5 as 05.
        prefer(lambda d: d.separator != "," or '"' in body)
    titles = [text for _, text in lines[:50] if not any(dialect.values(text) for dialect in left)]
    if header := next((text for text in reversed(titles) if _WORD.search(text)), None):
        prefer(lambda d: len(d.cells(header)) == fits[d][1])
    most = max(fits[dialect][0] for dialect in left)
    prefer(lambda d: fits[d][0] == most)
    if not re.search(r"\d,\d", body):
        prefer(lambda d: d.mark == ".")
    first = max(left, key=lambda d: fits[d][1])  # So "1 234" is two columns.
    for other in (dialect for dialect in left if dialect.mark != first.mark):
        for (number, _), text in zip(sample, texts, strict=True):
            if first.values(text) != other.values(text):
                raise NeuroEKFError(
                    f"line {number}, {text.strip()[:40]!r}, is ambiguous: the comma may or may not "
                    "be a decimal mark. Add --decimal comma or --decimal point."
                )
    return first

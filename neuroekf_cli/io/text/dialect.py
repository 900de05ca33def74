"""How a table of numbers is written: its encoding, separator and decimal mark.

Every dialect is tried. Where several fit and disagree the user is asked, not guessed for.
"""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from neuroekf_cli.errors import NeuroEKFError

Line = tuple[int, str]  # Its number, and its text.

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "?"}
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "utf_16_le", "utf_16_be"]  # Likeliest first.
_INVISIBLE_AND_DASHES = str.maketrans("\u2212\u2013", "--", "\ufeff\u200b\u200e\x1a")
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
_PLAIN_SEPARATORS = {"\t": r"\S *\t\s*\S", ";": ";", "|": r"\|", ",": r"(?<!\d),|,(?!\d)"}
_NAMES_BETWEEN_COMMAS = re.compile(r"[^\W\d][^\s,]*(,[^\W\d][^,]*)+")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 20000


def decode(content: bytes) -> str:
    """The library ranks encodings by how like prose they read, which says little of a table."""
    from charset_normalizer import from_bytes

    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=1.5)
    match = min(matches, key=lambda match: _ENCODINGS.index(match.encoding), default=None)
    if match is None or "\0" in (text := str(match).rstrip("\0")):
        raise NeuroEKFError("it is not a text file in a known encoding. Save it as UTF-8.")
    return text.lstrip("\ufeff")


def tidy(text: str) -> str:
    """With plain digits, signs and line ends."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", _GROUPING_SPACE.sub("'", text))
    return re.sub(r"\r{1,2}\n|\r", "\n", text.translate(_INVISIBLE_AND_DASHES))


def is_value(number: float | None) -> bool:
    return number is not None and not math.isnan(number)


class Dialect(NamedTuple):
    separator: str
    mark: str

    def rows(self, lines: Iterable[str]) -> Iterator[list[str]]:
        if self.separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True)

    def cells(self, line: str) -> list[str]:
        try:
            return [cell.strip() for cell in next(self.rows([line]))]
        except csv.Error:  # One long row, with another separator.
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


def _separates(dialect: Dialect, first: str, texts: Sequence[str]) -> bool:
    """Whether most lines have this separator, where it can be nothing else, and a number."""
    pattern = _PLAIN_SEPARATORS.get(dialect.separator)
    if dialect.separator == "," and _NAMES_BETWEEN_COMMAS.fullmatch(first):
        pattern = ","
    found = (pattern and re.search(pattern, text) and dialect.values(text) for text in texts)
    return 2 * sum(map(bool, found)) > len(texts)


def detect(lines: Sequence[Line], mark: str | None, tabbed: bool = False) -> Dialect:
    """`lines` has no blank line or comment. `mark` is the decimal mark, if the user named it.

    `tabbed`: the separator is known to be a tab.
    """
    sample = data_sample(lines)
    texts = [text[:_SAMPLE_CHARACTERS] for _, text in sample]
    body = "\n".join(texts)
    separators = ["\t", *(separator for separator in ";|, " if separator in body)]
    separators = separators[:1] if tabbed else separators
    every = [Dialect(s, m) for s in separators for m in mark or ".," if s != m or '"' in body]
    # Beside another separator, "Run 1001" is one cell.
    if any(_separates(dialect, lines[0][1], texts) for dialect in every if texts):
        every = [dialect for dialect in every if dialect.separator != " "]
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
    if "\t" in body and re.search(r"\S \S", body):  # Between tabs, cells may hold blanks.
        prefer(lambda d: d.separator == "\t")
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

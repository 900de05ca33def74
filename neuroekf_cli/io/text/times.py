"""A column of times: seconds, or ISO 8601 stamps."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.text.dialect import Dialect, is_value

_ZONE = r"(?P<zone> ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?"
_STAMP = re.compile(
    rf"(?:(?P<date>\d{{4}}-\d\d-\d\d|\d{{8}}(?=T)|\d{{4}}-\d\d$)(?:[T ]|$))?"
    rf"(?:(?P<clock>\d\d?:\d\d:\d\d|(?(date)(?:\d\d?:\d\d|\d{{4}}|\d{{6}})|(?!)))"
    rf"(?P<fraction>[.,]\d{{1,30}})?{_ZONE})?",
    re.ASCII | re.IGNORECASE,
)
_NAME = re.compile(r"(t|ts|time|timestamp|datetime|seconds|secs?|epoch)([ _(\[/].*)?", re.I)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Times(NamedTuple):
    seconds: np.ndarray  # Since the first row.
    labels: list[str]  # As the file has them, but with a decimal point.
    lines: np.ndarray


def is_stamp(cell: str) -> bool:
    return bool(cell and _STAMP.fullmatch(cell))


def is_name(header: str) -> bool:
    return bool(_NAME.fullmatch(header))


def _stamp(cell: str) -> tuple[Decimal, str]:
    """Its seconds, and what kind of stamp it is."""
    parts = _STAMP.fullmatch(cell)
    if not cell or not parts:
        raise ValueError(cell)
    date, clock = parts["date"] or "1970-01-01", parts["clock"] or "00:00"
    clock = "0" * (clock[1] == ":") + clock
    if parts["fraction"] and len(clock.replace(":", "")) < 6:  # That would be of a minute.
        raise ValueError(cell)
    zone = (parts["zone"] or "Z").strip().upper().replace("UTC", "Z")
    whole = datetime.fromisoformat(f"{date}{'-01' * (len(date) == 7)}T{clock}{zone}") - _EPOCH
    seconds = int(whole.total_seconds()) + Decimal((parts["fraction"] or "0").replace(",", "."))
    kind = "a date" if parts["date"] else "a time of day"
    return seconds, f"{kind} {'with' if parts['zone'] else 'without'} a time zone"


def parse(cells: Sequence[str], lines: np.ndarray, dialect: Dialect) -> Times:
    """In decimal arithmetic, since a double holds the seconds since 1970 only to 0.2 µs."""
    seconds, labels = np.empty(len(cells)), []
    for row, cell in enumerate(cells):
        if is_value(dialect.number(cell)):
            label = dialect.plain(cell)
            value, kind = Decimal(label if float(label) else 0), "a number"
        else:
            try:
                (value, kind), label = _stamp(cell), cell.replace(",", ".")
            except ValueError:
                cause = f"{cell[:40]!r} is not a time" if cell else "the time is missing"
                raise NeuroEKFError(
                    f"line {lines[row]}: {cause}. "
                    "Write seconds, or ISO 8601 like 2024-05-01T10:00:00.25Z."
                ) from None
        if not row:
            origin, first_kind = value, kind
        if kind != first_kind:
            raise NeuroEKFError(
                f"line {lines[row]}: the time {cell[:40]!r} is {kind}, and the first is "
                f"{first_kind}. Write them alike."
            )
        seconds[row] = value - origin
        labels.append(label)
    return Times(seconds, labels, lines)

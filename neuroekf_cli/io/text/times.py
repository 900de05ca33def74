"""A column of times as seconds. What could mean two things is asked about, not guessed."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from itertools import pairwise

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, SettingError, flag

Place = Callable[[int], str]  # Names a row in messages.

_UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": 3600, "days": 86400}
_ORDERS = {"day-first": "%d %m", "month-first": "%m %d", "year-first": "%y %m"}
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 17: "%Y%m%d%H%M%S%f"}
_NAME = re.compile(
    r"(t|ts|time|timestamp|date|datetime|seconds|secs?|millis|micros|epoch|utc)([ _(\[/].*)?", re.I
)
_UNIT = re.compile(
    r"\b(?:(?P<s>s|secs?|seconds?)|(?P<ms>ms|msecs?|millis\w*)|(?P<us>[uμ](s|secs?)|micros\w*)"
    r"|(?P<ns>ns|nsecs?|nanos\w*)|(?P<min>mins?|minutes?)|(?P<h>h|hrs?|hours?)|(?P<days>d|days?))"
    r"\W*$",
    re.I,
)
_SOME_UNIT = re.compile(r"[(\[/] *([^\W\d]+)\W*$")
# dateutil alone would take "1.5 m" or "sat" for a time.
_STAMP = re.compile(
    r"\d:\d\d|\d([-/.])\d\d?\1\d|^\d{4}-\d\d$|^\d{8}T\d|[a-z]{3}[ .,-]+(\d+\W+)?\d\d", re.I
)
_SWAPPABLE = re.compile(r"(?<![\d:./-])(\d\d?)[-/.](\d\d?)(?!\d)")
_DATE_WITHOUT_DASHES = re.compile(r"(\d{4}):(\d\d):(\d\d)\b|(\d\d)(\d\d)(\d\d)(?=[ T]\d\d?:)")
_TWO_FIELDS = re.compile(r"(\d\d?):\d\d")
_NO_DATE = datetime(1900, 1, 1)  # As strptime has it.


class _Unreadable(NeuroEKFError):
    row = 0


def is_name(header: str) -> bool:
    return bool(_NAME.fullmatch(header))


def is_stamp(cell: str) -> bool:
    with suppress(ValueError, ArithmeticError):
        return bool(_stamp(cell, "stamps"))
    return False


def _zone(name: str | None, offset: int | None) -> timezone | None:
    """Names like CST mean several offsets, and dateutil would ask this machine's own zone."""
    if offset is None:
        return timezone(timedelta(0), name) if name else None
    return timezone(timedelta(seconds=offset))


def _with_dashes(cell: str) -> str:
    """dateutil takes a camera's 2024:05:13 for a time of day, and guesses the order of 240513."""
    if date := _DATE_WITHOUT_DASHES.match(cell):
        return "-".join(filter(None, date.groups())) + cell[date.end() :]
    return cell


def _stamp(cell: str, form: str) -> datetime:
    from dateutil import parser

    if "%" in form:
        return datetime.strptime(cell, form)
    cell = _with_dashes(cell)
    if not _STAMP.search(cell) or re.search(r"(?<![\d:])\d+:\d\d[.,]\d", cell):  # Or 12:30.5.
        raise ValueError(cell)
    with suppress(ValueError):
        return parser.isoparse(cell)  # Six times as fast.
    fields = _SWAPPABLE.search(cell) if form in _ORDERS else None
    stamp = parser.parse(
        re.sub(r"(UTC|GMT)(?=[+-])", "", cell),  # dateutil turns the sign of UTC+2 round.
        default=_NO_DATE,
        dayfirst=bool(fields) and form == "day-first",
        yearfirst=form == "year-first",
        tzinfos=_zone,
    )
    if fields and stamp.strftime(_ORDERS[form]) != f"{fields[1]:0>2} {fields[2]:0>2}":
        raise ValueError(cell)  # To dateutil the order is only a hint.
    return stamp


def _kind(stamp: datetime) -> str:
    name = stamp.tzname() or "UTC"
    zone = "a time zone" if name.startswith("UTC") else name
    kind = "a time of day" if stamp.date() == _NO_DATE.date() else "a date"
    return f"{kind} {'with' if stamp.tzinfo else 'without'} {zone}"


def _read(cells: Sequence[str], form: str, place: Place) -> np.ndarray:
    """Numbers are subtracted as decimals: a double holds the seconds since 1970 only to 0.2 µs."""
    seconds = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            if form in _UNITS:
                seconds[row] = float(Decimal(cell) - Decimal(cells[0])) * _UNITS[form]
                if not abs(seconds[row]) < 1e100:
                    raise ValueError(cell)
                continue
            stamp = _stamp(cell, form)
            if not row:
                first, kind = stamp, _kind(stamp)
            found = _kind(stamp)
        except (ValueError, ArithmeticError, re.error):
            cause = f"{cell[:40]!r} is not a time" if cell else "the time is missing"
            remedy = f", or say how it is written with {flag('time_format')}" if cell else ""
            error = _Unreadable(f"{place(row)}: {cause}. Mend it{remedy}.")
            error.row = row
            raise error from None
        if found != kind:
            raise NeuroEKFError(
                f"{place(row)}: the time {cell[:40]!r} is {found}, and the first is {kind}. "
                "Write them alike."
            )
        finer = re.search(r"\.\d{6}(\d+)", cell)  # Than a datetime holds.
        seconds[row] = (stamp - first).total_seconds() + (float(f".{finer[1]}e-6") if finer else 0)
    if form not in _UNITS and first.date() == _NO_DATE.date():
        seconds[1:] += 86400 * np.cumsum(np.diff(seconds) < -43200)  # Past midnight.
    return seconds


def _ask(cell: str, place: Place, forms: Sequence[str]) -> NeuroEKFError:
    return NeuroEKFError(
        f"{place(0)}: the time {cell[:40]!r} is ambiguous. "
        f"Add {flag('time_format')} with {' or '.join(map(repr, forms))}."
    )


def form_of_numbers(values: np.ndarray, first: str, title: str, place: Place) -> str:
    """The title's unit, or seconds, unless the digits spell dates or the size is that of 1970."""
    if unit := _UNIT.search(title.replace("_", " ")):
        return str(unit.lastgroup)
    digits = len(first.partition(".")[0])
    if digits in (*_COMPACT, 10):
        year, month, day = (values // 10.0 ** (digits - end) for end in (4, 6, 8))
        valid = (abs(year - 2000) < 100) & (abs(month % 100 - 6.5) < 6) & (abs(day % 100 - 16) < 16)
        if digits in _COMPACT and valid.mean() > 0.5:
            return _COMPACT[digits] + (".%f" if digits == 14 and (values % 1).any() else "")
        if valid.all() and (values % 100 < 24).all():
            raise _ask(first, place, ["s", "%Y%m%d%H"])
    if digits in (5, 6) and title.lower().startswith("date"):
        if 2e4 < values[0] < 8e4:  # A spreadsheet's count of days.
            return "days"
        raise _ask(first, place, ["%y%m%d", "%d%m%y", "%Y%m", "s"])
    whole_seconds_as_days = (abs((values * 86400 + 0.5) % 1 - 0.5) < 0.05).all()
    if 3e4 < values[0] < 6e4 and whole_seconds_as_days and (values != values.round(4)).any():
        raise _ask(first, place, ["s", "days"])
    if digits in (5, 6) and np.all((values % 100 < 60) & (values % 1e4 < 6e3) & (values < 24e4)):
        clock = "%H%M%S.%f" if "." in first else "%H%M%S"
        steps = np.diff(values // 1e4 * 3600 + values % 1e4 // 100 * 60 + values % 100) % 86400
        turns = np.diff(values // 100) != 0
        rare = 0 < turns.sum() < turns.size / 4
        # A count of seconds does not skip from 59 to 00 in what a clock makes an ordinary step.
        if rare and np.median(steps[turns]) < 2.5 * steps[~turns].mean():
            return clock
        if turns.any():
            raise _ask(first, place, ["s", clock])
    since_1970 = (unit for unit in ("ms", "us", "ns") if 6e8 < values[0] * _UNITS[unit] < 4.2e9)
    if counted := next(since_1970, None):
        return counted
    if (other := _SOME_UNIT.search(title)) and not 6e8 < values[0] < 4.2e9:
        raise NeuroEKFError(
            f"the times' unit, {other[1][:20]!r}, is not known. Add {flag('time_format')} with one "
            f"of {', '.join(_UNITS)}. With s, the rates are per {other[1][:20]!r}."
        )
    return "s"


def _form_of_two_fields(cells: Sequence[str], title: str, place: Place) -> str:
    """10:30 is hours and minutes if the title says so, or if it runs past midnight."""
    firsts = [int(found[1]) for cell in cells if (found := _TWO_FIELDS.fullmatch(cell))]
    if re.search(r"\bh+:m", title, re.I) or (23, 0) in pairwise(firsts):
        return "stamps"
    if re.search(r"\b(m+|min):s", title, re.I):
        return "%M:%S"
    raise _ask(cells[0], place, ["%H:%M", "%M:%S"])


def _in_some_order(cells: Sequence[str], place: Place) -> tuple[np.ndarray, str]:
    """Of dates like 01/02/2024, the one reading in which all exist and none runs backwards."""
    readings, errors = {}, []
    short_year = re.search(r"\b\d\d[-/.]\d\d?[-/.]\d\d?\b", _with_dashes(cells[0]))
    for form in list(_ORDERS)[: 3 if short_year else 2]:
        try:
            readings[form] = _read(cells, form, place)
        except _Unreadable as error:
            errors.append(error)
    if not readings:  # The order that got furthest names the faulty row.
        raise max(errors, key=lambda error: error.row)
    forms = [form for form in readings if (np.diff(readings[form]) >= 0).all()] or list(readings)
    if any(not np.array_equal(readings[form], readings[forms[0]]) for form in forms):
        raise _ask(cells[0], place, forms)
    return readings[forms[0]], forms[0]


def parse(
    cells: Sequence[str], form: str | None, title: str, place: Place
) -> tuple[np.ndarray, str]:
    """Seconds from the first row, and the form that was read. Numbers have decimal points."""
    if form and form not in (*_UNITS, *_ORDERS, "stamps") and "%" not in form:
        words = ", ".join([*_UNITS, *_ORDERS, "stamps"])
        raise SettingError(
            f"{flag('time_format')} must be a pattern like %H%M%S, or one of: {words}."
        )
    if not form and re.fullmatch(r"[\d.+-]+([eE][+-]?\d+)?", cells[0]) and not is_stamp(cells[0]):
        _read(cells, "s", place)  # Names a cell that is no number.
        form = form_of_numbers(np.array(cells, float), cells[0], title, place)
    if not form and _TWO_FIELDS.fullmatch(cells[0]):
        form = _form_of_two_fields(cells, title, place)
    if not form and _SWAPPABLE.search(_with_dashes(cells[0])):
        return _in_some_order(cells, place)
    return _read(cells, form or "stamps", place), form or "stamps"

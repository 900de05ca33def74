"""What `kalman` filters: a table's or a recording's columns, and the times of the rows."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io import series
from neuroekf_cli.io.audio.formats import AudioInfo
from neuroekf_cli.io.series import Selection
from neuroekf_cli.io.text import times
from neuroekf_cli.io.text.table import Table
from neuroekf_cli.textbook.kalman import timing


class TimeColumn(NamedTuple):
    """What the user said about the times."""

    column: str | None
    form: str | None
    ignored: bool


class Measurements(NamedTuple):
    samples: np.ndarray  # (rows, columns), NaN where a value is missing.
    names: list[str]
    info: AudioInfo | None = None
    steps: np.ndarray | None = None
    labels: list[str] | None = None  # The times as the file has them, but with a decimal point.
    time_column: str | None = None
    time_format: str | None = None


def _is_the_time(found: Table, source: Selection, clock: TimeColumn) -> bool:
    """Of the column that looks like it. `time_to_reply` goes up and down, and T may be warmth."""
    column, name = found.time_columns[0], found.name(found.time_columns[0])
    if column in map(found.find, source.columns) or found.numeric_columns == [column]:
        return False
    values = found.values[:, column]
    steps = np.diff(values[~np.isnan(values)])
    if min((steps < 0).sum(), (steps > 0).sum()) > max(1, 0.1 * len(steps)):
        return False
    if name == "T" and len(steps) and not (clock.form or clock.ignored):
        if source.columns:
            return False
        raise NeuroEKFError(
            "column T may be the time or a measurement. Add --time T, or name the "
            "measurements with --column."
        )
    return True


def _timed(found: Table, chosen: list[int], form: str | None, continuous: bool) -> Measurements:
    filled = ~np.isin(found.lines, found.empty_rows)  # A row without a time is no step.
    lines, column = found.lines[filled], found.time_columns[0]

    def place(row: int) -> str:
        return f"line {lines[row]}"

    title = " ".join(header[column] for header in found.headers)
    seconds, form = times.parse(found.time_cells, form, title, place)
    return Measurements(
        found.values[:, chosen][filled],
        [found.name(i) for i in chosen],
        None,
        timing.steps_between(seconds, continuous, place),
        found.time_cells,
        found.name(column),
        form,
    )


def _warn_if_uneven(found: Table, source: Selection) -> None:
    with suppress(NeuroEKFError):
        if timing.first_uneven(times.parse(found.time_cells, None, "", str)[0]) is not None:
            warn(
                f"{source.name}: column {found.name(found.time_columns[0])} is uneven, and the "
                "discrete model takes one step for each row. To use --time, make it continuous."
            )


def _from_table(
    found: Table, source: Selection, count: int | None, clock: TimeColumn, continuous: bool
) -> Measurements:
    has_time = bool(clock.column or (found.time_columns and _is_the_time(found, source, clock)))
    chosen = series.select(found, source, count, found.time_columns if has_time else ())
    if clock.column or (has_time and clock.form):
        return _timed(found, chosen, clock.form, continuous)
    if clock.form:
        raise NeuroEKFError("no column looks like the time. Name it with --time.")
    if has_time and continuous and not clock.ignored:
        try:
            return _timed(found, chosen, None, continuous)
        except NeuroEKFError as error:
            raise NeuroEKFError(f"{error} With --no-time, each row is one step.") from None
    if has_time and not clock.ignored:
        _warn_if_uneven(found, source)
    series.warn_of_gaps(found, source)
    return Measurements(found.values[:, chosen], [found.name(i) for i in chosen])


def read(
    source: Selection, count: int | None, clock: TimeColumn, continuous: bool, most_rows: int
) -> Measurements:
    """A `continuous` model uses a column that looks like the time without being told."""
    with about(source.name):
        if source.is_text:
            found = series.parse(source, count, clock.column or "", most_rows)
            return _from_table(found, source, count, clock, continuous)
        if clock.column or clock.form:
            raise NeuroEKFError("audio has no column of times. Leave out --time and --time-format.")
    samples, info = series.read_signal(source)
    steps = np.array([1 / info.rate]) if info and continuous and not clock.ignored else None
    return Measurements(samples, [str(i + 1) for i in range(samples.shape[1])], info, steps)

"""Signals from text tables or from audio, and tables out as CSV."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import compress, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io import atomic, pipes
from neuroekf_cli.io.audio.formats import PIPE, AudioInfo, extension
from neuroekf_cli.io.audio.reader import read_audio
from neuroekf_cli.io.small_file import read_whole
from neuroekf_cli.io.text import table, times

TEXT_EXTENSIONS = ("txt", "csv", "tsv", "dat")
_MARKS = {"point": ".", "comma": ",", None: None}
Parsed = dict[Path, table.Table]  # Spares a second reading of a file for another of its columns.


class Source(NamedTuple):
    """A file, and which of its columns or channels are meant."""

    path: Path
    columns: tuple[str, ...] = ()
    decimal: str | None = None

    @classmethod
    def named(cls, name: str, columns: Sequence[str] = (), decimal: str | None = None) -> Source:
        """`data.csv:volts` names a column, unless a file has that very name."""
        file, colon, column = name.rpartition(":")
        if colon and not Path(name).exists() and Path(file).is_file():
            return cls(Path(file), tuple(column.split(",")), decimal)
        return cls(Path(name), tuple(columns), decimal)

    @property
    def is_text(self) -> bool:
        return extension(self.path) in TEXT_EXTENSIONS


class Signal(NamedTuple):
    samples: np.ndarray  # (frames, columns)
    info: AudioInfo | None  # None for a number series.


class Measurements(NamedTuple):
    samples: np.ndarray  # (rows, columns), NaN where a value is missing.
    info: AudioInfo | None
    names: list[str]
    times: times.Times | None = None  # Of the column that was named, or else that looks like it.
    time_name: str | None = None


def read_text_file(path: Path) -> bytes:
    return read_whole(path, limits.MAX_TEXT_BYTES, "text", "Split it.")


def _select(
    found: table.Table, source: Source, count: int | None, apart: int | None = None
) -> list[int]:
    chosen = [found.find(name) for name in source.columns]
    chosen = chosen or [column for column in found.numeric_columns if column != apart]
    if not chosen:
        raise NeuroEKFError("it has no column of numbers beside the time. Add the measurements.")
    if count is not None and len(chosen) != count:
        names = ", ".join(found.name(column) for column in chosen[:12])
        raise NeuroEKFError(
            f"{len(chosen)} columns ({names}) were found where {count} can be used. "
            f"Choose with --column, or as {source.path.name}:NAME."
        )
    for column in chosen:
        if column in found.text:
            line, cell = found.text[column]
            raise NeuroEKFError(f"line {line}: {cell[:40]!r} is not a number. Mend or remove it.")
    return chosen


def _parse(
    source: Source, count: int | None, time: str | None = None, parsed: Parsed | None = None
) -> table.Table:
    parsed = {} if parsed is None else parsed
    if source.path not in parsed:
        parsed[source.path] = table.parse(read_text_file(source.path), _MARKS[source.decimal], time)
    found = parsed[source.path]
    if found.values.shape == (count, 1) and len(set(found.lines)) == 1:  # One row after all.
        found.values, found.lines = found.values.T, found.lines[:1]
    return found


def _warn_of_gaps(found: table.Table, source: Source) -> None:
    if found.empty_rows:
        warn(f"{source.path}: empty rows, as line {found.empty_rows[0]}, count as missing.")
    if found.blank_lines and found.values.shape[1] == 1:
        warn(
            f"{source.path}: blank lines, as line {found.blank_lines[0]}, were skipped. "
            "Write NaN for a missing measurement."
        )


def _measurements(source: Source, count: int | None, time: str | None) -> Measurements:
    found = _parse(source, count, time or "")
    chosen = _select(found, source, count, found.time_column if time else None)
    values, names = found.values[:, chosen], [found.name(column) for column in chosen]
    filled, clock = ~np.isin(found.lines, found.empty_rows), None
    if time:
        values = values[filled]  # A row without a time is no step.
    else:
        _warn_of_gaps(found, source)
    if found.time_column is None or len(found.time_cells) != len(filled):
        return Measurements(values, None, names)
    with suppress(*(() if time else (NeuroEKFError,))):
        cells = list(compress(found.time_cells, filled))
        clock = times.parse(cells, found.lines[filled], found.dialect)
    return Measurements(values, None, names, clock, found.name(found.time_column))


def _table_values(
    source: Source, count: int | None, gaps: bool, parsed: Parsed | None
) -> np.ndarray:
    found = _parse(source, count, None, parsed)
    values = found.values[:, _select(found, source, count)]
    if gaps:
        _warn_of_gaps(found, source)
        return values
    kept = ~np.isin(found.lines, found.empty_rows)
    if (missing := np.isnan(values).any(1) & kept).any():
        raise NeuroEKFError(
            f"line {found.lines[missing.argmax()]}: a value is missing. "
            "Fill it in (neuroekf kalman bridges gaps), or remove the row."
        )
    return values[kept]


def read_table(
    source: Source, count: int | None, gaps: bool = False, parsed: Parsed | None = None
) -> np.ndarray:
    with about(source.path):
        return _table_values(source, count, gaps, parsed)


def pick_channels(source: Source, channels: int) -> list[int]:
    if not all(name.isdecimal() and 1 <= int(name) <= channels for name in source.columns):
        raise NeuroEKFError(
            f"{source.path}: it has {channels} channels. Choose from 1 to {channels}."
        )
    return [int(name) - 1 for name in source.columns] or list(range(channels))


def read_signal(
    source: Source, count: int | None = 1, gaps: bool = False, parsed: Parsed | None = None
) -> Signal:
    """A table must yield `count` columns. With `gaps`, missing values come back as NaN."""
    if source.is_text:
        return Signal(read_table(source, count, gaps, parsed), None)
    samples, info = read_audio(source.path)
    return Signal(samples[:, pick_channels(source, info.channels)], info)


def read_measurements(source: Source, count: int | None, time: str | None) -> Measurements:
    """A log that may have gaps, and its times from the column `time`."""
    if source.is_text:
        with about(source.path):
            return _measurements(source, count, time)
    if time:
        raise NeuroEKFError(f"{source.path}: audio has no column of times. Leave out --time.")
    samples, info = read_signal(source)
    return Measurements(samples, info, [str(i + 1) for i in range(samples.shape[1])])


@contextmanager
def create_table(
    path: Path, names: Sequence[str] | None, labels: Sequence[str] | None = None
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that writes rows: commas, decimal points, and every digit of a double.

    `labels` are a first column, and must need no quotes.
    """
    starts = (f"{label}," for label in labels) if labels else repeat("")
    with ExitStack() as stack:
        file = sys.stdout
        if path != PIPE:
            partial = stack.enter_context(atomic.writing(path))
            file = stack.enter_context(partial.open("w", encoding="ascii", newline=""))
        else:
            pipes.standard_output()  # Refuses a closed one.
        if names:
            file.write(",".join(names) + "\n")

        def write(rows: np.ndarray) -> None:
            for at in range(0, len(rows), 10000):
                file.writelines(
                    next(starts) + ",".join(map(repr, row)) + "\n"
                    for row in rows[at : at + 10000].tolist()
                )

        yield write

"""Signals from text tables or from audio, and tables out as CSV."""

from __future__ import annotations

import csv
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io import atomic, pipes
from neuroekf_cli.io.audio.formats import EXTENSIONS, PIPE, STAND_INS, AudioInfo, extension
from neuroekf_cli.io.audio.reader import read_audio
from neuroekf_cli.io.small_file import read_whole
from neuroekf_cli.io.text import dialect, table, workbook

TEXT_EXTENSIONS = ("txt", "csv", "tsv", "dat")
_OPENING_BYTES = 4096
_MARKS = {"point": ".", "comma": ",", None: None}
Parsed = dict[Path, table.Table]  # Spares a second reading of a file for another of its columns.


class Selection(NamedTuple):
    """A file, and which of its columns or channels are meant."""

    path: Path
    columns: tuple[str, ...] = ()
    decimal: str | None = None

    @classmethod
    def named(cls, name: str, columns: Sequence[str] = (), decimal: str | None = None) -> Selection:
        """`data.csv:volts` names a column, unless a file has that very name."""
        file, colon, column = name.rpartition(":")
        if colon and not Path(name).exists() and (Path(file).is_file() or file == "-"):
            return cls(Path(file), tuple(column.split(",")), decimal)
        return cls(Path(name), tuple(columns), decimal)

    @property
    def name(self) -> str:
        return "standard input" if self.path == PIPE else str(self.path)

    @property
    def is_text(self) -> bool:
        """Whether it is a table. Where the name does not say, its first bytes do."""
        if self.path == PIPE:
            return _piped_table(pipes.standard_input()) is not None
        if (kind := extension(self.path)) in (*TEXT_EXTENSIONS, *workbook.EXTENSIONS):
            return True
        if kind in (*EXTENSIONS, *STAND_INS):  # A NIST SPHERE file opens with text.
            return False
        if not self.path.is_file():  # A named pipe can be read only once.
            return False
        with self.path.open("rb") as file:
            return _opens_a_table(file.read(_OPENING_BYTES))


class Signal(NamedTuple):
    samples: np.ndarray  # (frames, columns)
    info: AudioInfo | None  # None for a number series.


def _opens_a_table(opening: bytes) -> bool:
    from charset_normalizer import is_binary

    encodings = ["utf_8", "utf_16", "latin_1"]  # The last, as the cut may split a character.
    text = opening and not is_binary(opening, cp_isolation=encodings, threshold=1.0)
    return text or opening.startswith(workbook.SIGNATURES)


@lru_cache(1)  # Several of its columns may be asked for.
def _piped_table(stream: Any) -> bytes | None:
    """None leaves the stream as it was, for the audio reader."""
    if not _opens_a_table(stream.peek(_OPENING_BYTES)[:_OPENING_BYTES]):
        return None
    if len(content := stream.read(limits.MAX_TEXT_BYTES + 1)) > limits.MAX_TEXT_BYTES:
        raise NeuroEKFError(
            f"standard input: a table may have at most {limits.MAX_TEXT_BYTES >> 20} MiB. Split it."
        )
    return content


def read_text_file(path: Path) -> bytes:
    return read_whole(path, limits.MAX_TEXT_BYTES, "text", "Split it.")


def select(
    found: table.Table, source: Selection, count: int | None, apart: Sequence[int] = ()
) -> list[int]:
    """The columns that were named, or else all that hold numbers, but for those `apart`."""
    chosen = [found.find(name) for name in source.columns]
    chosen = chosen or [column for column in found.numeric_columns if column not in apart]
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


def parse(
    source: Selection, count: int | None, time: str | None = None, most_rows: float = math.inf
) -> table.Table:
    piped = source.path == PIPE and _piped_table(pipes.standard_input())
    content, mark = piped or read_text_file(source.path), _MARKS[source.decimal]
    if content.startswith(workbook.SIGNATURES):
        text, tabbed = workbook.as_text(content, source.name, mark or "."), True
    else:
        text = dialect.decode(content)
        tabbed = extension(source.path) == "tsv" and "\t" in text
    found = table.parse(text, mark, time, most_rows, tabbed)
    if found.values.shape == (count, 1) and len(set(found.lines)) == 1:  # One row after all.
        found.values, found.lines = found.values.T, found.lines[:1]
    return found


def warn_of_gaps(found: table.Table, source: Selection) -> None:
    if found.empty_rows:
        warn(f"{source.name}: empty rows, as line {found.empty_rows[0]}, count as missing.")
    if found.blank_lines and found.values.shape[1] == 1:
        warn(
            f"{source.name}: blank lines, as line {found.blank_lines[0]}, were skipped. "
            "Write NaN for a missing measurement."
        )


def read_table(
    source: Selection, count: int | None, gaps: bool = False, parsed: Parsed | None = None
) -> np.ndarray:
    """It must yield `count` columns. With `gaps`, missing values come back as NaN."""
    parsed = {} if parsed is None else parsed
    with about(source.name):
        found = parsed[source.path] = parsed.get(source.path) or parse(source, count)
        values = found.values[:, select(found, source, count)]
        if gaps:
            warn_of_gaps(found, source)
            return values
        kept = ~np.isin(found.lines, found.empty_rows)
        if (missing := np.isnan(values).any(1) & kept).any():
            raise NeuroEKFError(
                f"line {found.lines[missing.argmax()]}: a value is missing. "
                "Fill it in (neuroekf kalman bridges gaps), or remove the row."
            )
    return values[kept]


def pick_channels(source: Selection, channels: int) -> list[int]:
    if not all(name.isdecimal() and 1 <= int(name) <= channels for name in source.columns):
        raise NeuroEKFError(
            f"{source.name}: it has {channels} channels. Choose from 1 to {channels}."
        )
    return [int(name) - 1 for name in source.columns] or list(range(channels))


def read_signal(source: Selection, count: int | None = 1, parsed: Parsed | None = None) -> Signal:
    """A table must yield `count` columns."""
    if source.is_text:
        return Signal(read_table(source, count, parsed=parsed), None)
    samples, info = read_audio(source.path)
    return Signal(samples[:, pick_channels(source, info.channels)], info)


@contextmanager
def create_table(
    path: Path, names: Sequence[str] | None, labels: Sequence[str] | None = None
) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that writes rows: commas, decimal points, and every digit of a double.

    `labels` are a first column.
    """
    starts = iter(labels or ())
    with ExitStack() as stack:
        file = sys.stdout
        if path != PIPE:
            partial = stack.enter_context(atomic.writing(path))
            file = stack.enter_context(partial.open("w", encoding="utf-8", newline=""))
        else:
            pipes.standard_output()  # Refuses a closed one.
        writer = csv.writer(file, lineterminator="\n")
        if names:
            writer.writerow(names)

        def write(rows: np.ndarray) -> None:
            for at in range(0, len(rows), 10000):
                block = rows[at : at + 10000].tolist()
                writer.writerows([[next(starts), *row] for row in block] if labels else block)

        yield write

"""What the commands that take either audio or number series share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.resample import resample, resample_blocks
from neuroekf_cli.errors import NeuroEKFError, about
from neuroekf_cli.io import atomic, series
from neuroekf_cli.io.audio.formats import EXTENSIONS, AudioInfo, choose_encoding, extension
from neuroekf_cli.io.audio.reader import open_audio
from neuroekf_cli.io.audio.writer import Sink, create_audio
from neuroekf_cli.io.series import Selection
from neuroekf_cli.io.text import workbook


class Streamed(NamedTuple):
    blocks: Iterator[np.ndarray]
    channels: int
    info: AudioInfo | None  # None for a number series.

    @property
    def rate(self) -> int | None:
        return self.info.rate if self.info else None


def check_outputs(
    outputs: Sequence[Path | None], inputs: Sequence[Path | None], overwrite: bool
) -> None:
    """Before any work. It also clears what a killed run left of them."""
    atomic.check_outputs(outputs, inputs, overwrite)
    for path in filter(None, outputs):
        if extension(path) in workbook.EXTENSIONS:
            raise NeuroEKFError(
                f"{path}: workbooks cannot be written. Name a .csv, which a spreadsheet opens."
            )
    atomic.remove_leftovers(filter(None, outputs))


@contextmanager
def stream(
    source: Selection, rate: int | None = None, columns: int | None = 1
) -> Iterator[Streamed]:
    """Audio comes at `rate`, if one is given. A table must yield `columns` columns."""
    if source.is_text:
        samples = series.read_signal(source, columns).samples
        yield Streamed(iter([samples]), samples.shape[1], None)
        return
    with open_audio(source.path) as reader:
        info, chosen = reader.info, series.pick_channels(source, reader.info.channels)
        blocks = (block[:, chosen] for block in reader.blocks())
        yield Streamed(
            resample_blocks(blocks, len(chosen), info.rate, rate or info.rate), len(chosen), info
        )


def read_companion(source: Selection, info: AudioInfo | None) -> np.ndarray:
    """A second signal, at the rate of the first."""
    samples, own = series.read_signal(source)
    return resample(samples, own.rate, info.rate) if own and info else samples


def _names(path: Path, name: str, columns: int) -> list[str] | None:
    if extension(path) != "csv":
        return None
    return [name] if columns == 1 else [f"{name}{i + 1}" for i in range(columns)]


@contextmanager
def create(path: Path, info: AudioInfo | None, channels: int, name: str) -> Iterator[Sink]:
    """Audio like the input, or a series if `path` names one. A .csv is headed by `name`."""
    kind = extension(path)
    if kind in series.TEXT_EXTENSIONS or (info is None and kind not in EXTENSIONS):
        with series.create_table(path, _names(path, name, channels)) as write:
            yield write
        return
    if info is None:
        raise NeuroEKFError(f"{path}: a number series has no sample rate. Write .txt or .csv.")
    if channels != info.channels:
        info = replace(info, channels=channels, channel_mask=None)
    with about(path):
        encoding = choose_encoding(info, kind or None)
    with create_audio(path, info, encoding) as write:
        yield write


def write_taps(path: Path, taps: list[np.ndarray]) -> None:
    """A column for each channel's filter."""
    with series.create_table(path, _names(path, "h", len(taps))) as write:
        write(np.column_stack(taps))

"""The input files of one recording, as the pipeline's sources."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neuroekf_cli.batch.plan import Route
from neuroekf_cli.enhancing.file_options import FileOptions
from neuroekf_cli.errors import warn, warnings_to
from neuroekf_cli.io.audio.formats import PIPE, AudioInfo
from neuroekf_cli.io.audio.reader import AudioReader, open_audio
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.recording import Source
from neuroekf_cli.stages.repair.declip.detection import ClipMeter

_TIME_REFERENCE = 338  # Where bext holds its samples since midnight (EBU Tech 3285).


class Input(NamedTuple):
    source: Source
    info: AudioInfo


def is_stream(path: Path) -> bool:
    return path == PIPE or not path.is_file()


def _time_code(info: AudioInfo) -> float | None:
    for name, body in info.chunks:
        if name == b"bext" and len(body) >= _TIME_REFERENCE + 8:
            return struct.unpack_from("<Q", body, _TIME_REFERENCE)[0] / info.rate
    return None


def _inspected(reader: AudioReader, mends_clipping: bool) -> Iterator[np.ndarray]:
    """Its blocks, and at their end a word on what denoising cannot mend."""
    meter, heard = ClipMeter(reader.info.channels, reader.info.rate, quick=True), False
    for block in reader.blocks():
        heard = heard or bool(block.any())
        if not mends_clipping:
            meter.add(block)
        yield block
    if not heard:
        warn(f"{reader.name}: it is digital silence. Check the recorder's input.")
    elif note := meter.warning():
        warn(f"{reader.name}: {note}")


class _Reread:
    """A file is read again for each later pass, which costs no space."""

    def __init__(
        self, first: Iterator[np.ndarray], reopen: Callable[[], AbstractContextManager[AudioReader]]
    ) -> None:
        self._first: Iterator[np.ndarray] | None = first
        self._reopen = reopen

    def __iter__(self) -> Iterator[np.ndarray]:
        first, self._first = self._first, None
        if first:
            yield from first
            return
        with ExitStack() as stack:
            with warnings_to(lambda _: None):
                reader = stack.enter_context(self._reopen())
            yield from reader.blocks()


def _opened(
    stack: ExitStack,
    path: Path,
    tracks: Sequence[int],
    file_options: FileOptions,
    folder: Path | None,
) -> Input:
    """The file stays open, since an output may take its picture from there."""
    reopen = partial(open_audio, path, file_options.raw, tracks)
    reader = stack.enter_context(reopen())
    first, info = _inspected(reader, file_options.sound.mends_clipping), reader.info
    blocks: Iterable[np.ndarray] = first
    if not is_stream(path):
        blocks = _Reread(first, reopen)
    elif file_options.sound.tracks_flag:
        blocks = Spool(info.channels, folder).extend(first)
    input_format = Format(info.rate, info.channels, info.channel_mask)
    return Input(Source(reader.name, input_format, blocks, _time_code(info)), info)


def open_inputs(
    stack: ExitStack, route: Route, file_options: FileOptions, folder: Path | None
) -> list[Input]:
    choices: Sequence[Sequence[int]] = [file_options.tracks]
    alone = not route.others and not is_stream(route.input)
    if file_options.sound.mixdown and alone and file_options.tracks:
        choices = [
            [track] for track in file_options.tracks
        ]  # They are mixed as separate files are.
    return [
        _opened(stack, part.input, tracks, file_options, folder)
        for part in route.parts
        for tracks in choices
    ]

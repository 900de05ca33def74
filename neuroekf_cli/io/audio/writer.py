"""Audio out, in blocks: resampled on request, rounded, and with the source's metadata."""

from __future__ import annotations

import errno
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np

from neuroekf_cli.dsp.resample import Resampler
from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.errors import NeuroEKFError, about, flag, warn, warnings_to
from neuroekf_cli.io import atomic, pipes
from neuroekf_cli.io.audio import pcm, wav_metadata
from neuroekf_cli.io.audio.edit import Edit
from neuroekf_cli.io.audio.formats import PIPE, AudioInfo, Encoding
from neuroekf_cli.io.audio.reader import RawFormat, open_audio
from neuroekf_cli.io.audio.wav_writer import WavWriter

Sink = Callable[[np.ndarray], object]
AIFF_LIMIT = 2**32 - 2**20
_NO_TAGS = ("raw", "w64", "au", "mpegts")  # By muxer.
_NO_CHAPTERS = (*_NO_TAGS, "caf", "avi", "flv")
_NO_COVER = (*_NO_CHAPTERS, "webm")


@contextmanager
def _own_sink(stream: IO[bytes], edit: Edit, seekable: bool) -> Iterator[Sink]:
    writer = WavWriter(stream, edit.source, edit.target, wav_metadata.chunks_for(edit), seekable)
    yield writer.write
    writer.finish(wav_metadata.chunks_for(edit))


@contextmanager
def _spooled(stream: IO[bytes]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "audio")
        with Path(folder, "audio").open("rb") as file:
            shutil.copyfileobj(file, stream)
        stream.flush()


def _is_ours(target: Encoding) -> bool:
    return target.muxer in ("wav", "raw") and target.subtype in pcm.WIDTHS


def _open_file(
    stack: ExitStack, name: Path, hidden: Path, edit: Edit, lost: list[str], alone: bool = False
) -> Sink:
    """`alone`: only the sound is wanted."""
    if _is_ours(edit.target):
        file = stack.enter_context(hidden.open("wb"))
        return stack.enter_context(_own_sink(file, edit, seekable=True))
    if edit.target.codec in ("", "vorbis"):
        from neuroekf_cli.io.audio import library_writer

        return stack.enter_context(library_writer.encoding(name, hidden, edit))
    from neuroekf_cli.io.audio import media_writer

    return stack.enter_context(media_writer.encoding(name, hidden, edit, lost, alone))


def _reserve(stack: ExitStack, path: Path, edit: Edit, lost: list[str]) -> Callable[[], Sink]:
    """Takes the output's place, and returns what starts the file there."""
    stdout = pipes.standard_output() if path == PIPE else None
    if stdout and stdout.isatty():
        raise NeuroEKFError("audio would flood this terminal. Name a file with -o, or pipe it on.")
    if stdout and _is_ours(edit.target):
        return lambda: stack.enter_context(_own_sink(stdout, edit, seekable=False))
    hidden = stack.enter_context(_spooled(stdout) if stdout else atomic.writing(path))
    return lambda: _open_file(stack, path, hidden, edit, lost)


def _check_size(edit: Edit, frames: int) -> None:
    size = frames * edit.source.channels * pcm.WIDTHS.get(edit.target.subtype, 1)
    if edit.target.container == "AIFF" and size > AIFF_LIMIT:
        raise NeuroEKFError(f"it would pass 4 GiB, where AIFF ends. Add {flag('format', 'wav')}.")


def _without_a_place(edit: Edit) -> list[str]:
    source, muxer = edit.source, edit.target.muxer
    lost = {
        "title" if source.tags.keys() == {"title"} else "tags": muxer in _NO_TAGS and source.tags,
        "cover": muxer in _NO_COVER and source.covers,
        "chapters or markers": muxer in _NO_CHAPTERS and edit.markers(),
        "broadcast time code": muxer != "wav" and b"bext" in dict(source.chunks),
    }
    return [what for what, found in lost.items() if found]


@contextmanager
def _blamed(path: Path) -> Iterator[None]:
    """Name this output at once, before another that is open takes the failure for its own."""
    with atomic.explained("standard output" if path == PIPE else path):
        try:
            with about(path):
                yield
        except OSError as error:
            if path == PIPE and pipes.is_closed(error):
                raise BrokenPipeError(errno.EPIPE, "Broken pipe") from error
            raise


@contextmanager
def _closed_with_care(name: Path) -> Iterator[ExitStack]:
    stack = ExitStack()
    try:
        yield stack
    except BaseException as error:
        with suppress(Exception):  # On a full disk, closing fails too. The first cause counts.
            stack.__exit__(type(error), error, error.__traceback__)
        raise
    with _blamed(name):
        stack.close()


@contextmanager
def create_audio(
    path: Path,
    source: AudioInfo,
    target: Encoding,
    start: int | None = None,
    relevelled: bool = False,
    resampled: bool = False,
    time_map: TimeMap | None = None,
    delay: float = 0.0,
    hidden: Path | None = None,
) -> Iterator[Sink]:
    """Yield a function that takes blocks at the source's rate, or if `resampled` at the target's.

    `start` is the first frame of an excerpt. `relevelled` drops the tags that state a loudness.
    A `time_map` need not be complete until the first block. With a `delay`, the source begins so
    many seconds into the blocks, and its picture and markers move by that. `hidden` is the file
    to write, if the caller has reserved one by `atomic.writing`.
    """
    edit = Edit(source, target, start, relevelled, time_map or TimeMap(), delay)
    frames = clipped = 0
    resampler = Resampler(target.rate if resampled else source.rate, target.rate, source.channels)

    def write(block: np.ndarray, last: bool = False) -> None:
        nonlocal frames, clipped
        with _blamed(path):
            pcm.require_finite(block)
        block = resampler(block, last)
        quantised, count = pcm.quantise(block, target.subtype)
        frames, clipped = frames + len(block), clipped + count
        with _blamed(path):
            _check_size(edit, frames)
            sink()(quantised)

    lost = _without_a_place(edit)
    with _closed_with_care(path) as stack:
        with _blamed(path):
            _check_size(edit, edit.whole * (source.frames or 0) * target.rate // source.rate)
            start_file = partial(_open_file, stack, path, hidden, edit, lost) if hidden else None
            sink = cache(start_file or _reserve(stack, path, edit, lost))
            if not time_map:
                sink()
        yield write
        write(np.empty((0, source.channels)), last=True)
        edit.seconds = frames / target.rate
    if clipped:
        warn(
            f"{path}: {clipped} samples were clipped. A float WAV ({flag('subtype', 'FLOAT')}) "
            "avoids that."
        )
    if lost:
        warn(f"{path}: this format cannot hold the input's {', '.join(lost)}.")


def as_decoded(
    blocks: Iterable[np.ndarray], source: AudioInfo, target: Encoding, folder: Path | None
) -> Iterator[np.ndarray]:
    """What a player gets of these blocks, at the target's rate, once `create_audio` wrote them.

    That includes the delay and padding of a format that has any. The file lies in `folder`.
    """
    folder = folder or Path(tempfile.gettempdir())
    edit = Edit(replace(source, chunks=(), chapters=(), covers=()), target)
    raw = RawFormat(target.subtype, target.rate, source.channels) if target.muxer == "raw" else None
    with atomic.scratch(folder) as path:
        with _closed_with_care(folder) as stack:
            with _blamed(folder), warnings_to(lambda _: None):  # `create_audio` gives them.
                sink = _open_file(stack, path, path, edit, [], alone=True)
            for block in blocks:
                pcm.require_finite(block)
                with _blamed(folder):
                    sink(pcm.quantise(block, target.subtype)[0])
        with open_audio(path, raw, range(1, len(target.track_channels) + 1)) as reader:
            yield from reader.blocks()

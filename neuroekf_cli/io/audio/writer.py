"""Audio out, in blocks: resampled on request, rounded, and with the source's metadata."""

from __future__ import annotations

import errno
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
import soundfile as sf

from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio import ffmpeg, metadata, pcm
from neuroekf_cli.io.audio.formats import (
    FFMPEG_MUXERS,
    PIPE,
    AudioInfo,
    Chunk,
    Encoding,
    family,
    library_name,
)
from neuroekf_cli.io.audio.wav_writer import WavWriter

Sink = Callable[[np.ndarray], object]
_LARGEST_WRITE = 1 << 14  # One huge write can crash the Vorbis encoder.
_SET_ADD_PEAK_CHUNK = 0x1050
_AIFF_LIMIT = 2**32 - 2**20


@contextmanager
def _own_sink(
    stream: IO[bytes], source: AudioInfo, target: Encoding, chunks: list[Chunk], seekable: bool
) -> Iterator[Sink]:
    writer = WavWriter(stream, source, target, chunks, seekable)
    yield writer.write
    writer.finish()


def _check_complete(path: Path, target: Encoding, frames: int) -> None:
    """libsndfile's encoders do not all report a full disk."""
    size = path.stat().st_size
    if target.container == "AIFF" and size > _AIFF_LIMIT:
        raise NeuroEKFError("AIFF ends at 4 GiB. Add --format wav.")
    with path.open("r+b", buffering=0) as file:  # Where there was no room, there still is none.
        file.seek(size)
        file.write(bytes(1 << 13))
        file.write(b"\0")
        file.truncate(size)
    if sf.info(library_name(path)).frames < frames and target.subtype not in pcm.LOSSY:
        raise OSError(errno.EIO, "the file came out short")


@contextmanager
def _library_sink(
    partial: Path, source: AudioInfo, target: Encoding, chunks: list[Chunk]
) -> Iterator[Sink]:
    container, frames = family(target.container), 0
    with ExitStack() as stack:
        plain = partial
        if metadata.needs_copy(container, chunks):
            plain = partial.with_suffix(".plain.part")
            stack.callback(plain.unlink, missing_ok=True)
        settings = (target.rate, source.channels, target.subtype, None, container)
        try:
            with sf.SoundFile(library_name(plain), "w", *settings) as file:
                # The peak chunk holds the time of day, so equal runs would give unequal files.
                sf._snd.sf_command(file._file, _SET_ADD_PEAK_CHUNK, sf._ffi.NULL, 0)
                for tag, text in source.tags.items() if container == "OGG" or not chunks else ():
                    with suppress(sf.SoundFileError):  # Not every container has every tag.
                        setattr(file, tag, text)

                def write(block: np.ndarray) -> None:
                    nonlocal frames
                    frames += len(block)
                    for at in range(0, len(block), _LARGEST_WRITE):
                        try:
                            file.write(block[at : at + _LARGEST_WRITE])
                        except AssertionError:  # How soundfile reports a short write.
                            raise OSError(errno.EIO, "a write was cut short") from None

                yield write
            _check_complete(plain, target, frames)
        except sf.LibsndfileError as error:
            raise NeuroEKFError(
                f"cannot write {container} {target.subtype} ({error.error_string.rstrip('.')}). "
                "Check the free space, or add --format wav --subtype PCM_16."
            ) from error
        if plain != partial:
            with plain.open("rb") as written, partial.open("wb") as final:
                metadata.copy_with_chunks(written, final, container, chunks)


@contextmanager
def _spooled_to_stdout() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "audio")
        with Path(folder, "audio").open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
        sys.stdout.buffer.flush()


def _open_sink(
    stack: ExitStack, path: Path, source: AudioInfo, target: Encoding, start: int | None
) -> Sink:
    if path == PIPE and sys.stdout.isatty():
        raise NeuroEKFError("audio would flood this terminal. Name a file with -o, or pipe it on.")
    chunks = metadata.chunks_for(source, target, start)
    ours = family(target.container) in ("WAV", "RAW") and target.subtype in pcm.WIDTHS
    if ours and path == PIPE:
        return stack.enter_context(_own_sink(sys.stdout.buffer, source, target, chunks, False))
    place: AbstractContextManager[Path] = (
        _spooled_to_stdout() if path == PIPE else atomic.writing(path)
    )
    partial = stack.enter_context(place)
    if ours:
        file = stack.enter_context(partial.open("wb"))
        return stack.enter_context(_own_sink(file, source, target, chunks, True))
    if target.container in FFMPEG_MUXERS:
        pipe = stack.enter_context(ffmpeg.encoding(partial, source, target, start is None))
        return lambda block: pipe.write(pcm.encode(block, "FLOAT"))
    return stack.enter_context(_library_sink(partial, source, target, chunks))


@contextmanager
def create_audio(
    path: Path, source: AudioInfo, target: Encoding, start: int | None = None
) -> Iterator[Sink]:
    """Yield a function that takes blocks at the source's rate. `start`: see `chunks_for`."""
    clipped, resampler = 0, None
    if target.rate != source.rate:
        import soxr

        resampler = soxr.ResampleStream(source.rate, target.rate, source.channels, "float64")

    def write(block: np.ndarray, last: bool = False) -> None:
        nonlocal clipped
        if resampler:
            block = resampler.resample_chunk(np.ascontiguousarray(block, float), last)
        quantised, count = pcm.quantise(block, target.subtype)
        clipped += count
        sink(quantised)

    with ExitStack() as stack:
        with about(path):
            sink = _open_sink(stack, path, source, target, start)
        yield write
        with about(path):
            write(np.empty((0, source.channels)), last=True)
            stack.close()
    if clipped:
        warn(f"{path}: {clipped} samples were clipped. A float WAV (--subtype FLOAT) avoids that.")
    if family(target.container) != "WAV" and any(name == b"bext" for name, _ in source.chunks):
        warn(f"{path}: this format cannot hold the input's broadcast time code. WAV can.")

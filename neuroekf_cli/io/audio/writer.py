"""Audio out, in blocks: resampled on request, rounded, and with the source's metadata."""

from __future__ import annotations

import errno
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io import atomic, pipes
from neuroekf_cli.io.audio import (
    ffmpeg_writer,
    layout,
    library_writer,
    loudness_tags,
    metadata,
    pcm,
)
from neuroekf_cli.io.audio.formats import FFMPEG_MUXERS, PIPE, AudioInfo, Chunk, Encoding, family
from neuroekf_cli.io.audio.wav_writer import WavWriter

Sink = Callable[[np.ndarray], object]
_CODEC_LAYOUTS = {"vorbis": layout.VORBIS, "opus": layout.VORBIS, "aac": layout.AAC}
_CODEC_LAYOUTS |= {"alac": layout.ALAC}


@contextmanager
def _own_sink(
    stream: IO[bytes], source: AudioInfo, target: Encoding, chunks: list[Chunk], seekable: bool
) -> Iterator[Sink]:
    writer = WavWriter(stream, source, target, chunks, seekable)
    yield writer.write
    writer.finish()


@contextmanager
def _spooled(stream: IO[bytes]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "audio")
        with Path(folder, "audio").open("rb") as file:
            shutil.copyfileobj(file, stream)
        stream.flush()


def _arrangement(path: Path, source: AudioInfo, target: Encoding) -> tuple[layout.Names, list[int]]:
    """The layout to declare, and which channel goes to each place. Warns of what cannot be kept."""
    channels, container = source.channels, family(target.container)
    names, unchanged = layout.names_of(source.channel_mask), list(range(channels))
    names = names if len(names) == channels > 2 else ()
    offered = _CODEC_LAYOUTS.get("alac" if target.subtype.startswith("ALAC") else target.codec, ())
    nameless = container in ("W64", "AU") or (
        container in ("mka", "mkv") and target.codec.startswith("pcm")
    )
    if channels <= 2 or not (offered or nameless):
        return names, unchanged
    fitted, order, same = layout.fit(names, channels, offered)
    if names and not same:
        becomes = " ".join(layout.names_of(layout.mask_of(fitted, channels))) or "without names"
        warn(
            f"{path}: this format cannot name the channels {' '.join(names)}. "
            f"They keep their order, and are now {becomes}. WAV and FLAC can."
        )
    if "LFE" in fitted and "LFE" not in names and target.bitrate:
        warn(f"{path}: this format takes channel 4 for a subwoofer's, and keeps only its bass.")
    if container in FFMPEG_MUXERS and fitted:  # ffmpeg takes WAVE's order, and rearranges it.
        order = [order[place] for place in layout.to_wave_order(fitted)]
    return fitted or (() if nameless or container == "OGG" else names), order


def _open_sink(
    stack: ExitStack,
    path: Path,
    source: AudioInfo,
    target: Encoding,
    names: layout.Names,
    start: int | None,
    relevelled: bool,
) -> Sink:
    stdout = pipes.standard_output() if path == PIPE else None
    if stdout and stdout.isatty():
        raise NeuroEKFError("audio would flood this terminal. Name a file with -o, or pipe it on.")
    chunks = metadata.chunks_for(source, target, start)
    chunks = loudness_tags.dropped(chunks) if relevelled else chunks
    ours = family(target.container) in ("WAV", "RAW") and target.subtype in pcm.WIDTHS
    if ours and stdout:
        return stack.enter_context(_own_sink(stdout, source, target, chunks, False))
    partial = stack.enter_context(_spooled(stdout) if stdout else atomic.writing(path))
    if ours:
        file = stack.enter_context(partial.open("wb"))
        return stack.enter_context(_own_sink(file, source, target, chunks, True))
    if target.container in FFMPEG_MUXERS:
        sink = ffmpeg_writer.encoding(partial, source, target, names, start is None, relevelled)
    else:
        mask = layout.mask_of(names, source.channels)
        expected = (source.frames or 0) * target.rate // source.rate if start is None else 0
        sink = library_writer.encoding(partial, source, target, chunks, mask, expected)
    return stack.enter_context(sink)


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
def create_audio(
    path: Path,
    source: AudioInfo,
    target: Encoding,
    start: int | None = None,
    relevelled: bool = False,
    resampled: bool = False,
) -> Iterator[Sink]:
    """Yield a function that takes blocks at the source's rate, or if `resampled` at the target's.

    `start` is the first frame of an excerpt. `relevelled` drops the tags that state a loudness.
    """
    clipped, resampler = 0, None
    names, order = _arrangement(path, source, target)
    if target.rate != source.rate and not resampled:
        import soxr

        resampler = soxr.ResampleStream(source.rate, target.rate, source.channels, "float64")

    def write(block: np.ndarray, last: bool = False) -> None:
        nonlocal clipped
        if order != sorted(order):
            block = block[:, order]
        if resampler:
            block = resampler.resample_chunk(np.ascontiguousarray(block, float), last)
        quantised, count = pcm.quantise(block, target.subtype)
        clipped += count
        with _blamed(path):
            sink(quantised)

    stack = ExitStack()
    try:
        with _blamed(path):
            sink = _open_sink(stack, path, source, target, names, start, relevelled)
        yield write
        write(np.empty((0, source.channels)), last=True)
    except BaseException as error:
        with suppress(Exception):  # On a full disk, closing fails too. The first cause counts.
            stack.__exit__(type(error), error, error.__traceback__)
        raise
    with _blamed(path):
        stack.close()
    if clipped:
        warn(f"{path}: {clipped} samples were clipped. A float WAV (--subtype FLOAT) avoids that.")
    if family(target.container) != "WAV" and any(name == b"bext" for name, _ in source.chunks):
        warn(f"{path}: this format cannot hold the input's broadcast time code. WAV can.")

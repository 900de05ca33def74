"""Audio in blocks, from a file or a pipe, recovering what a damaged one still holds."""

from __future__ import annotations

import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError, about, remedy, warn, warnings_to
from neuroekf_cli.io import atomic, pipes
from neuroekf_cli.io.audio import (
    boxes,
    ffmpeg,
    flac,
    joining,
    library_reader,
    mpeg,
    ogg,
    pcm,
    wav_header,
    wav_reader,
)
from neuroekf_cli.io.audio.formats import FFMPEG_MUXERS, PIPE, AudioInfo, extension
from neuroekf_cli.io.audio.survey import Part, Survey, read_at, size_of, write_part

Opened = tuple[AudioInfo, Iterator[np.ndarray]]


class RawFormat(NamedTuple):
    subtype: str
    rate: int
    channels: int


@contextmanager
def _reading(name: str) -> Iterator[None]:
    with about(name):
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise NeuroEKFError(f"cannot read it ({cause}). {remedy(error)}") from None


@dataclass
class AudioReader:
    name: str
    info: AudioInfo
    _blocks: Iterator[np.ndarray]

    def blocks(self) -> Iterator[np.ndarray]:
        """Finite float64 blocks, (frames, channels). There is at least one frame."""
        frames, rate = 0, self.info.rate
        zeroed: dict[str, tuple[int, int]] = {}  # By cause: how many, and the first one's frame.
        with _reading(self.name):
            for block in self._blocks:
                if not np.abs(block).max() <= limits.MAX_SAMPLE:
                    finite, bad = np.isfinite(block), ~(np.abs(block) <= limits.MAX_SAMPLE)
                    huge = f"over the limit of {limits.MAX_SAMPLE:g} times full scale"
                    for cause, found in (("NaN or infinite", ~finite), (huge, bad & finite)):
                        if found.any():
                            count, first = zeroed.get(cause, (0, frames + found.any(1).argmax()))
                            zeroed[cause] = count + int(found.sum()), int(first)
                    block[bad] = 0
                frames += len(block)
                yield block
        if not frames:
            raise NeuroEKFError(f"{self.name}: it holds no audio. Export the recording again.")
        for cause, (count, first) in zeroed.items():
            warn(
                f"{self.name}: {count} samples are {cause}, the first at {first / rate:.3f} s. "
                "They were set to zero."
            )

    def read(self) -> np.ndarray:
        """All of it, for the commands that need a whole signal."""
        too_long = NeuroEKFError(
            f"{self.name}: this command takes at most {limits.MAX_LOADED_SAMPLES:,} samples. "
            "Cut out a shorter part."
        )
        if (self.info.frames or 0) * self.info.channels > limits.MAX_LOADED_SAMPLES:
            raise too_long
        blocks, samples = [], 0
        for block in self.blocks():
            samples += block.size
            if samples > limits.MAX_LOADED_SAMPLES:
                raise too_long
            blocks.append(block)
        return np.concatenate(blocks)


@contextmanager
def _copying(stack: ExitStack) -> Iterator[IO[bytes]]:
    """A temporary file that lasts as long as `stack`."""
    with atomic.explained(f"its copy in {tempfile.gettempdir()}"):
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        with open(Path(folder, "audio"), "wb") as copy:
            yield copy


def _copy(stack: ExitStack, start: bytes, rest: IO[bytes]) -> Path:
    with _copying(stack) as copy:
        copy.write(start)
        shutil.copyfileobj(rest, copy)
    return Path(copy.name)


def _repaired_copy(stack: ExitStack, file: IO[bytes], header: wav_header.WavHeader) -> Path:
    """For the compressed encodings, which only libsndfile can decode."""
    file.seek(0)
    start = bytearray(file.read(header.data_start))
    size = min(header.data_bytes or 0, wav_header.UNKNOWN_SIZE - len(start))
    struct.pack_into(f"{header.order}I", start, 4, len(start) - 8 + size)
    struct.pack_into(f"{header.order}I", start, len(start) - 4, size)
    return _copy(stack, bytes(start), file)


def _open_with_ffmpeg(stack: ExitStack, name: str, path: Path, opening: bytes) -> Opened:
    if not ffmpeg.available():
        if extension(path) in FFMPEG_MUXERS or opening[4:8] == b"ftyp" or opening[:4] == b"OggS":
            raise NeuroEKFError("reading it needs ffmpeg. Install that, or convert it to WAV.")
    elif track := ffmpeg.describe(name, path):
        return track.info, stack.enter_context(closing(ffmpeg.decode(name, path, track)))
    elif opening[4:8] == b"ftyp":
        raise NeuroEKFError(
            "it has no readable audio track. If the recording or its copy broke off, the index "
            "at its end is missing. Copy it again from its source."
        )
    raise NeuroEKFError("it is not audio in a known format. Convert it to WAV or FLAC.")


def _open_part(stack: ExitStack, name: str, path: Path, found: Survey, part: Part) -> Opened:
    file, header = stack.enter_context(path.open("rb")), None
    if part.pieces != [range(size_of(file))]:
        with _copying(stack) as copy:
            write_part(file, part, copy)
        path = Path(copy.name)
        file = stack.enter_context(path.open("rb"))
    opening = read_at(file, 0, 12)
    if wav_header.is_wav(opening):
        header = wav_header.read(file, opening)
        wav_header.reconcile(header, file)
        if header.damage:
            warn(f"{name}: {header.damage}. All the audio that is there was recovered.")
        if header.damage and not header.subtype:
            path = _repaired_copy(stack, file, header)
    elif opening.startswith(b"riff"):
        header = wav_reader.w64_header(file)
    if header and header.subtype:
        return wav_reader.read(name, file, header, path)
    if found.needs_ffmpeg or not (sound := library_reader.attempt(stack, path)):
        return _open_with_ffmpeg(stack, name, path, opening)
    info, blocks = library_reader.read(name, path, file, sound, part, bool(found.damage))
    info = replace(info, chunks=tuple(header.chunks)) if header else info
    return info, stack.enter_context(closing(blocks))


def _open_parts(stack: ExitStack, name: str, path: Path, found: Survey) -> Opened:
    """Only one part is open at a time, since a recorded broadcast can have thousands."""
    openers = [partial(_open_part, name=name, path=path, found=found, part=p) for p in found.parts]
    if len(openers) == 1:
        return openers[0](stack)
    infos: list[AudioInfo] = []
    for opener in openers:
        with ExitStack() as briefly, warnings_to(lambda _: None):
            try:
                info = opener(briefly)[0]
                limits.check_audio(info.rate, info.channels)
            except NeuroEKFError as error:
                readable = sum((info.frames or 0) / info.rate for info in infos)
                raise NeuroEKFError(
                    f"it is joined from {len(openers)} recordings, of which the first "
                    f"{readable:.2f} s can be read. The next cannot: {error}"
                ) from None
        infos.append(replace(info, chunks=()) if infos else info)
    if infos[0].container == "FFMPEG" and ffmpeg.has_picture(ffmpeg.probe(path)):
        raise NeuroEKFError(
            f"it is {len(infos)} videos joined byte to byte, of which only the first "
            f"{(infos[0].frames or 0) / infos[0].rate:.2f} s play. Join them in a video editor."
        )
    info = joining.common_form(name, infos)
    return info, stack.enter_context(closing(joining.blocks(openers, info)))


def _open_file(stack: ExitStack, name: str, path: Path) -> Opened:
    with path.open("rb") as file:
        if not (size := size_of(file)):
            raise NeuroEKFError("the file is empty. Copy or export the recording again.")
        surveys = (module.survey(file) for module in (boxes, ogg, flac, mpeg))
        found = next(filter(None, surveys), Survey([Part([range(size)])]))
    info, blocks = _open_parts(stack, name, path, found)
    if found.damage:
        warn(f"{name}: {found.damage}. All the audio that is there was recovered.")
    if info.subtype in pcm.LOSSY and info.frames and not info.bitrate:
        info = replace(info, bitrate=8 * found.audio_bytes * info.rate // info.frames or None)
    return replace(info, path=path), blocks


def _open_stream(stack: ExitStack, name: str, stream: IO[bytes]) -> Opened:
    start = stream.read(12)
    if not wav_header.is_wav(start):  # Other formats need seeking, so they are stored first.
        return _open_file(stack, name, _copy(stack, start, stream))
    header = wav_header.read(stream, start)
    if not header.subtype:
        raise NeuroEKFError("a pipe cannot carry this WAV encoding. Send PCM, or name the file.")
    return wav_reader.read(name, stream, header, None)


def _open(stack: ExitStack, name: str, path: Path, raw: RawFormat | None) -> Opened:
    if raw is None and path != PIPE and path.is_file():
        return _open_file(stack, name, path)
    stream = pipes.standard_input() if path == PIPE else stack.enter_context(path.open("rb"))
    if raw is None:
        return _open_stream(stack, name, stream)
    info = AudioInfo(raw.rate, raw.channels, "RAW", raw.subtype)
    return info, pcm.blocks(stream, raw.subtype, raw.channels)


@contextmanager
def open_audio(path: Path, raw: RawFormat | None = None) -> Iterator[AudioReader]:
    """The content decides the format, not the name. `-` is standard input."""
    name = "standard input" if path == PIPE else str(path)
    with ExitStack() as stack:
        with _reading(name):
            reader = AudioReader(name, *_open(stack, name, path, raw))
            limits.check_audio(reader.info.rate, reader.info.channels)
        yield reader


def read_audio(path: Path) -> tuple[np.ndarray, AudioInfo]:
    with open_audio(path) as reader:
        return reader.read(), reader.info

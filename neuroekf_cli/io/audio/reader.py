"""Audio in blocks, from a file or a pipe, recovering what a damaged one still holds."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError, about, flag, remedy, warn
from neuroekf_cli.io import atomic, pipes
from neuroekf_cli.io.audio import parts, pcm, wav_header, wav_metadata, wav_reader
from neuroekf_cli.io.audio.formats import PIPE, AudioInfo
from neuroekf_cli.io.audio.parts import Opened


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


def _copy(stack: ExitStack, start: bytes, rest: IO[bytes]) -> Path:
    """A temporary file that lasts as long as `stack`."""
    with atomic.explained(f"its copy in {tempfile.gettempdir()}"):
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "audio")
        with path.open("wb") as copy:
            copy.write(start)
            shutil.copyfileobj(rest, copy)
    return path


def _open_wav(stack: ExitStack, name: str, path: Path, span: range) -> Opened:
    file = stack.enter_context(path.open("rb"))
    file.seek(span.start)
    header = wav_header.read(file, file.read(12))
    header.data_start += span.start
    wav_header.reconcile(header, file, span.stop)
    if header.damage:
        warn(f"{name}: {header.damage}. All the audio that is there was recovered.")
    if header.subtype:
        return wav_reader.read(name, file, header, piped=False)
    from neuroekf_cli.io.audio import media_reader

    span = range(span.start, header.data_start + (header.data_bytes or 0))
    info, blocks = media_reader.open_part(stack, name, path, span, ())
    return wav_metadata.described(info, header.chunks), blocks


def _open_file(stack: ExitStack, name: str, path: Path, tracks: Sequence[int]) -> Opened:
    with path.open("rb") as file:
        if not (opening := file.read(12)):
            raise NeuroEKFError("the file is empty. Copy or export the recording again.")
        if wav_header.is_wav(opening):
            spans, opener = parts.of_wav(file), partial(_open_wav, name=name, path=path)
        else:
            from neuroekf_cli.io.audio import media_reader

            spans = media_reader.spans(path, file)
            opener = partial(media_reader.open_part, name=name, path=path, tracks=tracks)
    info, blocks = parts.in_turn(stack, name, [partial(opener, span=span) for span in spans])
    return replace(info, path=path), blocks


def _open(
    stack: ExitStack, name: str, path: Path, raw: RawFormat | None, tracks: Sequence[int]
) -> Opened:
    if raw is None and path != PIPE and path.is_file():
        return _open_file(stack, name, path, tracks)
    stream = pipes.standard_input() if path == PIPE else stack.enter_context(path.open("rb"))
    if raw:
        info = AudioInfo(raw.rate, raw.channels, "RAW", raw.subtype)
        return info, pcm.blocks(stream, raw.subtype, raw.channels)
    start = stream.read(12)
    if not wav_header.is_wav(start):  # Other formats need seeking, so they are stored first.
        return _open_file(stack, name, _copy(stack, start, stream), tracks)
    header = wav_header.read(stream, start)
    if not header.subtype:
        raise NeuroEKFError("a pipe cannot carry this WAV encoding. Send PCM, or name the file.")
    return wav_reader.read(name, stream, header, piped=True)


@contextmanager
def open_audio(
    path: Path, raw: RawFormat | None = None, tracks: Sequence[int] = ()
) -> Iterator[AudioReader]:
    """The content decides the format, not the name. `-` is standard input.

    `tracks` count from 1, and their channels are read side by side. Without any, the track that
    is marked as the default is read.
    """
    name = "standard input" if path == PIPE else str(path)
    with ExitStack() as stack:
        with _reading(name):
            info, blocks = _open(stack, name, path, raw, tracks)
            if wrong := set(tracks) - set(info.tracks or [1]):
                raise NeuroEKFError(
                    f"it has no track {min(wrong)}, only 1. Leave out {flag('track')}."
                )
            limits.check_audio(info.rate, info.channels)
        counts = info.track_channels or (info.channels,)
        yield AudioReader(name, replace(info, track_channels=counts), blocks)


def read_audio(path: Path) -> tuple[np.ndarray, AudioInfo]:
    with open_audio(path) as reader:
        return reader.read(), reader.info

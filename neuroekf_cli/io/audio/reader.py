"""Audio in blocks, from a file or a pipe, recovering what a damaged one still holds."""

from __future__ import annotations

import shutil
import struct
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import soundfile as sf

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io.audio import ffmpeg, metadata, pcm, wav_header
from neuroekf_cli.io.audio.formats import FFMPEG_MUXERS, PIPE, AudioInfo, extension, library_name

_BLOCK_SAMPLES = 1 << 16
_EXACT_LENGTH = ("FLAC", "AIFF", "CAF", "W64")


class RawFormat(NamedTuple):
    subtype: str
    rate: int
    channels: int


@dataclass
class AudioReader:
    name: str
    info: AudioInfo
    _blocks: Iterator[np.ndarray]

    def blocks(self) -> Iterator[np.ndarray]:
        """Finite float64 blocks, (frames, channels). There is at least one frame."""
        frames, damaged, first = 0, 0, 0
        with about(self.name):
            for block in self._blocks:
                if not np.abs(block).max() <= limits.MAX_SAMPLE:
                    bad = ~(np.abs(block) <= limits.MAX_SAMPLE)
                    first = first if damaged else frames + int(bad.any(1).argmax())
                    damaged += int(bad.sum())
                    block[bad] = 0
                frames += len(block)
                yield block
        if not frames:
            raise NeuroEKFError(f"{self.name}: it holds no audio. Export the recording again.")
        if damaged:
            warn(
                f"{self.name}: {damaged} samples are NaN or infinite, the first at "
                f"{first / self.info.rate:.3f} s. They were set to zero."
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


def _pcm_blocks(
    stream: IO[bytes],
    subtype: str,
    channels: int,
    order: str = "<",
    size: int | None = None,
    rest: bytes = b"",
) -> Iterator[np.ndarray]:
    """Whole frames as soon as they arrive, so that a live pipe is not held up."""
    frame_bytes = pcm.WIDTHS[subtype] * channels
    read = getattr(stream, "read1", stream.read)
    block_bytes = max(1, _BLOCK_SAMPLES // channels) * frame_bytes
    while size != 0 and (data := read(block_bytes if size is None else min(size, block_bytes))):
        size = None if size is None else size - len(data)
        data = rest + data
        whole = len(data) - len(data) % frame_bytes
        rest = data[whole:]
        if whole:
            yield pcm.decode(data[:whole], subtype, channels, order)


def _refuse_low_justified(blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """24 bits belong in the high bytes of 4. Some writers use the low ones."""
    for block in blocks:
        if (block * 2**23 % 1).any() and np.abs(block).max() <= 2**-7:
            raise NeuroEKFError(
                "its 24-bit samples seem to sit in the wrong bytes of their 32. "
                "Export it again as plain 24-bit WAV."
            )
        yield block
        if block.any():
            yield from blocks


class _Sequential(sf.SoundFile):
    def seekable(self) -> bool:
        """soundfile seeks after each read if it can, which garbles a variable-rate MP3."""
        return False


def _library_blocks(file: _Sequential, name: str) -> Iterator[np.ndarray]:
    frames, failed = 0, False
    while not failed:
        block = np.full((max(1, _BLOCK_SAMPLES // file.channels), file.channels), np.nan)
        try:
            block = file.read(out=block)
        except sf.SoundFileError:
            block, failed = block[np.isfinite(block).all(1)], True
        if not len(block):
            break
        frames += len(block)
        yield block
    unknown = file.frames >= 2**62
    short = frames < file.frames and file.format in _EXACT_LENGTH and not unknown
    short |= file.format == "MP3" and frames < 0.9 * file.frames
    log = file.extra_info
    cut = "lacks an end-of-stream" in log or (file.format == "OGG" and unknown)
    cut |= any(
        "should be" in line and line.split()[0] in ("SSND", "data") for line in log.splitlines()
    )
    if frames and (short or cut or (failed and not unknown)):
        seconds = frames / file.samplerate
        warn(f"{name}: it is cut off or damaged. The first {seconds:.2f} s were recovered.")


def _past_piped_header(
    name: str, blocks: Iterator[np.ndarray], stream: IO[bytes], header: wav_header.WavHeader
) -> Iterator[np.ndarray]:
    """A pipe cannot be measured beforehand, so a wrong size shows only when it is reached."""
    assert header.subtype and header.data_bytes is not None
    missing = header.data_bytes // header.block_align
    for block in blocks:
        missing -= len(block)
        yield block
    if missing:
        warn(f"{name}: it ended {missing} frames before its header said. What came was kept.")
    elif len(following := stream.read(8)) == 8 and not wav_header.opens_metadata(following):
        if header.data_bytes:
            warn(f"{name}: its header covers only a part of its audio. All of it was recovered.")
        yield from _pcm_blocks(
            stream, header.subtype, header.channels, header.order, None, following
        )


def _open_wav(
    name: str, stream: IO[bytes], header: wav_header.WavHeader, path: Path | None
) -> AudioReader:
    assert header.subtype
    size = header.data_bytes
    chunks = tuple(header.chunks) if header.order == "<" else ()
    frames = size // header.block_align if size else None
    info = AudioInfo(
        header.rate,
        header.channels,
        header.container,
        header.subtype,
        frames,
        metadata.wav_tags(chunks),
        chunks,
        header.channel_mask,
        path,
    )
    blocks = _pcm_blocks(stream, header.subtype, header.channels, header.order, size)
    if path is None and size is not None:
        blocks = _past_piped_header(name, blocks, stream, header)
    if header.subtype == "PCM_32" and header.bits == 24:
        blocks = _refuse_low_justified(blocks)
    return AudioReader(name, info, blocks)


def _copy(stack: ExitStack, start: bytes, rest: IO[bytes]) -> Path:
    path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "audio")
    with path.open("wb") as copy:
        copy.write(start)
        shutil.copyfileobj(rest, copy)
    return path


def _repaired_copy(stack: ExitStack, file: IO[bytes], header: wav_header.WavHeader) -> Path:
    """For the compressed encodings, which only libsndfile can decode."""
    file.seek(0)
    start = bytearray(file.read(header.data_start))
    size = min(header.data_bytes or 0, wav_header.UNKNOWN_SIZE - len(start))
    struct.pack_into(f"{header.order}I", start, 4, len(start) - 8 + size)
    struct.pack_into(f"{header.order}I", start, len(start) - 4, size)
    return _copy(stack, bytes(start), file)


def _open_with_ffmpeg(stack: ExitStack, name: str, path: Path) -> AudioReader:
    if not ffmpeg.available():
        if extension(path) in FFMPEG_MUXERS:
            raise NeuroEKFError("reading it needs ffmpeg. Install that, or convert it to WAV.")
    elif info := ffmpeg.describe(path):

        def blocks() -> Iterator[np.ndarray]:
            with ffmpeg.decoding(path) as stream:
                yield from _pcm_blocks(stream, "FLOAT", info.channels)

        generator = blocks()
        stack.callback(generator.close)  # type: ignore[attr-defined]
        return AudioReader(name, info, generator)
    raise NeuroEKFError("it is not audio in a known format. Convert it to WAV or FLAC.")


def _open_file(stack: ExitStack, name: str, path: Path) -> AudioReader:
    file, header, readable = stack.enter_context(path.open("rb")), None, path
    start = file.read(12)
    if not start:
        raise NeuroEKFError("the file is empty. Copy or export the recording again.")
    if wav_header.is_wav(start):
        header = wav_header.read(file, start)
        wav_header.reconcile(header, file)
        if header.damage:
            warn(f"{name}: {header.damage}. All the audio that is there was recovered.")
        if header.subtype:
            return _open_wav(name, file, header, path)
        readable = _repaired_copy(stack, file, header) if header.damage else path
    try:
        sound = stack.enter_context(_Sequential(library_name(readable)))
    except (sf.SoundFileError, TypeError):  # soundfile takes *.raw for headerless audio.
        return _open_with_ffmpeg(stack, name, path)
    chunks = tuple(header.chunks) if header else metadata.read_chunks(file, sound.format)
    frames = sound.frames if sound.frames < 2**62 else None
    kind = (sound.samplerate, sound.channels, sound.format, sound.subtype)
    info = AudioInfo(*kind, frames, sound.copy_metadata(), chunks, path=path)
    return AudioReader(name, info, _library_blocks(sound, name))


def _open_stream(stack: ExitStack, name: str, stream: IO[bytes]) -> AudioReader:
    start = stream.read(12)
    if not wav_header.is_wav(start):  # Other formats need seeking, so they are stored first.
        return _open_file(stack, name, _copy(stack, start, stream))
    header = wav_header.read(stream, start)
    if not header.subtype:
        raise NeuroEKFError("a pipe cannot carry this WAV encoding. Send PCM, or name the file.")
    return _open_wav(name, stream, header, None)


def _open(stack: ExitStack, name: str, path: Path, raw: RawFormat | None) -> AudioReader:
    if raw is None and path != PIPE and path.is_file():
        return _open_file(stack, name, path)
    stream = sys.stdin.buffer if path == PIPE else stack.enter_context(path.open("rb"))
    if raw is None:
        return _open_stream(stack, name, stream)
    info = AudioInfo(raw.rate, raw.channels, "RAW", raw.subtype)
    return AudioReader(name, info, _pcm_blocks(stream, raw.subtype, raw.channels))


@contextmanager
def open_audio(path: Path, raw: RawFormat | None = None) -> Iterator[AudioReader]:
    """The content decides the format, not the name. `-` is standard input."""
    name = "standard input" if path == PIPE else str(path)
    with ExitStack() as stack:
        with about(name):
            try:
                reader = _open(stack, name, path, raw)
            except OSError as error:
                raise NeuroEKFError(f"cannot read it ({error.strerror}). Check the path.") from None
            limits.check_audio(reader.info.rate, reader.info.channels)
        yield reader


def read_audio(path: Path) -> tuple[np.ndarray, AudioInfo]:
    with open_audio(path) as reader:
        return reader.read(), reader.info

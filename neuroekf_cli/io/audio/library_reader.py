"""Decoding by libsndfile, held to what the file is known to contain."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import soundfile as sf

from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.io.audio import ffmpeg, id3, layout, metadata, mpeg, ogg, pcm
from neuroekf_cli.io.audio.formats import LIBRARY_CODECS, AudioInfo, library_name
from neuroekf_cli.io.audio.survey import Part

_UNKNOWN_LENGTH = 2**62


class _Sequential(sf.SoundFile):
    def seekable(self) -> bool:
        """soundfile seeks after each read if it can, which garbles a variable-rate MP3."""
        return False


def attempt(stack: ExitStack, path: Path) -> sf.SoundFile | None:
    try:
        return stack.enter_context(_Sequential(library_name(path)))
    except (sf.SoundFileError, TypeError):  # soundfile takes *.raw for headerless audio.
        return None


def _decoded(sound: sf.SoundFile, failures: list[Exception]) -> Iterator[np.ndarray]:
    while not failures:
        block = np.full((pcm.block_frames(sound.channels), sound.channels), np.nan)
        try:
            block = sound.read(out=block)
        except sf.SoundFileError as error:
            block = block[np.isfinite(block).all(1)]
            failures.append(error)
        if not len(block):
            return
        yield block


def _after(blocks: Iterable[np.ndarray], skip: int) -> Iterator[np.ndarray]:
    for block in blocks:
        if len(block) > skip:
            yield block[skip:]
        skip = max(0, skip - len(block))


def _blocks(
    name: str, path: Path, sound: sf.SoundFile, info: AudioInfo, order: list[int], part: Part
) -> Generator[np.ndarray, None, str]:
    """Returns what was wrong, if the audio's amount was not as stated."""
    frames = 0
    failures: list[Exception] = []
    if not (part.holed and ffmpeg.available()):
        for block in _after(_decoded(sound, failures), part.skip):
            frames += len(block)
            yield block if order == sorted(order) else np.ascontiguousarray(block[:, order])
    least = (info.frames or 1) if part.holed else part.least
    if frames < least and ffmpeg.available():
        with closing(ffmpeg.decode(name, path, ffmpeg.Track(info), quiet=True)) as again:
            for block in _after(again, frames):
                frames += len(block)
                yield block
        if part.holed or frames >= least:
            return f"its header or its audio is faulty. {frames / info.rate:.2f} s were recovered."
    if frames < least:
        way_out = "Copy it again from its source" if ffmpeg.available() else "Install ffmpeg"
        raise NeuroEKFError(
            f"it is damaged, and only {frames / info.rate:.2f} s of at least "
            f"{least / info.rate:.2f} s could be read. {way_out}."
        )
    if frames and info.frames and (frames < info.frames or failures):
        return f"it is cut off or damaged. The first {frames / info.rate:.2f} s were recovered."
    return ""


def read(
    name: str, path: Path, file: IO[bytes], sound: sf.SoundFile, part: Part, told: bool
) -> tuple[AudioInfo, Generator[np.ndarray, None, None]]:
    """`told`: the user knows already that the file is damaged."""
    frames = part.least if part.skip else sound.frames if sound.frames < _UNKNOWN_LENGTH else None
    if sound.subtype.startswith("MPEG") and not part.least:
        # Decoders differ in whether they play a frame that leans on a missing one.
        part = replace(part, least=mpeg.least_frames(file) - 2 * 1152)
        frames = None
    chunks = metadata.read_chunks(file, sound.format)
    tags = sound.copy_metadata() | id3.read(dict(chunks).get(b"ID3 ", b""))
    kind = (sound.samplerate, sound.channels, sound.format, sound.subtype)
    info = AudioInfo(*kind, frames, tags, chunks, codec=LIBRARY_CODECS.get(sound.subtype, ""))
    names = metadata.read_layout(file, info)
    mask = layout.mask_of(names, info.channels)
    info = replace(info, channel_mask=mask if info.channels > 2 else None)
    if info.codec == "vorbis" and (headers := ogg.read_headers(file)):
        info = replace(info, bitrate=ogg.nominal_bitrate(headers[0]))

    def blocks() -> Generator[np.ndarray, None, None]:
        order = layout.to_wave_order(names) if mask else []
        wrong = yield from _blocks(name, path, sound, info, order, part)
        if wrong and not told:
            warn(f"{name}: {wrong}")

    return info, blocks()

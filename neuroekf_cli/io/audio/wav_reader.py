"""The samples of an uncompressed WAV or RF64, from a file or a pipe."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import IO

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.io.audio import pcm, wav_header, wav_metadata
from neuroekf_cli.io.audio.formats import AudioInfo
from neuroekf_cli.io.audio.wav_header import WavHeader

_HARMLESS_BYTES = 4096  # Padding or a tagger's leavings. More that is unexplained may be audio.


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


def _past_metadata(stream: IO[bytes], order: str) -> bytes:
    """Skip the chunks behind a pipe's audio. Returns what was read of whatever follows them."""
    while wav_header.opens_metadata(opening := stream.read(8)):
        opening = opening[1:] + stream.read(1) if opening[0] == 0 else opening
        size = int.from_bytes(opening[4:], "little" if order == "<" else "big")
        if wav_header.is_bare_id3(opening) or opening[:3] == b"TAG":  # Outside any chunk.
            size = wav_header.MAX_METADATA_BYTES
        stream.read(min(size, wav_header.MAX_METADATA_BYTES))
    return opening


def _piped_blocks(name: str, stream: IO[bytes], header: WavHeader) -> Iterator[np.ndarray]:
    """A pipe cannot be measured beforehand, so a wrong size shows only when it is reached."""
    assert header.subtype
    form, size, frames = (header.subtype, header.channels, header.order), header.data_bytes, 0
    while True:
        claimed = frames + (size or 0) // header.block_align
        for block in pcm.blocks(stream, *form, size):
            frames += len(block)
            yield block
        if frames < claimed:
            short = claimed - frames
            warn(f"{name}: it ended {short} frames before its header said. What came was kept.")
        following = _past_metadata(stream, header.order)
        if len(following) < 8:
            return
        following += stream.read(5 if following[0] == 0 else 4)
        if not wav_header.is_wav(following[-12:]):
            break
        joined = wav_header.read(stream, following[-12:])
        if (joined.rate, joined.subtype, joined.channels, joined.order) != (header.rate, *form):
            raise NeuroEKFError(
                f"after {frames / header.rate:.2f} s a WAV of another format follows. "
                "Send one recording at a time."
            )
        size = joined.data_bytes
    if size:
        following += stream.read(_HARMLESS_BYTES)
        if len(following) < _HARMLESS_BYTES and not any(following):
            return
        warn(f"{name}: its header covers only a part of its audio. All of it was recovered.")
    ahead = len(following) - len(following) % header.block_align
    yield from pcm.blocks(io.BytesIO(following[:ahead]), *form)
    yield from pcm.blocks(stream, *form, rest=following[ahead:])


def read(
    name: str, stream: IO[bytes], header: WavHeader, piped: bool
) -> tuple[AudioInfo, Iterator[np.ndarray]]:
    """`stream` stands at the audio."""
    assert header.subtype
    size = header.data_bytes
    frames = size // header.block_align if size else None
    form = (header.rate, header.channels, header.container, header.subtype, frames)
    if piped:
        blocks = _piped_blocks(name, stream, header)
    else:
        blocks = pcm.blocks(stream, header.subtype, header.channels, header.order, size)
    if header.subtype == "PCM_32" and header.bits == 24:
        blocks = _refuse_low_justified(blocks)
    info = AudioInfo(*form, channel_mask=header.channel_mask)
    return wav_metadata.described(info, header.chunks if header.order == "<" else []), blocks

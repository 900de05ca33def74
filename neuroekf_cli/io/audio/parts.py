"""Several recordings as one stream: files that were joined byte to byte, or tracks side by side."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import pairwise
from typing import IO

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.resample import resample_blocks
from neuroekf_cli.errors import NeuroEKFError, warn, warnings_to
from neuroekf_cli.io.audio import pcm, wav_header
from neuroekf_cli.io.audio.formats import AudioInfo

Opened = tuple[AudioInfo, Iterator[np.ndarray]]
Opener = Callable[[ExitStack], Opened]
_MAX_PARTS = 10_000
_WINDOW, _OVERLAP = 1 << 20, 64


def split(file: IO[bytes], later: Sequence[int]) -> list[range]:
    """The bytes of each part, given where those after the first begin."""
    if len(later) >= _MAX_PARTS:
        raise NeuroEKFError(f"it is joined from over {_MAX_PARTS:,} streams. Split it first.")
    return [range(*pair) for pair in pairwise([0, *later, file.seek(0, os.SEEK_END)])]


def of_wav(file: IO[bytes]) -> list[range]:
    starts: list[int] = []
    position, end = file.seek(0), os.fstat(file.fileno()).st_size
    while len(starts) <= _MAX_PARTS and wav_header.is_wav(opening := file.read(28)):
        starts.append(position)
        size = opening[20:] if opening[12:16] == b"ds64" else opening[4:8]
        position += 8 + int.from_bytes(size, "big" if opening[:4] == b"RIFX" else "little")
        position = file.seek(file.seek(min(position, end)) + (file.read(1) == b"\0"))
    return split(file, starts[1:])


def recurring(file: IO[bytes], opening: bytes) -> list[int]:
    """The places of a pattern with which files begin, but for the first."""
    places: list[int] = []
    position = file.seek(0)
    while len(places) <= _MAX_PARTS and (window := file.read(_WINDOW + _OVERLAP)):
        found = (match.start() for match in re.finditer(opening, window, re.DOTALL))
        places += [position + at for at in found if at < _WINDOW]
        position = file.seek(position + _WINDOW)
    return places[1:]


def _conformed(
    blocks: Iterator[np.ndarray], rate: int, whole: AudioInfo
) -> Generator[np.ndarray, None, None]:
    """At the rate of `whole`, and with its channels. Mono sounds in all of them."""

    def widened(block: np.ndarray) -> np.ndarray:
        if (channels := block.shape[1]) == whole.channels:
            return block
        return block @ np.maximum(np.eye(channels, whole.channels), channels == 1)

    yield from filter(len, resample_blocks(map(widened, blocks), whole.channels, rate, whole.rate))


def warn_of_change(name: str, info: AudioInfo) -> None:
    warn(
        f"{name}: its rate or its channels change part-way. "
        f"All of it was brought to {info.rate} Hz and {info.channels} channels."
    )


def in_turn(stack: ExitStack, name: str, openers: Sequence[Opener]) -> Opened:
    """The first part's metadata, with a rate, channels and depth that lose nothing of any.

    Only one part is open at a time, since a recorded broadcast can have thousands.
    """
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
        if info.has_video:
            raise NeuroEKFError(
                f"it is {len(openers)} videos joined byte to byte, of which only the first "
                f"{(info.frames or 0) / info.rate:.2f} s play. Join them in a video editor."
            )
        infos.append(replace(info, chunks=(), covers=()) if infos else info)
    rate, widest = max(info.rate for info in infos), max(infos, key=lambda info: info.channels)
    whole = replace(
        infos[0],
        rate=rate,
        channels=widest.channels,
        channel_mask=widest.channel_mask,
        track_channels=widest.track_channels,
        subtype=max((info.subtype for info in infos), key=lambda s: pcm.WIDTHS.get(s, 0)),
        frames=sum((info.frames or 0) * rate // info.rate for info in infos) or None,
    )
    if len({(info.rate, info.channels) for info in infos}) > 1:
        warn_of_change(name, whole)

    def blocks() -> Generator[np.ndarray, None, None]:
        for opener in openers:
            with ExitStack() as own:
                part, found = opener(own)
                yield from _conformed(found, part.rate, whole)

    return whole, stack.enter_context(closing(blocks()))


def side_by_side(tracks: Sequence[Opened]) -> Opened:
    """At the highest rate. A track that ends early goes on in silence."""
    if len(tracks) == 1:
        return tracks[0]
    infos, rate = [info for info, _ in tracks], max(info.rate for info, _ in tracks)
    sources = [_conformed(own, info.rate, replace(info, rate=rate)) for info, own in tracks]

    def blocks() -> Iterator[np.ndarray]:
        held = [np.empty((0, info.channels)) for info in infos]
        while True:
            held = [h if len(h) else next(own, h) for h, own in zip(held, sources, strict=True)]
            if not (size := min(filter(None, map(len, held)), default=0)):
                return
            yield np.hstack([h[:size] if len(h) else np.zeros((size, h.shape[1])) for h in held])
            held = [h[size:] for h in held]

    whole = replace(
        infos[0],
        rate=rate,
        channels=sum(info.channels for info in infos),
        channel_mask=None,
        frames=(infos[0].frames or 0) * rate // infos[0].rate or None,
        bitrate=sum(i.bitrate or 0 for i in infos) if all(i.bitrate for i in infos) else None,
        tracks=tuple(info.tracks[0] for info in infos),
        track_channels=tuple(info.channels for info in infos),
    )
    return whole, blocks()

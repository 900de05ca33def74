"""Recordings that were joined byte to byte, read as one."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from neuroekf_cli.errors import warn
from neuroekf_cli.io.audio import layout, pcm
from neuroekf_cli.io.audio.formats import AudioInfo

Opener = Callable[[ExitStack], tuple[AudioInfo, Iterator[np.ndarray]]]


def common_form(name: str, parts: Sequence[AudioInfo]) -> AudioInfo:
    """The first part's metadata, with a rate, channels and depth that lose nothing of any."""
    rate, widest = max(part.rate for part in parts), max(parts, key=lambda part: part.channels)
    if len({(part.rate, part.channels) for part in parts}) > 1:
        warn(
            f"{name}: its rate or its channels change part-way. "
            f"All of it was brought to {rate} Hz and {widest.channels} channels."
        )
    return replace(
        parts[0],
        rate=rate,
        channels=widest.channels,
        channel_mask=widest.channel_mask,
        subtype=max((part.subtype for part in parts), key=lambda s: pcm.WIDTHS.get(s, 0)),
        frames=sum((part.frames or 0) * rate // part.rate for part in parts) or None,
    )


def _routing(part: AudioInfo, whole: AudioInfo) -> np.ndarray:
    """(part's channels, whole's channels): by name where that works, and otherwise by number."""
    ours, theirs = (layout.names_of(info.channel_mask) for info in (part, whole))
    if part.channels == 1:
        return np.array([[n == "FC" for n in theirs] if "FC" in theirs else [1] * whole.channels])
    if len(ours) == part.channels and len(theirs) == whole.channels and set(ours) <= set(theirs):
        return np.equal.outer(ours, theirs)
    return np.eye(part.channels, whole.channels)


def _resampled(blocks: Iterator[np.ndarray], part: AudioInfo, rate: int) -> Iterator[np.ndarray]:
    import soxr

    stream = soxr.ResampleStream(part.rate, rate, part.channels, "float64")
    yield from (stream.resample_chunk(np.ascontiguousarray(block)) for block in blocks)
    yield stream.resample_chunk(np.empty((0, part.channels)), last=True)


def blocks(openers: Sequence[Opener], whole: AudioInfo) -> Generator[np.ndarray, None, None]:
    for opener in openers:
        with ExitStack() as stack:
            part, own = opener(stack)
            routing = _routing(part, whole)
            for block in own if part.rate == whole.rate else _resampled(own, part, whole.rate):
                if len(block):
                    yield block if part.channels == whole.channels else block @ routing

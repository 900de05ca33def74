"""Streams of (frames, ...) blocks: cut, watched, and queued."""

from __future__ import annotations

import contextvars
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

_PIECE_SAMPLES = 1 << 18
_BLOCKS_AHEAD = 4


def pieces(block: np.ndarray) -> Iterator[np.ndarray]:
    """Views that are cheap to copy, however many channels there are. None for an empty block."""
    size = max(1, _PIECE_SAMPLES // block.shape[1])
    return (block[at : at + size] for at in range(0, len(block), size))


def joined(blocks: Iterable[np.ndarray], most_frames: int, channels: int) -> np.ndarray:
    """As one array, without holding them all beside it."""
    out, done = np.empty((most_frames, channels)), 0
    for block in blocks:
        out[done : done + len(block)] = block
        done += len(block)
    return out[:done]


def between(blocks: Iterable[np.ndarray], start: int, end: int | None) -> Iterator[np.ndarray]:
    position = 0
    for block in blocks:
        part = block[max(0, start - position) : None if end is None else end - position]
        position += len(block)
        if len(part):
            yield part
        if end is not None and position >= end:
            return


def tapped(
    blocks: Iterable[np.ndarray], tap: Callable[[np.ndarray], object]
) -> Iterator[np.ndarray]:
    for block in blocks:
        tap(block)
        yield block


def prefetched(blocks: Iterable[np.ndarray], wanted: bool = True) -> Iterator[np.ndarray]:
    """The next few blocks are made in another thread while this one is used."""
    if not wanted:
        yield from blocks
        return
    source, context = iter(blocks), contextvars.copy_context()

    def following() -> np.ndarray | None:
        return next(source, None)

    with ThreadPoolExecutor(1) as pool:
        ahead = deque(pool.submit(context.run, following) for _ in range(_BLOCKS_AHEAD))
        while (block := ahead.popleft().result()) is not None:
            ahead.append(pool.submit(context.run, following))
            yield block


class FrameQueue:
    """Blocks go in, and any number of frames comes out. When it runs dry it draws on `source`."""

    def __init__(self, channels: int, source: Iterable[np.ndarray] = ()) -> None:
        self._blocks: deque[np.ndarray] = deque()
        self._channels, self._source, self.frames = channels, iter(source), 0

    def put(self, block: np.ndarray) -> None:
        if len(block):
            single = block.astype(np.float32)  # Half the memory, and exact for most recordings.
            self._blocks.append(single if np.array_equal(single, block) else block.copy())
            self.frames += len(block)

    def take(self, frames: int) -> np.ndarray:
        while self.frames < frames:
            self.put(next(self._source))
        out, done = np.empty((frames, self._channels)), 0
        while done < frames:
            block = self._blocks.popleft()
            count = min(len(block), frames - done)
            out[done : done + count] = block[:count]
            if count < len(block):
                self._blocks.appendleft(block[count:])
            done += count
        self.frames -= frames
        return out

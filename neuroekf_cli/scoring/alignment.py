"""Two versions of a recording side by side, in memory that neither length nor width can grow."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.blocks import between
from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.dsp.delay import find_delay
from neuroekf_cli.dsp.resample import resample_blocks
from neuroekf_cli.errors import warn

Blocks = Iterable[np.ndarray]
LONGEST_DELAY_SECONDS = 1
_BLOCK_SAMPLES = 1 << 18
_SEARCH_SECONDS = 20
_MOST_SEARCHED = 1 << 20  # Frames.
_TAPE_BYTES_IN_MEMORY = 32 << 20


class Replayable(NamedTuple):
    """Audio that can be read more than once. A number series has no rate."""

    blocks: Callable[[], Blocks]
    rate: int | None
    channels: int
    channel_mask: int | None = None

    @classmethod
    def of(cls, samples: np.ndarray, rate: int | None) -> Replayable:
        size = max(1, _BLOCK_SAMPLES // samples.shape[1])
        starts = range(0, len(samples), size)
        return cls(lambda: (samples[at : at + size] for at in starts), rate, samples.shape[1])

    def at_rate(self, rate: int | None) -> Replayable:
        if not (own := self.rate) or not rate:
            return self
        return self._replace(
            blocks=lambda: resample_blocks(self.blocks(), self.channels, own, rate), rate=rate
        )

    def between(self, start: int, end: int | None = None) -> Iterator[np.ndarray]:
        """A negative start gives silence first."""
        size = max(1, _BLOCK_SAMPLES // self.channels)
        for at in range(start, 0, size):
            yield np.zeros((min(size, -at), self.channels))
        yield from between(self.blocks(), start, end)


def openings(first: Replayable, second: Replayable) -> tuple[np.ndarray, np.ndarray]:
    """The same stretch of the first's loudest channel in both, from near their start."""
    assert first.rate
    end, channel = _SEARCH_SECONDS * first.rate, 0
    if first.channels > 1:
        channel = int(np.argmax(sum(np.square(block).sum(0) for block in first.between(0, end))))
    one, two = (
        np.concatenate([np.empty(0), *(block[:, channel].copy() for block in each.between(0, end))])
        for each in (first, second)
    )
    shared = min(len(one), len(two))
    starts = range(0, max(1, shared - _MOST_SEARCHED), first.rate)
    start = max(starts, key=lambda at: np.linalg.norm(one[at : at + _MOST_SEARCHED]))
    return one[start : start + _MOST_SEARCHED].copy(), two[start : start + _MOST_SEARCHED].copy()


def delay_between(early: np.ndarray, late: np.ndarray, rate: int) -> int:
    """A delay counts only if undoing it makes the waveforms agree better."""

    def agreement(delay: int) -> float:
        a, b = early[max(0, -delay) :], late[max(0, delay) :]
        return abs(float(a[: len(b)] @ b[: len(a)]))

    if not (len(early) and len(late)):
        return 0
    delay = find_delay(early, late, LONGEST_DELAY_SECONDS * rate) or 0
    return delay if agreement(delay) > agreement(0) else 0


def side_by_side(
    first: Blocks, second: Blocks, channels: int, slack: float = np.inf
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As far as both go. A difference of over `slack` frames gets a warning."""
    size, extra = max(1, _BLOCK_SAMPLES // channels), 0
    for a, b in zip_longest(rechunk(first, size), rechunk(second, size), fillvalue=np.empty(0)):
        extra += len(b) - len(a)
        if shared := min(len(a), len(b)):
            yield a[:shared], b[:shared]
    if abs(extra) > slack:
        warn(f"it and its clean version differ in length. {abs(extra)} samples were not scored.")


class Tape:
    """Takes pairs block by block and gives them back channel by channel. A wide one is on disk."""

    def __init__(self, channels: int) -> None:
        room = _TAPE_BYTES_IN_MEMORY // channels
        self._tracks = [tempfile.SpooledTemporaryFile(room) for _ in range(channels)]  # noqa: SIM115
        self.frames = 0

    def append(self, first: np.ndarray, second: np.ndarray) -> None:
        pairs = np.stack([first.T, second.T], -1, dtype=np.float32)
        for track, pair in zip(self._tracks, pairs, strict=True):
            track.write(pair.tobytes())
        self.frames += len(first)

    def take(self, frames: int) -> Iterator[np.ndarray]:
        """Removes the oldest frames, and gives each channel's as (2, frames)."""
        self.frames -= frames
        for track in self._tracks:
            track.seek(0)
            taken = np.frombuffer(track.read(8 * frames), np.float32).reshape(-1, 2)
            taken, rest = taken.T.astype(float, order="C"), track.read()
            track.seek(0)
            track.truncate()
            track.write(rest)
            del rest
            yield taken

    def close(self) -> None:
        for track in self._tracks:
            track.close()

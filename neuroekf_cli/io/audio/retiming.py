"""Moves a video's other streams by the cuts in its sound."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import accumulate
from typing import Any

import av

from neuroekf_cli.dsp.time_map import Span

_NEVER = 1e7  # Seconds. A cut that ends here takes all that follows it.


class Cuts:
    """A `TimeMap` for one time after another, which is quick for thousands of cuts."""

    def __init__(self, spans: Sequence[Span], open_ended: bool) -> None:
        self._spans = list(spans)
        if open_ended:  # A picture may outlast its sound.
            self._spans[-1] = spans[-1][0], _NEVER
        self._gone = [0.0, *accumulate(end - start for start, end in self._spans)]

    def __call__(self, seconds: float) -> float:
        count = bisect.bisect(self._spans, (seconds, math.inf))
        still_to_come = max(0, self._spans[count - 1][1] - seconds) if count else 0
        return seconds - self._gone[count] + still_to_come

    def between_frames(self, first: float, rate: Fraction) -> Cuts:
        """On the grid of a picture that starts at `first`, so that its rate stays constant."""
        spans = []
        for start, end in self._spans:
            frame, count = round((start - first) * rate), round((end - start) * rate)
            if (
                end < _NEVER and abs(end - start - count / rate) > 1e-3
            ):  # They keep to no such grid.
                return self
            spans.append((first + float(frame / rate), first + float((frame + count) / rate)))
        return Cuts(spans, open_ended=False)


class Retimer:
    """For subtitles and data. What lies wholly within a cut is dropped."""

    def __init__(self, cuts: Cuts, time_base: Fraction) -> None:
        self._cuts, self._tick = cuts, float(time_base)

    def _moved(self, ticks: int) -> int:
        return round(self._cuts(ticks * self._tick) / self._tick)

    def __call__(self, packet: av.Packet) -> Iterator[av.Packet]:
        if packet.pts is None:
            return
        start, end = self._moved(packet.pts), self._moved(packet.pts + (packet.duration or 0))
        if end > start or not packet.duration:
            packet.pts, packet.dts, packet.duration = start, start, end - start
            yield packet

    def flush(self) -> Iterator[av.Packet]:
        yield from ()


class SoundRetimer(Retimer):
    """Drops whole packets, so that the track is never over half a packet out of step."""

    _due: int | None = None  # The end of the last packet that was kept.

    def __call__(self, packet: av.Packet) -> Iterator[av.Packet]:
        if packet.pts is None:
            return
        length = packet.duration or 0
        start = self._moved(packet.pts + length) - length
        due = min(start + length, packet.pts) if self._due is None else self._due
        if 2 * (due - start) <= length:
            packet.pts = packet.dts = due if start - due < length else start
            self._due = packet.pts + length
            yield packet


class PictureRetimer(Retimer):
    """For decoded frames, or packets that each hold a whole one.

    A frame is shown until the next, which may be long at a variable rate. It stays if enough of
    that time is outside the cuts. With a `grid`, the cuts are whole frames at that rate.
    """

    def __init__(self, cuts: Cuts, time_base: Fraction, grid: Fraction | None) -> None:
        super().__init__(cuts, time_base)
        self._grid, self._held = grid, list[Any]()
        self._usual = max(1, round(1 / (grid or 25) / time_base))

    def _until(self, end: int) -> Iterator[Any]:
        frame = self._held.pop()
        length, start = end - frame.pts, max(0, self._moved(frame.pts))
        shown = self._moved(end) - start
        if shown > 0 and 2 * shown >= min(length, self._usual):
            frame.pts, frame.dts, frame.duration = start, start, shown
            yield frame

    def __call__(self, frame: Any) -> Iterator[Any]:
        if frame.pts is None or (self._held and frame.pts <= self._held[0].pts):
            frame.pts = self._held[0].pts + self._usual if self._held else 0
        if self._held:
            yield from self._until(frame.pts)
        elif self._grid:
            self._cuts = self._cuts.between_frames(frame.pts * self._tick, self._grid)
        self._held.append(frame)

    def flush(self) -> Iterator[Any]:
        if self._held:
            yield from self._until(self._held[0].pts + (self._held[0].duration or self._usual))

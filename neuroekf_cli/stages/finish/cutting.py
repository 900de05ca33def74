"""What the stages that cut pauses share: making the cuts, with a cross-fade at each."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterable

import numpy as np

from neuroekf_cli.dsp.time_map import Span
from neuroekf_cli.stages.finish.sounds import Sounds
from neuroekf_cli.stages.protocol import Blueprint, Stage

_FADE_SECONDS, _LEAST_CUT_SECONDS = 0.02, 0.05


class Cutting(Stage):
    """It waits for the whole timeline, so a pause of any length passes in flat memory."""

    measures = True

    def __init__(self, blueprint: Blueprint) -> None:
        self._rate, self._channels = blueprint.rate, blueprint.channels
        self._blueprint, self._time_map = blueprint, blueprint.time_map
        self.cuts: list[Span] = []  # In the time of its own input.
        fade = round(_FADE_SECONDS * blueprint.rate)
        self._fade_in = np.sin(np.pi / 2 * (np.arange(fade)[:, None] + 0.5) / fade)
        self._leaving = np.zeros((fade, self._channels))  # The latest cut's start, fading out.
        self._ahead: deque[tuple[int, int]] = deque()
        self.latency = self._seen = self._frames = 0

    @abstractmethod
    def _choose(self, sounds: Sounds) -> Iterable[Span]:
        """The cuts, in order."""

    def _in_frames(self, start: float, end: float, to_the_end: bool) -> tuple[int, int]:
        """Beside a picture, a cut shrinks to a whole number of its frames."""
        if (grid := self._blueprint.destination.picture_rate) and not to_the_end:
            start, end = math.ceil(start * grid) / grid, math.floor(end * grid) / grid
        return round(start * self._rate), round(end * self._rate)

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        sounds = Sounds(self._blueprint, recording)
        self._frames = sounds.frames
        for span in self._choose(sounds):
            start, end = self._in_frames(*span, to_the_end=span[1] == sounds.seconds)
            if end - start >= _LEAST_CUT_SECONDS * self._rate:
                self._ahead.append((start, end))
                self._time_map.trimmed_end |= end == self._frames
        self.cuts = [(start / self._rate, end / self._rate) for start, end in self._ahead]
        self._time_map.cut(self.cuts)

    def _overlap(self, count: int, start: int) -> tuple[slice, slice]:
        """Where a fade that begins at `start` lies in the present block, and which part of it."""
        low, high = np.clip([start - self._seen, start - self._seen + len(self._fade_in)], 0, count)
        first = max(0, self._seen + low - start)
        return slice(low, high), slice(first, first + high - low)

    def process(self, block: np.ndarray) -> np.ndarray:
        block, keep, fade = block.copy(), np.ones(len(block), bool), len(self._fade_in)
        while self._ahead and self._ahead[0][0] - fade < self._seen + len(block):
            start, end = self._ahead[0]
            keep[max(0, start - self._seen) : max(0, end - self._seen)] = False
            if end == self._frames:
                here, part = self._overlap(len(block), start - fade)
                block[here] *= self._fade_in[::-1][part]
            elif start:
                here, part = self._overlap(len(block), start)
                self._leaving[part] = block[here] * self._fade_in[::-1][part]
            here, part = self._overlap(len(block), end)
            block[here] = block[here] * self._fade_in[part] + self._leaving[part]
            if end + fade > self._seen + len(block):
                break
            self._ahead.popleft()
        self._seen += len(block)
        return block[keep]

    def flush(self) -> np.ndarray:
        return np.empty((0, self._channels))

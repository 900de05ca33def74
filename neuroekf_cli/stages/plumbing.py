"""Stages that change only the rate or the length, or nothing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from neuroekf_cli.dsp.resample import Resampler
from neuroekf_cli.dsp.time_map import Span
from neuroekf_cli.errors import OutOfRange
from neuroekf_cli.stages.protocol import Format, Unreported


class Resample(Unreported):
    def __init__(self, input_format: Format, rate: int) -> None:
        self._resampler = Resampler(input_format.rate, rate, input_format.channels)
        self._rate, self.latency = rate, input_format.rate // 4

    def gives(self, input_format: Format) -> Format:
        return input_format._replace(rate=self._rate)

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._resampler(block)

    def flush(self) -> np.ndarray:
        return self._resampler.flush()

    def delays(self, name: str, rate: int) -> dict[str, float]:
        """Its latency is a loose bound on a few milliseconds."""
        return {}


class Tap(Unreported):
    """Changes nothing. It shows `each` block, and calls `at_end` after the last."""

    latency = 0

    def __init__(
        self,
        input_format: Format,
        each: Callable[[np.ndarray], object] = lambda _: None,
        at_end: Callable[[], object] = lambda: None,
    ) -> None:
        self._channels, self._each, self._at_end = input_format.channels, each, at_end

    def process(self, block: np.ndarray) -> np.ndarray:
        self._each(block)
        return block.copy()

    def flush(self) -> np.ndarray:
        self._at_end()
        return np.empty((0, self._channels))


class Excerpt(Unreported):
    """Hands on the frames from `start` to `end`, for a preview."""

    latency = 0

    def __init__(self, channels: int, start: int, end: int | None = None) -> None:
        self._channels, self._start, self._end, self._seen = channels, start, end, 0

    def process(self, block: np.ndarray) -> np.ndarray:
        first = max(0, self._start - self._seen)
        part = block[first : None if self._end is None else max(0, self._end - self._seen)]
        self._seen += len(block)
        self.finished = self._end is not None and self._seen >= self._end
        return part.copy()

    def flush(self) -> np.ndarray:
        if self._seen <= self._start:
            raise OutOfRange("it ends before the preview. Choose an earlier stretch.")
        return np.empty((0, self._channels))


def previewed(input_format: Format, preview: Span | None) -> Excerpt:
    """Without a preview, all of the input."""
    if not preview:
        return Excerpt(input_format.channels, 0)
    start, end = (round(seconds * input_format.rate) for seconds in preview)
    return Excerpt(input_format.channels, start, end)

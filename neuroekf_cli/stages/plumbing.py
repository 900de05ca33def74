"""Stages that change only the rate or the length, and have nothing to report."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.errors import OutOfRange
from neuroekf_cli.stages.protocol import Format, Report, Stage


class _Silent(Stage):
    def reports(self, name: str) -> dict[str, Report]:
        return {}


class Resample(_Silent):
    def __init__(self, taken: Format, rate: int) -> None:
        import soxr

        self._stream = soxr.ResampleStream(taken.rate, rate, taken.channels, "float64", "VHQ")
        self._rate, self._channels, self.latency = rate, taken.channels, taken.rate // 4

    def gives(self, taken: Format) -> Format:
        return taken._replace(rate=self._rate)

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._stream.resample_chunk(np.ascontiguousarray(block))

    def flush(self) -> np.ndarray:
        return self._stream.resample_chunk(np.empty((0, self._channels)), last=True)


class Excerpt(_Silent):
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

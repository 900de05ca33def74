"""`--mono`: one channel, to which an inverted, delayed or dead channel does no harm."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.estimation.tracks.fold import MOST_DELAY_SECONDS, Fold, find_fold
from neuroekf_cli.stages.protocol import Format, Report, Stage


class Mono(Stage):
    """One fold for the whole recording, since a changing delay or polarity would be heard."""

    def __init__(self, taken: Format, fold: Fold | None = None) -> None:
        self._taken, self.measures = taken, fold is None
        self._fold = fold or find_fold((), taken.rate, taken.channels)
        size, ahead = taken.rate // 2, 2 * round(MOST_DELAY_SECONDS * taken.rate)
        self._chunker, self.latency = Chunker(size, ahead, ahead), size + ahead

    def gives(self, taken: Format) -> Format:
        return Format(taken.rate, 1)

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        self._fold = find_fold(recording, self._taken.rate, self._taken.channels)

    def _folded(self, block: np.ndarray, last: bool) -> np.ndarray:
        chunks = self._chunker.push(block, last)
        parts = (self._fold.apply(window, span, self._taken.rate) for window, span in chunks)
        return np.concatenate([np.empty((0, 1)), *parts])

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._folded(block, last=False)

    def flush(self) -> np.ndarray:
        return self._folded(np.empty((0, self._taken.channels)), last=True)

    def report(self) -> Report:
        return {
            "gains": self._fold.gains.tolist(),
            "delays_ms": (1000 * self._fold.delays / self._taken.rate).tolist(),
            "quadrature_channels": [channel + 1 for channel in self._fold.quadrature],
        }

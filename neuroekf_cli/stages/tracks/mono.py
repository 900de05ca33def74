"""`--mono`: one channel, to which an inverted, delayed or dead channel does no harm."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.estimation.tracks.fold import MOST_DELAY_SECONDS, Fold, find_fold
from neuroekf_cli.stages.plumbing import Tap
from neuroekf_cli.stages.protocol import Format, Report, Unreported


class Folding(Unreported):
    """One fold for the whole recording, since a changing delay or polarity would be heard.

    `fold` is first asked for when there is audio.
    """

    def __init__(self, taken: Format, fold: Callable[[], Fold]) -> None:
        self._taken, self._fold = taken, fold
        size, ahead = taken.rate // 2, 2 * round(MOST_DELAY_SECONDS * taken.rate)
        self._chunker, self.latency = Chunker(size, ahead, ahead), size + ahead

    def gives(self, taken: Format) -> Format:
        return Format(taken.rate, 1)

    def _folded(self, block: np.ndarray, last: bool) -> np.ndarray:
        chunks = self._chunker.push(block, last)
        parts = (self._fold().apply(window, span, self._taken.rate) for window, span in chunks)
        return np.concatenate([np.empty((0, 1)), *parts])

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._folded(block, last=False)

    def flush(self) -> np.ndarray:
        return self._folded(np.empty((0, self._taken.channels)), last=True)


class FoldSearch(Tap):
    """Finds the fold in a first pass, and leaves it to its `folding` stages."""

    measures = True

    def __init__(self, taken: Format) -> None:
        super().__init__(taken)
        self._taken, self._fold = taken, find_fold((), taken.rate, taken.channels)

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        self._fold = find_fold(recording, self._taken.rate, self._taken.channels)

    def folding(self) -> Folding:
        return Folding(self._taken, lambda: self._fold)

    def reports(self, name: str) -> dict[str, Report]:
        return {name: self.report()}

    def report(self) -> Report:
        return {
            "gains": self._fold.gains.tolist(),
            "delays_ms": (1000 * self._fold.delays / self._taken.rate).tolist(),
            "quadrature_channels": [channel + 1 for channel in self._fold.quadrature],
        }

"""`--mono`: one channel, to which an inverted, delayed or dead channel does no harm."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.stages.plumbing import Tap
from neuroekf_cli.stages.protocol import Format, Report, Unreported
from neuroekf_cli.stages.tracks.fold import MOST_DELAY_SECONDS, Fold, find_fold


class Folding(Unreported):
    """One fold for the whole recording, since a changing delay or polarity would be heard.

    `fold` is first asked for when there is audio.
    """

    def __init__(self, input_format: Format, fold: Callable[[], Fold]) -> None:
        self._input_format, self._fold = input_format, fold
        size, ahead = input_format.rate // 2, 2 * round(MOST_DELAY_SECONDS * input_format.rate)
        self._chunker, self.latency = Chunker(size, ahead, ahead), size + ahead

    def gives(self, input_format: Format) -> Format:
        return Format(input_format.rate, 1)

    def _folded(self, block: np.ndarray, last: bool) -> np.ndarray:
        chunks = self._chunker.push(block, last)
        parts = (
            self._fold().apply(window, span, self._input_format.rate) for window, span in chunks
        )
        return np.concatenate([np.empty((0, 1)), *parts])

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._folded(block, last=False)

    def flush(self) -> np.ndarray:
        return self._folded(np.empty((0, self._input_format.channels)), last=True)


class FoldSearch(Tap):
    """Finds the fold in a first pass, and leaves it to its `folding` stages."""

    measures = True

    def __init__(self, input_format: Format) -> None:
        super().__init__(input_format)
        self._input_format, self._fold = (
            input_format,
            find_fold((), input_format.rate, input_format.channels),
        )

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        self._fold = find_fold(recording, self._input_format.rate, self._input_format.channels)

    def folding(self) -> Folding:
        return Folding(self._input_format, lambda: self._fold)

    def reports(self, name: str) -> dict[str, Report]:
        return {name: self.report()}

    def report(self) -> Report:
        return {
            "gains": self._fold.gains.tolist(),
            "delays_ms": (1000 * self._fold.delays / self._input_format.rate).tolist(),
            "quadrature_channels": [channel + 1 for channel in self._fold.quadrature],
        }

"""What a lossy codec will do to the loudness and the peaks, from a trial on a few passages."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk

_PASSAGE_SECONDS, _FADE_SECONDS = 0.5, 0.01
_FEWEST, _MOST, _ONE_IN = 16, 120, 14  # Of the passages.


class PeakiestPassages:
    """Keeps those with the highest peaks, which a codec is likeliest to lift past the ceiling."""

    def __init__(self, rate: int) -> None:
        self._size, self._seen = round(_PASSAGE_SECONDS * rate), 0
        self._kept: list[tuple[float, int, np.ndarray]] = []
        edges = np.minimum(np.arange(self._size), np.arange(self._size)[::-1])
        self._fade = np.minimum(edges / (_FADE_SECONDS * rate), 1)[:, None]

    def among(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Hands the audio on."""
        for passage in rechunk(blocks, self._size):
            yield passage
            self._seen += 1
            peak = float(max(passage.max(), -passage.min()))
            if len(passage) == self._size and (len(self._kept) < _MOST or peak > self._kept[0][0]):
                push = heapq.heappush if len(self._kept) < _MOST else heapq.heappushpop
                push(self._kept, (peak, self._seen, passage.astype(np.float32)))

    def passages(self) -> list[np.ndarray]:
        """None of a recording so short that it may as well be tried whole."""
        if self._seen < 4 * _FEWEST:
            return []
        chosen = heapq.nlargest(max(_FEWEST, self._seen // _ONE_IN), self._kept)
        return [passage * self._fade for _, _, passage in sorted(chosen, key=lambda kept: kept[1])]

"""A stage for one channel that mends it in windows at fixed positions."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.stages.protocol import Stage


class Windowed(Stage):
    """Sizes are in hops, so that neighbouring windows fit the same frames where they overlap."""

    def __init__(self, hop: int, size: int, context: int) -> None:
        self._chunker = Chunker(size * hop, context * hop, context * hop)
        self.latency = (size + context) * hop
        self._fade_out = np.linspace(1, 0, hop)
        self._overlap = np.empty(0)

    @abstractmethod
    def _mend(self, window: np.ndarray, span: slice) -> np.ndarray:
        """The whole window, mended. Only what lies in `span` counts towards the report."""

    def _advance(self, block: np.ndarray, last: bool) -> np.ndarray:
        parts = [np.empty(0)]
        for window, span in self._chunker.push(block[:, 0], last):
            mended = self._mend(window, span)
            part, count = mended[span].copy(), len(self._overlap)
            # Two windows may mend a gap on their border differently, and a step would click.
            part[:count] += self._fade_out[:count] * (self._overlap - part[:count])
            self._overlap = mended[span.stop :][: len(self._fade_out)]
            parts.append(part)
        return np.concatenate(parts)[:, None]

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._advance(block, last=False)

    def flush(self) -> np.ndarray:
        return self._advance(np.empty((0, 1)), last=True)

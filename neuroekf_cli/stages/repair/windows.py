"""A stage for one channel that mends it in windows at fixed positions."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.networks.windows import PERIOD
from neuroekf_cli.stages.protocol import Blueprint, Report, Stage

_NOTICED = 1e-4  # Of a window's peak. A smaller change, such as a filter's tail, is no place.


class Windowed(Stage):
    """Sizes are in hops, so that neighbouring windows fit the same frames where they overlap."""

    def __init__(
        self, blueprint: Blueprint, hop: int, size: int, context: int, past: int | None = None
    ) -> None:
        self._rate, self._scene, self._places = blueprint.rate, blueprint.scene, set[int]()
        self._chunker = Chunker(size * hop, (past or context) * hop, context * hop)
        self.latency = (size + context) * hop
        self._done = 0  # Frames before the span that is being mended.
        self._fade_out = np.linspace(1, 0, hop)
        self._overlap = np.empty(0)

    @abstractmethod
    def _mend(self, window: np.ndarray, span: slice) -> np.ndarray:
        """The whole window, mended. Only what `_counts` goes into the report."""

    def _times(self, places: np.ndarray, span: slice) -> np.ndarray:
        return (self._done + places - span.start) / self._rate

    def _counts(self, places: np.ndarray, span: slice) -> np.ndarray:
        """Which of these rising places in the window lie in the span, and reach the output."""
        delivered = self._scene.is_delivered(self._times(places, span))
        return delivered & (places >= span.start) & (places < span.stop)

    def _faded_in(self, mended: np.ndarray, window: np.ndarray, span: slice) -> np.ndarray:
        """Two windows may mend a gap on their border differently, and a step would click."""
        part, count = mended[span].copy(), len(self._overlap)
        part[:count] += self._fade_out[:count] * (self._overlap - part[:count])
        peak = max(window.max(), -window.min())
        changed = np.flatnonzero(np.abs(part - window[span]) > _NOTICED * peak)
        # One sample in each hundredth of a second tells the place.
        changed = changed[np.diff(changed // (self._rate // 100), prepend=-1) > 0]
        changed = self._done + changed[self._counts(span.start + changed, span)]
        self._places.update(np.unique(changed // self._rate).tolist())
        return part

    def _advance(self, block: np.ndarray, last: bool) -> np.ndarray:
        parts = [np.empty(0)]
        for window, span in self._chunker.push(block[:, 0], last):
            mended = self._mend(window, span)
            untouched = mended is window and np.array_equal(
                self._overlap, window[span][: len(self._overlap)]
            )
            parts.append(window[span] if untouched else self._faded_in(mended, window, span))
            self._overlap = mended[span.stop :][: len(self._fade_out)].copy()
            self._done += len(parts[-1])
        return np.concatenate(parts)[:, None]

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._advance(block, last=False)

    def flush(self) -> np.ndarray:
        return self._advance(np.empty((0, 1)), last=True)

    def reports(self, name: str) -> dict[str, Report]:
        """With `places`: the middle of each second in which it changed something."""
        return {name: self.report() | {"places": [at + 0.5 for at in sorted(self._places)]}}


class OnDenoisersGrid(Windowed):
    """Its windows start where the default method's do, so that a preview needs no longer lead-in.

    Sizes are in eighths of that method's period, which is 3.6 s.
    """

    def __init__(
        self, blueprint: Blueprint, size: int, context: int, past: int | None = None
    ) -> None:
        eighth = PERIOD // 8 * stft.hop_size(blueprint.rate)
        super().__init__(blueprint, eighth // 4, 4 * size, 4 * context, 4 * (past or context))
        self.period, self.history = size * eighth, (size + 1) * eighth

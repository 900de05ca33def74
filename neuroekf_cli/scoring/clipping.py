"""The share of samples that were clipped, at full scale or at any lower ceiling."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.scoring.catalogue import Outcome

_STEP_DB, _LOWEST_DB, _BINS = 0.01, -60, 26000
_SEARCHED = 600  # Bins under the peak.
# A ceiling is exact, or was blurred by resampling or a lossy codec.
_WIDTHS = (2, 8, 25, 50, 100)
_PILE = 4  # A sine's crest holds 2.4 times as many samples as the stretch under it.


def _piled(counts: np.ndarray) -> int:
    """How many samples pile up at the top of a histogram of levels."""
    occupied = np.flatnonzero(counts)
    if not len(occupied) or occupied[-1] == 0:
        return 0
    under = np.r_[0, np.cumsum(counts)]
    edges = occupied[occupied > max(0, occupied[-1] - _SEARCHED)]
    # With few bits the stretch below may be empty, and the next values stand in for it.
    place = np.searchsorted(occupied, edges)
    neighbours = under[edges] - under[occupied[np.maximum(0, place - 2)]]
    for width in _WIDTHS:
        end = np.minimum(edges + width, len(counts))
        pile, over = under[end] - under[edges], under[-1] - under[end]
        below = np.maximum(under[edges] - under[np.maximum(1, edges - width)], neighbours)
        clear = (pile > _PILE * below + 2 * np.sqrt(_PILE * below + 1)) & (2 * over < pile)
        if clear.any():
            return int((pile + over)[np.argmax(clear * pile)])
    return 0


class ClipMeter:
    """Levels thin out towards a natural peak, and pile up at a clipped one."""

    def __init__(self, channels: int) -> None:
        self._counts = np.zeros((channels, 2 * _BINS), np.int64)  # Each sign has its own ceiling.

    def add(self, piece: np.ndarray) -> None:
        for counts, samples in zip(self._counts, piece.T.astype(np.float32), strict=True):
            levels = 20 * np.log10(np.abs(samples) + np.float32(1e-30))
            bins = np.clip((levels - _LOWEST_DB) / _STEP_DB, 0, _BINS - 1).astype(np.intp)
            counts += np.bincount(bins + _BINS * (samples < 0), minlength=2 * _BINS)

    def outcome(self) -> Outcome:
        clipped = sum(map(_piled, self._counts.reshape(-1, _BINS)))
        return {"clipped_share": clipped / max(1, int(self._counts.sum()))}

"""The steady noise under programme music: what is also heard without the music, or never changes.

Levels are natural logarithms of the power in a bin of the scene's `Spectrum`.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.scoring.timeline import HISS_BANDS, NO_HISS

# In bins of 15.6 Hz, up to 24 kHz.
_EDGES = np.r_[2, 8, 16:128:16, 128:512:32, 512:1537:128]
CENTRES_HZ = 15.625 * (_EDGES[:-1] + _EDGES[1:] - 1) / 2
_BLOCK = 3  # Steps of 64 ms that are averaged.
_NEAR = 160  # The music within so many steps of a stretch is taken to have the same noise.
_FEWEST = 4  # Blocks.
_DB = np.log(10) / 10
# How far the blocks of a steady noise scatter. About every second bin of a frame is independent.
_SCATTER = np.pi / np.sqrt(6 * _BLOCK * np.diff(_EDGES))
_PLATEAU = 0.25  # A band is steady if this share of its blocks lies at its lowest level.
_HELD_NOTES_HZ = 1000  # Below this, it may be a held chord that fills it.
_CLEANER_DB, _CLEANER_BANDS = 4, 0.25  # Music so far under the talk's noise was edited in.


def levels(spectrum: np.ndarray) -> np.ndarray:
    """(frames, HISS_BANDS). A mean of logarithms is little moved by a few notes' partials."""
    logs = np.log(spectrum[:, : _EDGES[-1]] + np.exp(NO_HISS), dtype=np.float32)
    starts = _EDGES[:-1][_EDGES[:-1] < logs.shape[1] - 1]
    found = np.full((len(logs), HISS_BANDS), NO_HISS, np.float32)
    widths = np.diff(starts, append=logs.shape[1])
    found[:, : len(starts)] = np.add.reduceat(logs, starts, 1) / widths + np.euler_gamma
    return found


def _sorted_blocks(levels: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The means of the blocks that are wholly chosen, rising in each band. None is silent."""
    whole = len(levels) // _BLOCK * _BLOCK
    chosen = chosen & (levels[:, 0] > NO_HISS + 1)
    blocks = levels[:whole].reshape(-1, _BLOCK, HISS_BANDS).mean(1)
    return np.sort(blocks[chosen[:whole].reshape(-1, _BLOCK).all(1)], 0)


def _lowest(blocks: np.ndarray) -> np.ndarray:
    """The mean of the blocks that may hold nothing but a band's steady noise."""
    quiet = blocks <= blocks[_FEWEST // 2] + 3.5 * _SCATTER
    return (blocks * quiet).sum(0) / quiet.sum(0)


class HissFinder:
    def __init__(self) -> None:
        self._elsewhere: np.ndarray | None = None  # The floor when last heard without music.

    def __call__(
        self, levels: np.ndarray, music: np.ndarray, noise: np.ndarray, span: slice
    ) -> np.ndarray:
        """The level in each band, under the programme `music` of the steps in `span`.

        `noise` marks the steps in which little else is heard, as in a pause or a rest.
        """
        if len(blocks := _sorted_blocks(levels, noise)) >= _FEWEST:
            self._elsewhere = np.median(blocks, 0)
        elif len(blocks := _sorted_blocks(levels, ~music)) >= _FEWEST:
            self._elsewhere = _lowest(blocks)
        near = np.zeros(len(music), bool)
        near[max(0, span.start - _NEAR) : span.stop + _NEAR] = True
        if len(blocks := _sorted_blocks(levels, music & near)) < _FEWEST:
            return np.full(HISS_BANDS, NO_HISS)
        lowest = _lowest(blocks)
        steady = (blocks < lowest + 1.5 * _SCATTER).mean(0) > _PLATEAU
        hiss = np.where(steady & (CENTRES_HZ > _HELD_NOTES_HZ), lowest, NO_HISS)
        if self._elsewhere is None:
            return hiss
        # An old recording's noise wavers, so it is usually above its lowest.
        low = np.maximum(lowest, blocks[int(_PLATEAU * len(blocks))])
        cleaner = (low < self._elsewhere - _CLEANER_DB * _DB)[lowest > NO_HISS + 1]
        if cleaner.mean() > _CLEANER_BANDS:
            return hiss
        return np.maximum(hiss, np.minimum(low, self._elsewhere))

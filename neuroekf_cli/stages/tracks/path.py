"""The way from one talker's microphone into another, learned by the echo canceller's filter."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.linear_prediction import convolve
from neuroekf_cli.dsp.runs import runs
from neuroekf_cli.textbook.adaptive.echo_kalman import EchoKalman, Pace

BLOCK_HOPS = 4  # Nobody waits for this filter, and long blocks cost less.
_PARTITIONS = 5
_PACE = (Pace(1e-3, 1e-3, 0.5),)
_LEAST_BLOCKS, _MOST_BLOCKS = 6, 64  # That are learned from at a time.
_REHEARSED_BLOCKS = 24


class BleedPath:
    """It learns only while the talker speaks alone, or it would cancel the other's own voice."""

    def __init__(self, hop: int, lead: int, late: int = 0) -> None:
        """The path may begin from `lead` samples before the talker's own microphone hears the
        sound, to `late` samples after.
        """
        self._partitions = _PARTITIONS + (lead + late) // (BLOCK_HOPS * hop)
        self._block, self._lead, self._learned = BLOCK_HOPS * hop, lead, 0
        self._filter = self._fresh()

    def _fresh(self) -> EchoKalman:
        return EchoKalman(self._partitions * self._block, self._block, _PACE)

    def learn(self, target: np.ndarray, source: np.ndarray, alone: np.ndarray) -> None:
        """`alone` marks the blocks to learn from. The filter skips those in which d is zero."""
        block, history = self._block, self._filter.history
        alone = alone & (np.cumsum(alone) <= _MOST_BLOCKS)
        if alone.sum() < _LEAST_BLOCKS:
            return
        starts, ends = runs(alone)
        first, end = starts[0] * block, ends[-1] * block
        d = target[first:end] * np.repeat(alone[starts[0] : ends[-1]], block)
        x = np.pad(source.astype(float), (history, self._lead))[self._lead :][first : end + history]
        if not (d.any() and x.any()):
            return
        if self._learned < _REHEARSED_BLOCKS and alone.sum() > self._learned / 2:
            self._filter = self._fresh()
            self._filter.rehearse(d, x)
        else:
            self._filter.cancel(d, x)
        self._learned += int(alone.sum())

    def bleed(self, source: np.ndarray) -> np.ndarray:
        if not self._learned:
            return np.zeros(len(source))
        return convolve(source, self._filter.taps.astype("f"))[self._lead :][: len(source)]

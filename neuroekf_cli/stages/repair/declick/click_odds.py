"""How likely a burst is to be a click, by its shape and by what the recording has shown so far.

A voice has small clicks of its own. So a burst must be plain to count in a recording that has had
none, and in one that crackles it gets the benefit of the doubt.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.runs import sums

FAINTEST = 0.05  # A click's peak over the voice's rms level.
_LOUD = 0.7
_WINDOWS, _CRACKLING = 6, 6  # So many clicks within so many windows make a crackling recording.
_PLAIN, _LIKELY, _POSSIBLE = 3.0, 1.5, -2.0  # Log odds.
_AROUND = 20  # Cells: as far as the next pulse of the deepest voice.


class Bursts(NamedTuple):
    starts: np.ndarray
    ends: np.ndarray
    error: np.ndarray  # The sum of each one's squared prediction errors.
    left: np.ndarray  # The same once it is bridged.
    usual: np.ndarray  # A squared error of the sound around it.


def peaks(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """As `sums`, for the greatest value."""
    return np.maximum.reduceat(values, np.column_stack([starts, ends]).ravel())[::2]


def log_odds(
    bursts: Bursts, errors: np.ndarray, removed: np.ndarray, cell: int, tapered: bool
) -> np.ndarray:
    """`errors` are the squared prediction errors. `removed` is what bridging the bursts takes out,
    over the voice's level.

    The weights are a logistic regression on clicks in lossy and dull copies of speech.
    """
    starts, ends, reach, squares = bursts.starts, bursts.ends, _AROUND * cell, np.square(removed)
    beside = np.maximum(
        peaks(errors, starts - reach, starts - cell), peaks(errors, ends + cell, ends + reach)
    )
    isolation = peaks(errors, starts, ends) / (beside + bursts.usual)
    steepness = peaks(np.square(np.diff(removed)), starts - 1, ends) * cell**2
    duration = sums(squares, starts, ends) / (peaks(squares, starts, ends) + 1e-60) / cell
    fall, height = bursts.error / bursts.left, bursts.error / bursts.usual
    decibels = 10 * np.log10(np.array([isolation, steepness, duration, fall, height]) + 1e-60)
    return [0.161, 0.147, -0.547, 0.398, -0.241] @ decibels.clip(-60, 60) + 4.08 * tapered - 12.73


class RecentClicks:
    """Of one channel's last windows: the voice's level, and the clicks that were clear."""

    def __init__(self) -> None:
        self._levels: deque[float] = deque(maxlen=_WINDOWS)
        self._counts: deque[int] = deque(maxlen=_WINDOWS)

    def voice(self, hops: np.ndarray) -> float:
        """Its rms level, given the next window as (hops, samples)."""
        self._levels.append(float(np.quantile(hops.std(1), 0.8)))
        return max(self._levels)

    def clicks(self, odds: np.ndarray, stands_out: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Which of that window's bursts are clicks. `size` is a peak over the voice's level."""
        clear = (odds > _LIKELY) | (stands_out & (size > FAINTEST))
        self._counts.append(int(clear.sum()))
        if sum(self._counts) >= _CRACKLING:
            return stands_out | (odds > _POSSIBLE)
        return (odds > _PLAIN) | (stands_out & (size > _LOUD))

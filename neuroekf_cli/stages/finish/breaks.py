"""Where to break a passage of talk that is too long for one clip. Lengths are in steps of 10 ms."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.smoothing import moving_average

STEP_SECONDS = 0.01
# A place is judged by how quiet it is over each of these lengths. A stop's closure is as silent
# as a pause, but only over the first two.
_LENGTHS = (3, 7, 13, 21, 33, 51, 75, 111)
_SURROUNDINGS = 301  # For the level of whoever is talking.
_SILENT_DB = 30
_STEEPNESS = 8  # So a word is broken only where two or three pauses would not do instead.
_SHORT, _SHORT_COST = 150, 8.0  # A clip under that length costs up to so many of the best breaks.


def _costs(power: np.ndarray) -> np.ndarray:
    """From 1, in the middle of a long pause."""
    least = power.mean() * 1e-4 + 1e-300
    around = moving_average(power, _SURROUNDINGS) + least
    loudness = np.zeros(len(power))
    for length in _LENGTHS:
        decibels = 10 * np.log10(moving_average(power, length) / around + 1e-10)
        loudness += np.maximum(1 + decibels / _SILENT_DB, 0) / len(_LENGTHS)
    return np.exp(_STEEPNESS * loudness)


def best_breaks(power: np.ndarray, longest: int) -> np.ndarray:
    """The steps at which new clips begin, with the least cost in all, by dynamic programming."""
    if len(power) <= longest:
        return np.empty(0, int)
    costs, stride = _costs(power), _LENGTHS[2]
    rows = np.pad(costs, (0, -len(costs) % stride), constant_values=np.inf).reshape(-1, stride)
    quietest = stride * np.arange(len(rows)) + rows.argmin(1)
    places = np.r_[0, quietest[quietest > 0], len(power)]
    prices = np.r_[costs[places[:-1]], 0]
    totals, before = np.zeros(len(places)), np.zeros(len(places), int)
    for index, first in enumerate(np.searchsorted(places, places - longest).tolist()):
        if index:
            shortness = np.maximum(1 - (places[index] - places[first:index]) / _SHORT, 0)
            options = totals[first:index] + _SHORT_COST * shortness
            before[index] = first + options.argmin()
            totals[index] = options.min() + prices[index]
    chosen = [before[-1]]
    while chosen[-1]:
        chosen.append(before[chosen[-1]])
    return places[chosen[-2::-1]]

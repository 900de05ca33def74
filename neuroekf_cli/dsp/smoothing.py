"""Moving averages, and other ways to smooth a curve."""

from __future__ import annotations

import numpy as np


def moving_sum(values: np.ndarray, size: int) -> np.ndarray:
    """Of `size` values around each, or of those that there are."""
    return np.convolve(values, np.ones(size))[size // 2 :][: len(values)]


def moving_average(values: np.ndarray, size: int) -> np.ndarray:
    return moving_sum(values, size) / moving_sum(np.ones(len(values)), size)


def moving_maximum(values: np.ndarray, reach: int) -> np.ndarray:
    """The greatest within so many of each."""
    greatest, covered = np.pad(values, reach, "edge"), 1
    while step := min(covered, 2 * reach + 1 - covered):  # Each round doubles the stretch.
        greatest, covered = np.maximum(greatest[:-step], greatest[step:]), covered + step
    return greatest


def slewed(gains: np.ndarray, most: float) -> np.ndarray:
    """The highest curve under `gains` that moves by at most `most` in a step."""
    ramp = most * np.arange(len(gains))
    rising = np.minimum.accumulate(gains - ramp) + ramp
    return np.minimum.accumulate((rising + ramp)[::-1])[::-1] - ramp

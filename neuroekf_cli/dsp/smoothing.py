"""Moving averages."""

from __future__ import annotations

import numpy as np


def moving_average(values: np.ndarray, size: int) -> np.ndarray:
    """The mean of an odd number of values around each, or of those that there are."""
    half, kernel = size // 2, np.ones(size)
    sums, counts = np.convolve(values, kernel), np.convolve(np.ones(len(values)), kernel)
    return (sums / counts)[half : half + len(values)]


def moving_maximum(values: np.ndarray, reach: int) -> np.ndarray:
    """The greatest within so many of each."""
    padded = np.pad(values, reach, "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1).max(1)

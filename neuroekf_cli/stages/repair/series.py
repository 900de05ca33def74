"""Averages along the first axis of a series."""

from __future__ import annotations

import numpy as np


def around(values: np.ndarray, reach: int) -> np.ndarray:
    """The mean of each row and the `reach` rows on either side. The ends are mirrored."""
    padded = np.pad(values, [(reach, reach)] + [(0, 0)] * (values.ndim - 1), "symmetric")
    shifted = (padded[at : at + len(values)] for at in range(1, 2 * reach + 1))
    return sum(shifted, padded[: len(values)]) / (2 * reach + 1)


def decimated(x: np.ndarray, factor: int) -> np.ndarray:
    """Sample j is the mean of x under a triangle around sample j·factor."""
    rows = x[: len(x) // factor * factor].reshape(-1, factor)
    rising = np.arange(factor) / factor**2
    low = rows @ (1 / factor - rising)
    low[1:] += rows[:-1] @ rising
    return low

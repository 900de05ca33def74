"""Runs of marked samples."""

from __future__ import annotations

import numpy as np


def runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of True starts, and where it has ended."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    return edges[::2], edges[1::2]


def marked(starts: np.ndarray, ends: np.ndarray, length: int) -> np.ndarray:
    """True within each run. Runs may overlap."""
    mask = np.zeros(length, bool)
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        mask[start:end] = True
    return mask


def sums(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The sum over each run. No run may be empty, or reach the last value."""
    return np.add.reduceat(values, np.column_stack([starts, ends]).ravel())[::2]


def closed(mask: np.ndarray, longest: int) -> np.ndarray:
    """With the gaps between its runs filled, up to this length."""
    starts, ends = runs(mask)
    brief = starts[1:] - ends[:-1] <= longest
    return mask | marked(ends[:-1][brief], starts[1:][brief], len(mask))


def holding(mask: np.ndarray, seeds: np.ndarray, fewest: int = 1) -> np.ndarray:
    """Only those of its runs in which `seeds` is true at least so often."""
    starts, ends = runs(mask)
    places = np.flatnonzero(seeds)
    enough = np.searchsorted(places, ends) - np.searchsorted(places, starts) >= fewest
    return marked(starts[enough], ends[enough], len(mask))


def widened(mask: np.ndarray, reach: int) -> np.ndarray:
    """With each run longer by so much on both sides."""
    starts, ends = runs(mask)
    return marked(np.maximum(starts - reach, 0), ends + reach, len(mask))

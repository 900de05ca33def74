"""Finding the levels at which a signal was clipped, and restoring what lay beyond them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.runs import runs
from neuroekf_cli.estimation.restoration.smoother import Smoother, state_sizes

_HOP_SECONDS, _ORDER_SECONDS = 0.021, 0.012
_PASSES, _MOMENTUM = 6, 0.6
_MOST_WORK = 2500  # Squared state sizes for each sample. Past this the order falls.
_MOSTLY = 0.6  # With more of a frame clipped, smoothing gains under 1 dB.
_BINS = 4096


class Plateau(NamedTuple):
    """Samples from `low` to `high` were clipped. Dither and rounding give the band its width."""

    low: float
    high: float


FULL_SCALE = Plateau(32766 / 32768, 1.0)


def hop_size(rate: int) -> int:
    return round(_HOP_SECONDS * rate)


def find_plateau(samples: np.ndarray) -> Plateau | None:
    """The band above the mean in which samples pile up, with few beyond it.

    A sine's crest holds 0.8 times the samples of a band four times as wide below it, and a
    plateau must hold twice as many. Clicks may lie beyond, so the band need not be the top one.
    """
    spread = samples.std()
    bottom = samples.mean() - spread / 2
    step = (samples.max() - bottom) / (_BINS - 0.5)
    if spread < 1e-6 or step <= 0:
        return None
    counts = np.bincount(((samples[samples >= bottom] - bottom) / step).astype(np.intp))
    total = np.concatenate([[0], np.cumsum(counts)])
    used = np.flatnonzero(counts)
    # Coarse formats leave bins empty, so "below" reaches at least three values that occur.
    third_below = used[np.maximum(np.arange(len(used)) - 3, 0)]
    height = used - spread / 2 / step
    # With nothing below it, a faint pile is the flicker of a last bit, and no square wave.
    stands_out = height * step >= np.where(third_below < used, 0.7 * spread, 0.01)
    best, found = 0.0, None
    for width in 1 << np.arange(8):
        top = np.minimum(used + width, len(counts))
        inside = total[top] - total[used]
        below = total[used] - total[np.clip(used - 4 * width, 0, third_below)] + 1
        above = total[np.minimum(top + 4 * width, len(counts))] - total[top]
        piled = (inside >= 2 * below) & (inside >= 4 + 4 * width) & (above <= inside / 8)
        piled &= stands_out & (height >= 16 * width)
        evidence = np.where(piled, inside * np.log(4 * inside / (below + inside / 50)), 0)
        if evidence.max() > best:
            at, best = evidence.argmax(), evidence.max()
            found = Plateau(bottom + (used[at] - 0.01) * step, bottom + (top[at] + width) * step)
    if found is None:
        return None
    # A strictly periodic signal repeats its crest, but that is never flat.
    starts, ends = runs((samples >= found.low) & (samples <= found.high))
    lengths = ends - starts
    return found if lengths.max() > min(2, lengths.min()) else None


def mostly_clipped(clipped: np.ndarray, rate: int) -> np.ndarray:
    """The clipped samples that have too few sound ones around them to be restored."""
    places, hopeless = np.flatnonzero(clipped), np.zeros_like(clipped)
    reach = 3 * hop_size(rate) // 2
    low, high = np.maximum(places - reach, 0), np.minimum(places + reach, len(clipped))
    around = np.searchsorted(places, high) - np.searchsorted(places, low)
    hopeless[places] = around > _MOSTLY * (high - low)
    return hopeless


def _depths(mask: np.ndarray) -> np.ndarray:
    """For each True, the distance to the nearest False."""
    starts, ends = runs(mask)
    places, lengths = np.flatnonzero(mask), ends - starts
    return np.minimum(places + 1 - starts.repeat(lengths), ends.repeat(lengths) - places)


def restore_peaks(samples: np.ndarray, sides: np.ndarray, rate: int) -> np.ndarray:
    """Smooth the samples whose side is 1 or −1, moving each only in that direction."""
    clipped = sides != 0
    gaps = np.flatnonzero(clipped)
    order = min(round(_ORDER_SECONDS * rate), max(320, rate // 200))
    while np.square(state_sizes(gaps, order)).sum() > _MOST_WORK * len(samples):
        order = order * 3 // 4
    smoother = Smoother(samples, clipped, hop_size(rate), order)
    x, gaps, side = smoother.x, smoother.gaps, sides[clipped]
    least = side * x[gaps]
    # Starting from a dome over each plateau, and momentum, each save about half the passes.
    x[gaps] += side * np.abs(least) * 0.7 * np.sqrt(_depths(clipped) * 1000 / rate)
    previous = None
    for _ in range(_PASSES):
        models = smoother.fit()
        # A sample at its bound stays there, unless the model pulls it outwards.
        smoother.smooth(models, gaps[(side * x[gaps] > least) | (side * models.slope[gaps] < 0)])
        size = np.maximum(side * x[gaps], least)
        ahead = size if previous is None else size + _MOMENTUM * (size - previous)
        x[gaps], previous = side * np.maximum(ahead, least), size
    x[gaps] = side * size
    return smoother.samples

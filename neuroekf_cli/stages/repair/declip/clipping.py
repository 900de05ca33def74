"""Restoring what lay beyond the level at which a signal was clipped."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.dsp.runs import runs
from neuroekf_cli.stages.repair.declip.detection import hop_size
from neuroekf_cli.stages.repair.smoother import Smoother, state_sizes

_ORDER_SECONDS = 0.012
_PASSES, _MOMENTUM = 6, 0.6
_MOST_WORK = 2500  # Squared state sizes for each sample. Past this the order falls.
_MOSTLY = 0.6  # With more of a frame clipped, smoothing gains under 1 dB.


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


@kernel
def _tilt(x: np.ndarray, leak: float) -> None:
    total = 0.0
    for n in range(len(x)):
        x[n] = (x[n] - leak * total) / (1 + leak / 2)
        total += x[n]


def tilted(x: np.ndarray, leak: float) -> np.ndarray:
    """x through a coupling capacitor: the y for which y[n] + leak·(Σ y[j < n] + y[n]/2) = x[n]."""
    y = np.array(x, float)
    _tilt(y, leak)
    return y

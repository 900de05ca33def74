"""What a guide gains so that it can be told what the detector found, and how that is taught.

The guide hears 4 s, in which a bark and a laugh may be alike. The detector hears far more, so
the guide keeps a sound with a pitch only where it is told that a person makes one.
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, uniform_filter1d
from torch import Tensor, nn
from torch.nn.functional import silu

from neuroekf_cli.training.layers import quiet

_HIDDEN = 16
_UNTOLD = 0.08  # The share of clips for which there is no detector, as in `evaluate`.
_TAKEN_FOR_WORDS = 0.25  # A song or a laugh within a sentence may pass for words.
_SURENESS = (2, 11)  # The mean size of a logit.
_LATE_FRAMES = (4, 14)  # Of a live detector.


class Condition(nn.Module):
    """From the last plane of the features to what is added to each encoded patch."""

    def __init__(self, fine: int) -> None:
        super().__init__()
        self.inner, self.out = nn.Linear(2, _HIDDEN), quiet(_HIDDEN, fine, 0)

    def forward(self, features: Tensor) -> Tensor:
        findings = features[:, :, -1:, :2].to(self.inner.weight.dtype)
        return self.out(silu(3 * self.inner(findings)))


def _sounding(power: np.ndarray, rng: Generator, causal: bool) -> np.ndarray:
    """The frames that a detector would mark, for a voice at about unit power."""
    power = uniform_filter1d(power, 3)
    marked = power > max(power.max() / 1000, 1e-4)
    reach = rng.integers(4, 14)
    if not causal:
        return maximum_filter1d(marked, 2 * reach + 1)
    late = np.r_[np.zeros(rng.integers(*_LATE_FRAMES)), np.ones(2 * reach)]
    return np.convolve(marked, late)[: len(marked)] > 0


def simulated_logits(powers: np.ndarray, rng: Generator, causal: bool) -> np.ndarray:
    """A detector's logits, from the true powers (frames, 2) of words and of wordless sounds.

    Their errors are as large as their sureness allows: a logit with the mean ±m has the variance
    2m if it is calibrated. So the guide learns to overrule a detector that is unsure.
    """
    if rng.random() < _UNTOLD:
        return np.zeros(powers.shape)
    truth = np.column_stack([_sounding(power, rng, causal) for power in powers.T])
    if rng.random() < _TAKEN_FOR_WORDS:
        truth = np.column_stack([truth.any(1), np.zeros(len(truth), bool)])
    sureness = rng.uniform(*_SURENESS, 2)
    drift = gaussian_filter1d(rng.standard_normal(powers.shape), 12, axis=0, mode="wrap")
    error = (drift / drift.std(0) + rng.standard_normal(2)) * np.sqrt(sureness)
    return sureness * uniform_filter1d(2.0 * truth - 1, 5, axis=0) + error

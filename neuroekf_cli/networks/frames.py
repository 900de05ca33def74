"""Gains from a causal guide, each as soon as its frame is there."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from neuroekf_cli.networks.bins import for_bins
from neuroekf_cli.networks.guide import Gains, Guide, Pass
from neuroekf_cli.networks.running import RunningFeatures


class Frames:
    """It serves a `Listener` as `Windows` does."""

    latency, period, history = 0, 1, 0

    def __init__(self, guide: Guide, filtered: bool, floor: np.ndarray | None) -> None:
        self._spec, self._features = guide.spec, RunningFeatures(floor)
        self._pass = Pass(guide, 0 if filtered else None)

    def push(self, spectra: np.ndarray, last: bool) -> Iterator[tuple[np.ndarray, Gains]]:
        if len(spectra):
            yield spectra, for_bins(self._pass(self._features(spectra)), self._spec, spectra)

"""The stream around a time-domain method: chunks, their scenes, and the input mixed back in."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.stft import hop_size
from neuroekf_cli.stages.denoise.surroundings import Surroundings
from neuroekf_cli.stages.protocol import Blueprint, Denoising, Stage
from neuroekf_cli.stages.settings import TimeDomain

CHUNK_SECONDS = CONTEXT_SECONDS = 2


class TimeDomainDenoiser(Stage):
    """For one channel. `lag` is how many samples late `estimate` is."""

    def __init__(self, blueprint: Blueprint[Denoising[TimeDomain]], lag: int) -> None:
        self.blueprint, self.lag = blueprint, lag
        self.period, context = CHUNK_SECONDS * blueprint.rate, CONTEXT_SECONDS * blueprint.rate
        self.latency = self.period + context + lag
        white = blueprint.settings.noise_var is not None
        self.noise_order = 0 if white else blueprint.settings.method.noise_order
        self._chunker = Chunker(self.period, context, context)
        self._unmatched, self._early = np.empty(0), lag

    def surroundings(self, window: np.ndarray, rate: int) -> Surroundings:
        noise = self.blueprint.settings.known_noise(self.blueprint.rate, hop_size(rate) + 1, rate)
        return Surroundings(window, rate, self.noise_order, noise)

    @abstractmethod
    def estimate(self, window: np.ndarray, span: slice) -> np.ndarray:
        """As many samples as the span has, at the input's own scale."""

    def remainder(self) -> np.ndarray:
        """The last `lag` estimates."""
        return np.empty(0)

    def _mixed(self, estimate: np.ndarray) -> np.ndarray:
        estimate, self._early = estimate[self._early :], max(0, self._early - len(estimate))
        noisy, self._unmatched = np.split(self._unmatched, [len(estimate)])
        return estimate + self.blueprint.settings.floor * (noisy - estimate)

    def _advance(self, samples: np.ndarray, last: bool) -> np.ndarray:
        blocks = [np.empty(0)]
        for window, span in self._chunker.push(samples, last):
            self._unmatched = np.concatenate([self._unmatched, window[span]])
            blocks.append(self._mixed(self.estimate(window, span)))
        if last:
            blocks.append(self._mixed(self.remainder()))
        return np.concatenate(blocks)[:, None]

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._advance(block[:, 0], last=False)

    def flush(self) -> np.ndarray:
        return self._advance(np.empty(0), last=True)

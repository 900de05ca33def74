"""`wiener`, `lsa` and `spectral-subtraction`: a gain for each bin, from tracked noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import numpy as np

from neuroekf_cli.dsp.gains import DecisionDirected, subtraction_gain
from neuroekf_cli.dsp.noise_tracker import NoiseTracker
from neuroekf_cli.dsp.stft import Stft, scene_power
from neuroekf_cli.stages.protocol import Blueprint, Denoising, Stage
from neuroekf_cli.stages.settings import LogAmplitude, Subtraction, Wiener


class SpectralDenoiser(Stage):
    def __init__(self, blueprint: Blueprint[Denoising[Wiener | Subtraction]]) -> None:
        self._stft = Stft(blueprint.rate, blueprint.channels)
        self.latency, self.period = 2 * self._stft.hop, self._stft.hop
        self._channels, self._floor = blueprint.channels, blueprint.settings.floor
        bins, settings = self._stft.hop + 1, blueprint.settings.method
        self._known = blueprint.settings.known_noise(blueprint.rate, bins, blueprint.rate)
        self._tracker = NoiseTracker(bins)
        self._rule: Callable[[np.ndarray, np.ndarray], np.ndarray]
        if isinstance(settings, Subtraction):
            self._rule = partial(subtraction_gain, **asdict(settings))
        else:
            lsa = isinstance(settings, LogAmplitude)
            self._rule = DecisionDirected(bins, lsa, settings.smoothing, settings.min_snr)

    def _filtered(self, spectra: np.ndarray) -> np.ndarray:
        power = scene_power(spectra)
        noise = self._tracker(power) if self._known is None else self._known
        spectra *= np.maximum(self._rule(power, noise), self._floor)[:, None]
        return self._stft.synthesise(spectra)

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._filtered(self._stft.analyse(block))

    def flush(self) -> np.ndarray:
        return self._filtered(self._stft.analyse(np.empty((0, self._channels)), last=True))


create = SpectralDenoiser

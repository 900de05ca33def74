"""Noise like a microphone's own, to fill the holes that taking out the bleed leaves in it.

A denoiser takes the quietest moments for the noise. After holes it would leave the real noise in.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from neuroekf_cli.dsp.noise import steady_noise
from neuroekf_cli.dsp.stft import Stft

_WINDOWS = 4  # The noise is the lowest of so many, since one may hold no pause.


class RoomTone:
    """For one track. Spectra are (frames, channels, bins)."""

    def __init__(self, rate: int, seed: int) -> None:
        self._rate, self._random = rate, np.random.default_rng(seed)
        self._floors: deque[np.ndarray] = deque(maxlen=_WINDOWS)

    def _floor(self, spectra: np.ndarray) -> np.ndarray:
        live = spectra.any(2, keepdims=True)
        power = np.square(np.abs(spectra - spectra.mean(0))) * live  # A DC offset is no noise.
        self._floors.append(np.array([steady_noise(own) for own in power.swapaxes(0, 1)], "f"))
        return np.min(self._floors, 0) * live

    def __call__(self, spectra: np.ndarray, gains: np.ndarray, length: int) -> np.ndarray:
        """`length` samples of the noise that `gains` (frames, bins) take from these spectra."""
        missing, channels = self._floor(spectra) * (1 - gains[:, None] ** 2), spectra.shape[1]
        transform = Stft(self._rate, channels, np.float32)
        white = transform.analyse(self._random.standard_normal((length, channels), "f"), last=True)
        white *= np.sqrt(2 * missing)  # White noise has half a unit.
        return transform.synthesise(white)

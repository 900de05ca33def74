"""How periodic a stretch of sound is, which tells vowels from breaths and hiss."""

from __future__ import annotations

import numpy as np

_BAND_HZ, _PITCH_HZ = (55, 1500), (65, 330)  # A higher pitch shows at a multiple of its period.
_LAGS = 512


def periodicity(frames: np.ndarray, rate: int) -> np.ndarray:
    """The autocorrelation's peak for each of (count, frames, channels), about 64 ms long.

    It is taken of the magnitudes, so that one resonance cannot pass for a pitch.
    """
    size = frames.shape[1]
    low, high = (round(hertz * size / rate) for hertz in _BAND_HZ)
    spectra = np.fft.rfft(frames * np.hanning(size)[:, None], axis=1)[:, :high]
    magnitudes = np.linalg.norm(spectra, axis=2)
    magnitudes[:, :low] = 0
    correlation = np.fft.irfft(magnitudes, _LAGS)
    longest, shortest = (round(_LAGS * rate / size / hertz) for hertz in _PITCH_HZ)
    return correlation[:, shortest:longest].max(1) / (correlation[:, 0] + 1e-300)

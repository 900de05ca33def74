"""The part of a line enhancer's prediction that lies on steady tones.

Elsewhere it predicts only a little of the voice, and subtracting that would add an echo.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neuroekf_cli.dsp.stft import power_spectra

_HOP_SECONDS = 0.125  # Bins are 4 Hz apart.
_QUIET = 0.2  # A tone is there in this quantile of the frames too, and a voice is not.
_BESIDE, _STANDS_OUT = 8, 25.0  # Bins on each side, and times their median power.
_LOWEST = 4  # Bins. Below lie an offset and drift.
_SKIRT = np.array([0.5, 1, 1, 1, 1, 1, 0.5])


def on_tones(primary: np.ndarray, prediction: np.ndarray, rate: int) -> np.ndarray:
    """For a few seconds of one channel."""
    power = power_spectra(primary, round(_HOP_SECONDS * rate), taper_power=2)
    steady = np.quantile(power, _QUIET, axis=0)
    beside = sliding_window_view(np.pad(steady, _BESIDE, "reflect"), 2 * _BESIDE + 1)
    tones = steady > _STANDS_OUT * np.median(beside, 1)
    tones[:_LOWEST] = tones[-1] = False
    if not tones.any():
        return np.zeros(len(prediction))
    gains = np.minimum(1, np.convolve(tones, _SKIRT, "same"))
    size = len(prediction) + rate // 2
    spectrum = np.fft.rfft(prediction, size)
    spectrum *= np.interp(np.linspace(0, 1, len(spectrum)), np.linspace(0, 1, len(gains)), gains)
    return np.fft.irfft(spectrum, size)[: len(prediction)]

"""What is done to a recording before the guide may take it for clean."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter

from neuroekf_cli.dsp.stft import Stft, hop_size, power_spectra
from neuroekf_cli.networks.spec import BINS

_LEAST_GAIN = 0.02


def remove_hiss(speech: np.ndarray, rate: int) -> np.ndarray:
    """Takes out a recording's own steady noise, or the guide would learn to keep faint noise."""
    if speech.size < rate:
        return speech
    stft = Stft(rate, 1, np.float32)
    spectra = stft.analyse(speech[:, None], last=True)
    power = spectra.real[:, 0] ** 2 + spectra.imag[:, 0] ** 2
    loudness = power[:, 3:].sum(1)
    near = uniform_filter(power, 3)
    heard = near[loudness > 1e-9 * loudness.mean()]
    hiss = 2.1 * np.percentile(heard[:: 1 + len(heard) // 400], 8, axis=0) + np.float32(1e-14)
    if hiss[3:].sum() > 0.01 * loudness.mean():  # No real pause to learn from.
        return speech
    ratio = np.maximum(near / hiss, 1e-3)
    # One bin of noise often stands out, and would be left as a speck. Its surroundings do not.
    present = np.clip(uniform_filter(np.minimum(ratio, 30), (5, 11)) - 1.6, 0, 1)
    gain = np.maximum((1 - 1.5 / ratio) * present, _LEAST_GAIN)
    return stft.synthesise(spectra * gain[:, None])[:, 0].astype(np.float32)


def has_treble(samples: np.ndarray, rate: int) -> bool:
    """Whether anything lies from 11 to 16 kHz. A file that was resampled upwards has nothing."""
    if hop_size(rate) < 1.5 * BINS:
        return False
    power = power_spectra(samples[: 60 * rate], hop_size(rate), taper_power=2).mean(0)
    return bool(power[352:512].sum() > 1e-6 * power.sum())

"""All-pole models of power spectra."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.stft import unscaled_rfft

_STRETCH = 1 << 15  # Samples that are convolved at once. A longer FFT leaves the cache.


def fit_all_pole(power: np.ndarray, order: int, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Predictor coefficients (..., order) and residual variances, by Levinson and Durbin.

    White noise of `floor` times the variance keeps a band-limited spectrum well conditioned.
    """
    r = np.fft.irfft(power)[..., : order + 1]
    error = r[..., 0] * (1 + floor) + 1e-200
    a = np.zeros((*power.shape[:-1], order))
    for m in range(order):
        reflection = (r[..., m + 1] - (a[..., :m] * r[..., m:0:-1]).sum(-1)) / error
        a[..., :m] -= reflection[..., None] * a[..., :m][..., ::-1]
        a[..., m] = reflection
        error = error * (1 - reflection**2)
    return a, error


def convolve(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The full convolution, by overlap-add. Importing `scipy.signal` would take longer."""
    step = min(max(1, len(x)), max(_STRETCH, 8 * len(taps)))
    size = step + len(taps) - 1
    unit = 1 << max(0, size.bit_length() - 4)
    padded = -(-size // unit) * unit
    response = unscaled_rfft(taps, padded)
    out = np.zeros(len(x) + len(taps) - 1, np.result_type(x, taps, np.float32))
    for start in range(0, len(x), step):
        part = out[start : start + size]
        spectrum = unscaled_rfft(x[start : start + step], padded) * response
        part += np.fft.irfft(spectrum, padded)[: len(part)]
    return out

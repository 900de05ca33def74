"""The noise's power spectrum, from a stretch of noisy speech that may have no pause."""

from __future__ import annotations

import numpy as np


def neighbourhood_mean(power: np.ndarray, frames: int, bins: int) -> np.ndarray:
    """A moving average over odd numbers of frames and bins."""
    padded = np.pad(power, ((frames // 2,) * 2, (bins // 2,) * 2), "symmetric")
    for size in (frames, bins):
        total = padded[size - 1 :].copy(order="K")
        for shift in range(size - 1):
            total += padded[shift : shift + len(total)]
        padded = total.T
    return padded / (frames * bins)


def steady_noise(power: np.ndarray) -> np.ndarray:
    """For each bin of `power` (frames, bins), the mean of the frames that hold noise alone.

    Those are found from their neighbourhood in time and frequency, which scatters far less
    than one bin does: a frame counts if that lies near the bin's quietest eighth.
    """
    loudness = power.sum(1)
    power = power[loudness > 1e-10 * loudness.mean()]  # Digital silence says nothing of the noise.
    if not len(power):
        return np.zeros(power.shape[1])
    around = neighbourhood_mean(power, 5, 3)
    rank = len(power) // 8
    quiet = around <= 2.4 * np.partition(around, rank, axis=0)[rank]
    return 1.05 * (power * quiet).sum(0) / quiet.sum(0)


def on_grid(spectrum: np.ndarray, rate: int, bins: int, new_rate: int) -> np.ndarray:
    """A power spectrum measured at `rate`, for `bins` bins at another rate."""
    known, wanted = np.linspace(0, rate, len(spectrum)), np.linspace(0, new_rate, bins)
    return np.interp(wanted, known, spectrum) * new_rate / rate

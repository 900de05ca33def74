"""Tests that tell a usable home recording from a poor one."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.stft import hop_size, power_spectra

_LEAST_BANDWIDTH = 7000


def screened(samples: np.ndarray, rate: int, least_range: float) -> np.ndarray | None:
    """The speech and a short pause on each side, or None if it is noisy, dull or clipped."""
    hop = hop_size(rate)
    power = power_spectra(samples, hop, taper_power=2)
    loudness = power[:, 3:256].mean(1)
    heard = loudness[loudness > 0]
    if len(heard) < 16:
        return None
    floor, speech = np.percentile(heard, [8, 95])
    spectrum = power.mean(0)
    bandwidth = np.flatnonzero(spectrum > 1e-7 * spectrum.max())[-1] * rate / (2 * hop)
    clipped = np.mean(np.abs(samples) > 0.985) > 2e-4
    if speech < floor * 10 ** (least_range / 10) or bandwidth < _LEAST_BANDWIDTH or clipped:
        return None
    # The click of the record button is loud too, but shorter than a syllable.
    lasting = np.flatnonzero(np.convolve(loudness > 3e-3 * speech, np.ones(7), "same") == 7)
    if not lasting.size:
        return None
    return samples[max(0, lasting[0] - 16) * hop : (lasting[-1] + 22) * hop]


def rings_too_long(response: np.ndarray, rate: int) -> bool:
    """An arena or a church, whose tail would outlast a training clip."""
    energy = np.square(response[np.abs(response).argmax() :])
    return bool(energy[rate:].sum() > 1e-3 * energy.sum())

"""Two clocks that run at slightly different rates: measure that, and read one by the other.

If the primary is d(t) = (h ∗ x)(t·(1 + ε)), then in short-time spectra D = H(ω)·X·exp(jωεt) for
any path h. A search over ε finds where the cross-spectra add up best, and Gauss–Newton steps
refine it, with each cell weighted by what else is heard there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neuroekf_cli.dsp.stft import hop_size

MOST = 500e-6
_GRID = 4e-6
_TOP_HZ = 5000  # Above, echo is faint, and the largest drift would turn the phase within a frame.
_CLEAR = 10.0  # The peak's height over the spread that unrelated signals give.
_LEAST_FRAMES = 8
_OVERSAMPLING, _FADE = 8, 1024


class Estimate(NamedTuple):
    drift: float
    error: float  # Its standard error.


def read_at(x: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """x between its samples, and zero outside them. The positions ascend.

    An FFT oversamples, which keeps the whole band, and a cubic does the rest to −65 dB.
    """
    from scipy.fft import next_fast_len

    first = int(np.floor(positions[0])) - _FADE
    size = 2 * next_fast_len((int(positions[-1]) - first + _FADE) // 2 + 2, real=True)
    low, high = np.clip([first, first + size], 0, len(x))
    piece = np.zeros(size)
    piece[low - first : high - first] = x[low:high] if high > low else 0
    fade = np.sin(np.linspace(0, np.pi / 2, _FADE - 2)) ** 2
    piece[: len(fade)] *= fade
    piece[-len(fade) :] *= fade[::-1]
    spectrum = np.fft.rfft(piece)
    spectrum[-1] /= 2  # Nyquist's bin becomes a pair.
    fine = np.fft.irfft(spectrum, _OVERSAMPLING * size) * _OVERSAMPLING
    places = (positions - first) * _OVERSAMPLING
    at = places.astype(int)
    f = places - at
    outer = f * (f - 1) / 6 * ((2 - f) * fine[at - 1] + (f + 1) * fine[at + 2])
    return outer + (f + 1) * (2 - f) / 2 * ((1 - f) * fine[at] + f * fine[at + 1])


def _power(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2


def _weights(spectra: np.ndarray, floor: float) -> np.ndarray:
    """One over the power around each cell."""
    padded = np.pad(_power(spectra), ((0, 0), (4, 4)), "reflect")
    return 1 / (sliding_window_view(padded, spectra.shape[1], 1).sum(1) + floor)


def _search(D: np.ndarray, X: np.ndarray, turns: np.ndarray) -> float | None:
    """`turns` is each bin's cycles in one hop. None if no drift makes the two cohere."""
    cross = D * X.conj()
    strength = np.abs(cross)
    cross /= strength + 0.01 * strength.mean(0) + 1e-6 * strength.mean() + 1e-300
    size, drifts = 8 * len(D), np.arange(-round(MOST / _GRID), round(MOST / _GRID) + 1) * _GRID
    rows = np.rint(drifts[:, None] * turns * size).astype(int) % size
    coherence = np.take_along_axis(_power(np.fft.fft(cross, size, 0)), rows, 0).sum(1)
    chance = _power(cross).sum(0)
    clear = coherence.max() - np.median(coherence) > _CLEAR * np.sqrt(chance @ chance)
    return float(drifts[coherence.argmax()]) if clear else None


def measure(d: np.ndarray, x: np.ndarray, rate: int) -> Estimate | None:
    """How much faster x's clock runs than d's. They must be aligned to some 50 ms."""
    hop = 8 * hop_size(rate)
    if len(d) < (_LEAST_FRAMES + 1) * hop or not (d.any() and x.any()):
        return None
    bins = np.arange(1, int(min(0.9, 2 * _TOP_HZ / rate) * hop))
    taper = np.hanning(2 * hop)
    D, X = (
        np.fft.rfft(sliding_window_view(v / np.abs(v).max(), 2 * hop)[::hop] * taper)[:, bins]
        for v in (d, x)
    )
    drift = _search(D, X, bins / 2)
    if drift is None:
        return None
    slope = np.pi * bins * np.arange(len(D))[:, None]  # Of the phase ωεt, by ε.
    floor = 1e-8 * _power(D).mean()
    weights, error = _weights(D, floor), np.inf
    for _ in range(6):
        turned = X * np.exp(1j * drift * slope)
        H = (weights * D * turned.conj()).sum(0) / ((weights * _power(X)).sum(0) + 1e-300)
        echo = H * turned
        weights = _weights(D - echo, floor)
        say = weights * _power(echo)
        lever = slope - (say * slope).sum(0) / (say.sum(0) + 1e-300)  # H takes up the mean phase.
        pulls = (weights * lever * (D * echo.conj()).imag).sum(1)
        information = (say * lever**2).sum()
        if not information > 0:
            return None
        step = pulls.sum() / information
        left = pulls - step * (say * lever**2).sum(1)
        drift, error = drift + step, np.sqrt(2 * left @ left) / information  # Frames overlap.
        if abs(step) < 0.3 * error:
            break
    return Estimate(float(drift), float(error)) if abs(drift) <= 1.1 * MOST else None

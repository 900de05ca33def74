"""Bursts of bass that no voice makes: a plosive's puff of air, or a hand on the microphone."""

from __future__ import annotations

from functools import cache

import numpy as np

from neuroekf_cli.dsp.runs import holding, runs
from neuroekf_cli.stages.repair.series import around, decimated

_LOW_RATE, _HOP, _SIZE = 3000, 24, 192  # Frames of 64 ms, every 8 ms.
_UNDER_PITCH, _BASS, _TOP = 55, 100, 300  # Hertz.
_RUMBLE, _THUMP = 0.25, 1.0  # Powers under the first two, against the voice's.
_SUDDEN = 10  # Over the power that the band usually has.
_TAIL = 0.01  # Of the voice's power. A burst lasts until it has fallen to this.


def _frames(low: np.ndarray, taper: np.ndarray) -> np.ndarray:
    padded = np.pad(low, _SIZE // 2, "reflect")
    return np.fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, _SIZE)[::_HOP] * taper)


def _bursts(power: np.ndarray, hertz: np.ndarray, voice: float) -> np.ndarray:
    """Which frames. A deep voice is strong in the bass too, but its harmonics are no weaker."""
    under, bass = (power[:, hertz < top].sum(1) for top in (_UNDER_PITCH, _BASS))
    rest = power[:, hertz >= _BASS].sum(1)
    usual_under, usual_bass = np.quantile([under, bass], 0.25, axis=1)
    rumble = (under > _RUMBLE * voice + _SUDDEN * usual_under) & (under > 0.1 * bass + 0.2 * rest)
    thump = (bass > _THUMP * voice + _SUDDEN * usual_bass) & (bass > 2 * rest) & (under > bass / 50)
    seeds = rumble | thump
    lasting = (under > _TAIL * voice / 10 + 3 * usual_under) & (under > bass / 50)
    return around(holding(lasting | seeds, seeds).astype(float), 1) > 0


@cache
def _waves(bins: int, size: int, gain: float) -> np.ndarray:
    """The tapered frame that the real and the imaginary part of each bin stand for.

    With so few bins, a product with these beats an inverse FFT.
    """
    return np.fft.irfft(np.eye(2 * bins).view(complex), size) * gain * np.hanning(size + 1)[:-1]


def find_thumps(x: np.ndarray, rate: int, voice: float) -> tuple[np.ndarray, np.ndarray]:
    """Where each begins, and the signal of them all. `voice` is the speech's usual power."""
    factor, thumps = round(rate / _LOW_RATE), np.zeros(len(x))
    if len(x) < factor * _SIZE:
        return np.zeros(0, int), thumps
    low, taper = decimated(x, factor), np.hanning(_SIZE + 1)[:-1]
    spectra, hertz = _frames(low - np.median(low), taper), np.fft.rfftfreq(_SIZE, factor / rate)
    power = (spectra.real**2 + spectra.imag**2) * (2 / _SIZE / (taper @ taper))
    marks = _bursts(power, hertz, voice)
    starts = runs(marks)[0]
    if not len(starts):
        return starts, thumps
    bins = np.count_nonzero(hertz < _TOP)
    spectra, power, hertz = spectra[:, :bins], power[:, :bins], hertz[:bins]
    # Each bin is left the power that it has in the louder of the other frames.
    usual = np.quantile(power[~marks], 0.8, axis=0) if not marks.all() else 0 * hertz
    usual = usual * np.interp(hertz, (0, _BASS, _TOP), (1, 1, 10))
    taken = np.clip(1 - usual / (power + 1e-200), 0, 1) * np.interp(hertz, (200, _TOP), (1, 0))
    # Over the bass, only a bin that the burst's skirt can explain is taken.
    skirt = power[:, hertz < _BASS].max(1, keepdims=True) * (_BASS / np.maximum(hertz, _BASS)) ** 8
    taken *= np.minimum(1, skirt / (power + 1e-200))
    size, hop = factor * _SIZE, factor * _HOP
    gain = hop / float(taper @ taper)
    padded = np.zeros(len(x) + size + hop)
    parts = np.ascontiguousarray((spectra * taken)[marks]).view(float)
    for m, frame in zip(np.flatnonzero(marks), parts @ _waves(bins, size, gain), strict=True):
        padded[m * hop : m * hop + size] += frame
    return starts * hop, padded[size // 2 :][: len(x)]

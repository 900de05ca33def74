"""The band that a recording's clicks fill, where a codec or a dull copy has emptied the rest.

An AR model can predict a click that lacks the top of the spectrum, and bridges a gap with the same
click. So the model is told that the empty band holds noise, as much as lies just below it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.fir import fir
from neuroekf_cli.dsp.stft import unscaled_rfft

_FRAME_SECONDS = 0.005
_TRANSIENT = 40.0  # A frame's power over the median frame's. Noise stays below.
_CLIFF = 10 ** (-12 / 10)  # The fall in power over the last quarter of the band.
_EMPTY = 10 ** (-15 / 10)  # The peaks beyond the band, over those within it.
_WHOLE, _NARROWEST_HERTZ = 0.97, 2500
_FLAT = 0.7  # Of the band. The rest is tapered, since a steep edge rings.
_POINTS = 512


class Band(NamedTuple):
    edge: float  # As a share of the Nyquist frequency.

    def _gains(self) -> np.ndarray:
        way = np.interp(np.linspace(0, 1, _POINTS + 1), (_FLAT * self.edge, self.edge), (0, 1))
        return np.cos(np.pi / 2 * way) ** 2

    def tapered(self, x: np.ndarray) -> np.ndarray:
        reach = round(10 / self.edge)
        taps = np.roll(np.fft.irfft(self._gains()), reach)[: 2 * reach + 1]
        tapered = np.empty(len(x))
        fir(np.pad(x, reach), taps * np.hanning(2 * reach + 3)[1:-1], tapered)
        return tapered

    def filling(self, a: np.ndarray, q: np.ndarray, count: int) -> np.ndarray:
        """`count` lags of the noise that each model's frame gets, from its filter and residual."""
        angles = np.pi * self.edge * np.linspace(_FLAT - 0.1, _FLAT + 0.15, 8)
        response = a @ np.exp(-1j * np.outer(np.arange(a.shape[1]), angles))
        level = q * np.exp(-2 * np.log(np.abs(response)).mean(1))
        empty = np.interp(
            np.linspace(0, _POINTS, 4 * count), np.arange(_POINTS + 1), 1 - self._gains() ** 2
        )
        return np.outer(level, np.fft.irfft(empty)[:count])


def find_band(x: np.ndarray, rate: int, faintest: float) -> Band | None:
    """As far up as a click of the `faintest` size reaches. None if that is the whole spectrum."""
    hop = 1 << round(np.log2(_FRAME_SECONDS * rate / 2))
    if len(x) < 2 * hop:
        return None
    frames = np.lib.stride_tricks.sliding_window_view(x.astype(np.float32), 2 * hop)[::hop]
    sizes = np.abs(unscaled_rfft(frames * np.blackman(2 * hop).astype(np.float32)))
    peaks, usual = sizes.max(0).astype(float) ** 2, np.median(sizes[::8], 0).astype(float) ** 2
    below = peaks[np.arange(hop + 1) * 3 // 4]
    reached = (peaks > faintest**2) & (peaks > _TRANSIENT * usual) & (peaks > _CLIFF * below)
    top = max(np.flatnonzero(reached).max(initial=0), round(2 * hop * _NARROWEST_HERTZ / rate))
    if top >= _WHOLE * hop:
        return None
    # Dense crackle is the usual frame, and so is no transient. It leaves no empty band.
    beyond, within = np.median(peaks[top + 1 :]), np.median(peaks[top // 2 : top])
    return Band(float(top / hop)) if beyond < max(faintest**2, _EMPTY * within) else None

"""A streaming square-root Hann STFT with half overlap, at the signal's own rate."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

FRAME_SECONDS = 0.032


def _is_fast(size: int) -> bool:
    for prime in (2, 3, 5, 7, 11):
        while size % prime == 0:
            size //= prime
    return size == 1


def hop_size(rate: int) -> int:
    """Half a frame: about 16 ms, in a length that the FFT likes."""
    ideal = rate * FRAME_SECONDS / 2
    nearby = range(max(1, int(0.9 * ideal)), int(1.1 * ideal) + 2)
    return min(filter(_is_fast, nearby), key=lambda size: abs(size - ideal))


def window(hop: int) -> np.ndarray:
    return np.sin(np.pi * np.arange(2 * hop) / (2 * hop))


def unscaled_rfft(frames: np.ndarray, size: int | None = None) -> np.ndarray:
    """As `np.fft.rfft`, which takes float32 through double precision unless it is given a norm."""
    spectra = np.fft.rfft(frames, size, norm="forward")
    spectra *= size or frames.shape[-1]
    return spectra


def power_spectra(samples: np.ndarray, hop: int, taper_power: int = 1) -> np.ndarray:
    """(frames, bins) of one channel, scaled so that white noise gives its variance."""
    taper = window(hop) ** taper_power
    padded = np.pad(samples, (0, max(0, 2 * hop - len(samples))))
    frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * hop)[::hop]
    spectra = np.fft.rfft(frames * taper)
    return (spectra.real**2 + spectra.imag**2) / (taper @ taper)


def mean_over_bins(power: np.ndarray) -> np.ndarray:
    """The variance that a one-sided spectrum stands for."""
    return (power.sum(-1) - (power[..., 0] + power[..., -1]) / 2) / (power.shape[-1] - 1)


class Stft:
    """Spectra are (frames, channels, bins). What `synthesise` returns is aligned with the input."""

    def __init__(self, rate: int, channels: int, dtype: DTypeLike = np.float64) -> None:
        self.hop = hop_size(rate)
        self._window = window(self.hop).astype(dtype)
        self._pending = np.zeros((channels, self.hop), dtype)
        self._tail = np.zeros((1, channels, self.hop), dtype)
        self._lead_in, self._owed = self.hop, 0

    def expect(self, frames: int) -> None:
        """So many more are to be synthesised, from spectra that were not analysed here."""
        self._owed += frames

    def analyse(self, block: np.ndarray, last: bool = False) -> np.ndarray:
        hop, channels = self.hop, len(self._pending)
        self.expect(len(block))
        parts = [self._pending, block.T]
        if last:
            parts.append(np.zeros((channels, hop + -(self._pending.shape[1] + len(block)) % hop)))
        samples = np.concatenate(parts, 1, dtype=self._window.dtype)
        count = samples.shape[1] // hop - 1
        hops = samples[:, : (count + 1) * hop].reshape(channels, -1, hop).transpose(1, 0, 2)
        self._pending = samples[:, count * hop :].copy()
        frames = np.empty((count, channels, 2 * hop), samples.dtype)
        np.multiply(hops[:-1], self._window[:hop], out=frames[..., :hop])
        np.multiply(hops[1:], self._window[hop:], out=frames[..., hop:])
        return np.fft.rfft(frames, norm="ortho")

    def synthesise(self, spectra: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
        """With `where`, the spectra are those of the frames that it marks. The rest are silent."""
        if not len(spectra if where is None else where):
            return np.empty((0, len(self._pending)))
        frames = np.fft.irfft(spectra, norm="ortho")
        frames *= self._window
        if where is not None:
            frames, given = np.zeros((len(where), *frames.shape[1:]), frames.dtype), frames
            frames[where] = given
        heads, tails = frames[..., : self.hop], frames[..., self.hop :]
        heads[:1] += self._tail
        heads[1:] += tails[:-1]
        self._tail = tails[-1:].copy()
        samples = heads.transpose(0, 2, 1).astype(float, order="C").reshape(-1, frames.shape[1])
        samples, self._lead_in = samples[self._lead_in :][: self._owed], 0
        self._owed -= len(samples)
        return samples


def scene_power(spectra: np.ndarray) -> np.ndarray:
    """The mean power of the channels, on the scale of `power_spectra`.

    Powers add even where the waveforms would cancel.
    """
    power = np.zeros((len(spectra), spectra.shape[2]))
    for channel in spectra.transpose(1, 0, 2):
        power += np.square(np.abs(channel), dtype=float)
    power *= 2 / spectra.shape[1]
    return power

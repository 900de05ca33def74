"""What the time-domain methods learn from the few seconds around the samples in hand."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.gains import DecisionDirected
from neuroekf_cli.dsp.linear_prediction import convolve, fit_all_pole
from neuroekf_cli.dsp.noise import steady_noise

LOCAL_SECONDS = 0.02
_LEAST_NOISE = 1e-12  # Of the signal's power.


def _half_window(rate: int) -> int:
    return round(LOCAL_SECONDS * rate / 2)


def local_power(samples: np.ndarray, rate: int) -> np.ndarray:
    """p(k): the mean square under a 20 ms Hann window."""
    half = _half_window(rate)
    taper = np.hanning(2 * half + 1)
    return convolve(samples**2, taper / taper.sum())[half:-half]


class Surroundings:
    """One channel's window, in units of `scale`, the rms of its speech.

    The noise is taken for n(k) = Σ bᵢ·n(k−i) + w(k), where w is white with the variance `r`.
    `row` is [1, −b₁, …], and `whitened` is the signal filtered by it.
    """

    def __init__(
        self, window: np.ndarray, rate: int, noise_order: int, known_noise: np.ndarray | None
    ) -> None:
        self.rate, self.hop = rate, stft.hop_size(rate)
        peak = float(np.abs(window).max()) or 1.0
        unit = window / peak
        power = stft.power_spectra(unit, self.hop, taper_power=2)
        noise = steady_noise(power) if known_noise is None else known_noise / peak**2
        total = float(unit @ unit) / len(unit) or 1.0
        speech = max(total - float(stft.mean_over_bins(noise)), 0.05 * total)
        self.scale = peak * speech**0.5
        self.samples, self.noise = window / self.scale, noise / speech + _LEAST_NOISE
        self._mean_power = power.mean(0) / speech
        b, r = fit_all_pole(self.noise, noise_order, 1e-5 if noise_order else 0)
        self.row, self.r = np.r_[1, -b], float(r)

    def _around(self, span: slice, before: int, after: int) -> np.ndarray:
        """The span's samples with some more on each side, which are zero outside the window."""
        start, stop = span.start - before, min(span.stop, len(self.samples)) + after
        overhang = (max(0, -start), max(0, stop - len(self.samples)))
        return np.pad(self.samples[max(0, start) : stop], overhang)

    def whitened(self, span: slice, margin: int = 0) -> np.ndarray:
        return np.convolve(
            self._around(span, margin + len(self.row) - 1, margin), self.row, "valid"
        )

    def audible(self, span: slice) -> np.ndarray:
        """False where the 20 ms around a sample are digital silence."""
        half = _half_window(self.rate)
        seen = np.cumsum(self._around(span, half + 1, half) != 0)
        return seen[2 * half + 1 :] > seen[: -2 * half - 1]

    def speech_power(self, span: slice, least: float) -> np.ndarray:
        """max(p(k) − r, least·r), freed of what whitening did to the speech."""
        speech = np.maximum(self._mean_power - self.noise, least * self.noise)
        response = np.abs(np.fft.rfft(self.row, 2 * self.hop)) ** 2
        ratio = stft.mean_over_bins(speech) / stft.mean_over_bins(speech * response)
        half = _half_window(self.rate)
        power = local_power(self.whitened(span, half), self.rate)[half:-half]
        return ratio * np.maximum(power - self.r, least * self.r)

    def roughly_cleaned(self, span: slice) -> tuple[np.ndarray, np.ndarray]:
        """A spectral estimate to fit models to: the samples, and each frame's expected power.

        Frame t is centred t hops into the span.
        """
        lead = min(span.start // self.hop, 4)
        piece = self.samples[span.start - lead * self.hop : span.stop + 2 * self.hop]
        transform = stft.Stft(self.rate, 1)
        spectra = transform.analyse(piece[:, None], last=True)
        power = stft.scene_power(spectra)
        gains = DecisionDirected(self.hop + 1, lsa=True, memory=0.9)(power, self.noise)
        cleaned = transform.synthesise(spectra * gains[:, None])[lead * self.hop :, 0]
        return cleaned[: span.stop - span.start], (gains**2 * power)[lead:]

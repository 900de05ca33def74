"""What the time-domain methods learn from the few seconds around the samples in hand."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.gains import DecisionDirected
from neuroekf_cli.dsp.linear_prediction import convolve, fit_all_pole
from neuroekf_cli.dsp.noise import steady_noise

LOCAL_SECONDS = 0.02
_LEAST_NOISE = 1e-12  # Of the signal's power.


def local_power(samples: np.ndarray, rate: int) -> np.ndarray:
    """p(k): the mean square under a 20 ms Hann window."""
    half = round(LOCAL_SECONDS * rate / 2)
    taper = np.hanning(2 * half + 1)
    return convolve(samples**2, taper / taper.sum())[half:-half]


class Scene:
    """One channel's window, in units of `scale`, the rms of its speech.

    The noise is taken for n(k) = Σ bᵢ·n(k−i) + w(k), where w is white with the variance `r`.
    `row` is [1, −b₁, …], and `whitened` is the signal filtered by it.
    """

    def __init__(
        self, window: np.ndarray, rate: int, noise_order: int, known_noise: np.ndarray | None
    ) -> None:
        self.rate, self.hop = rate, stft.hop_size(rate)
        peak = float(np.abs(window).max()) or 1.0
        power = stft.power_spectra(window / peak, self.hop, taper_power=2)
        noise = steady_noise(power) if known_noise is None else known_noise / peak**2
        total = float(np.mean(np.square(window / peak))) or 1.0
        speech = max(total - float(stft.mean_over_bins(noise)), 0.05 * total)
        self.scale = peak * speech**0.5
        self.samples, self.noise = window / self.scale, noise / speech + _LEAST_NOISE
        self._mean_power = power.mean(0) / speech
        b, r = fit_all_pole(self.noise, noise_order, 1e-5 if noise_order else 0)
        self.row, self.r = np.r_[1, -b], float(r)
        self.whitened = np.convolve(self.samples, self.row)[: len(window)]

    @property
    def audible(self) -> np.ndarray:
        """False where the 20 ms around a sample are digital silence."""
        half = round(LOCAL_SECONDS * self.rate / 2)
        seen = np.cumsum(np.pad(self.samples != 0, (half + 1, half)))
        return seen[2 * half + 1 :] > seen[: -2 * half - 1]

    def speech_power(self, least: float) -> np.ndarray:
        """max(p(k) − r, least·r), freed of what whitening did to the speech."""
        speech = np.maximum(self._mean_power - self.noise, least * self.noise)
        response = np.abs(np.fft.rfft(self.row, 2 * self.hop)) ** 2
        ratio = stft.mean_over_bins(speech) / stft.mean_over_bins(speech * response)
        return ratio * np.maximum(local_power(self.whitened, self.rate) - self.r, least * self.r)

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

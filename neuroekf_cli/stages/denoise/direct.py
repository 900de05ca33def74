"""`direct`: subtract the noise that Tamura's MLP finds in each short window."""

from __future__ import annotations

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.linear_prediction import convolve
from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.stages.denoise.time_domain import TimeDomainDenoiser
from neuroekf_cli.stages.protocol import Blueprint, Denoising
from neuroekf_cli.stages.settings import TimeDomain
from neuroekf_cli.textbook.identification import direct_net

_COLOURING_TAPS = 2048


class DirectDenoiser(TimeDomainDenoiser):
    """Above its model's rate it removes noise from the band that the model knows."""

    def __init__(self, blueprint: Blueprint[Denoising[TimeDomain]]) -> None:
        super().__init__(blueprint, lag=0)
        model = blueprint.model
        assert model
        self._W = model.array("W", range(1, limits.MAX_DIRECT_HIDDEN + 1), range(8, 257, 8))
        self._V = model.array("V", *self._W.shape[::-1])
        self._rate = min(
            blueprint.rate, int(model.number("rate", limits.MIN_RATE, limits.MAX_RATE))
        )

    def estimate(self, window: np.ndarray, span: slice) -> np.ndarray:
        rate = self.blueprint.rate
        start = max(0, span.start - rate)  # Whole seconds keep the two rates' samples in step.
        around = self.surroundings(resample(window, rate, self._rate), self._rate)
        near = slice(start * self._rate // rate, span.stop * self._rate // rate + _COLOURING_TAPS)
        white = direct_net.estimate_noise(self._W, self._V, around.whitened(near) / around.r**0.5)
        colouring = np.fft.irfft(1 / np.fft.rfft(around.row, _COLOURING_TAPS))
        noise = convolve(white, colouring)[: len(white) + 1]
        noise[:-1] *= around.audible(near) * around.r**0.5 * around.scale
        noise[-1] = 0
        noise = resample(noise, self._rate, rate)[span.start - start : span.stop - start]
        return window[span] - noise


create = DirectDenoiser

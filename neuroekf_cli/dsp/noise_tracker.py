"""Noise power by speech-presence probability (Gerkmann and Hendriks, 2012), frame by frame."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.compute.vector_math import exp32, f32

SPEECH_SNR = 10**1.5  # What a bin with speech in it typically has.
NOISE_MEMORY, PRESENCE_MEMORY = 0.8, 0.9
_OPENING_FRAMES = 5
_VALLEY_BINS, _VALLEY_DEPTH = 2, 40
_LOWEST_PITCH_BIN = 3


@kernel
def track(power: np.ndarray, noise: np.ndarray, presence: np.ndarray, out: np.ndarray) -> None:
    """Advance `noise` and the smoothed `presence` over the frames of `power`."""
    for t in range(len(power)):
        silent = True
        for k in range(len(noise)):
            silent &= power[t, k] == 0
        for k in range(
            0 if silent else len(noise)
        ):  # Digital silence leaves the estimate as it is.
            ratio = min(power[t, k] / noise[k], 1e3)
            p = 1 / (1 + (1 + SPEECH_SNR) * exp32(f32(-ratio * SPEECH_SNR / (1 + SPEECH_SNR))))
            presence[k] = PRESENCE_MEMORY * presence[k] + (1 - PRESENCE_MEMORY) * p
            if presence[k] > 0.99:  # Else a rise in the noise would pass for speech forever.
                p = min(p, 0.99)
            expected = (1 - p) * power[t, k] + p * noise[k]
            noise[k] = max(NOISE_MEMORY * noise[k] + (1 - NOISE_MEMORY) * expected, 1e-100)
        for k in range(len(noise)):
            out[t, k] = noise[k]


class NoiseTracker:
    """Starts from the valleys between harmonics, since a recording may open on speech."""

    def __init__(self, bins: int) -> None:
        self._noise, self._presence = np.full(bins, 1e-100), np.zeros(bins)
        self._opening: list[np.ndarray] = []

    def __call__(self, power: np.ndarray) -> np.ndarray:
        out, t = np.empty_like(power), 0
        while t < len(power) and len(self._opening) < _OPENING_FRAMES:
            if power[t].any():
                self._opening.append(power[t])
                mean = np.mean(self._opening, 0)
                padded = np.pad(mean, _VALLEY_BINS, "edge")
                near = np.lib.stride_tricks.sliding_window_view(padded, 2 * _VALLEY_BINS + 1)
                bias = _VALLEY_DEPTH / len(self._opening)  # Of a minimum over so few frames.
                valleys = bias * near.min(1)
                valleys[:_LOWEST_PITCH_BIN] = np.inf
                self._noise[:] = np.minimum(valleys, 1.5 * mean) + 1e-100
            out[t], t = self._noise, t + 1
        track(power[t:], self._noise, self._presence, out[t:])
        return out

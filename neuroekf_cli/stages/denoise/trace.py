"""The default limit on a guide's reduction, which leaves a trace of the noise under the voice.

A fixed limit cannot suit both ends. At 30 dB, loud noise and clicks stay audible. Much deeper,
faint hiss would fall further in a pause than beside speech, and be heard to come and go.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.networks.windows import PERIOD

_LEAST_REDUCTION = 10 ** (-30 / 20)
_FAINT = 10 ** (-31 / 10)  # Noise's power against the voice's loudest frame.
_STEEPNESS = 2  # Each dB of noise over that deepens the limit by so many.
_FIRST_BIN = 8  # 250 Hz. The ear makes little of rumble.
_STRETCHES = 4  # The voice is remembered so long. Each is a window's period, so previews are exact.
HISTORY = PERIOD * _STRETCHES
# With no voice to compare, noise counts as faint, so that a file's pauses are all alike.
# A live stream that lasts so long without one is of someone who only listens, and all noise goes.
_SETTLING_FRAMES = 62


@kernel
def _split(parts: np.ndarray, gains: np.ndarray, voice: np.ndarray, noise: np.ndarray) -> None:
    """Each frame's power that is kept, if that is enough to be a voice, and that is removed."""
    for t in range(len(parts)):
        kept, removed = 0.0, 0.0
        for channel in range(parts.shape[1]):
            for k in range(_FIRST_BIN, gains.shape[1]):
                re, im = float(parts[t, channel, 2 * k]), float(parts[t, channel, 2 * k + 1])
                kept += gains[t, k] ** 2 * (re * re + im * im)
                removed += (1 - gains[t, k]) ** 2 * (re * re + im * im)
        voice[t], noise[t] = kept if kept > removed else 0.0, removed


class Trace:
    """With `looks_ahead`, frames that are handed over together know of each other."""

    def __init__(self, deepest: float, looks_ahead: bool) -> None:
        self._deepest, self._looks_ahead = deepest, looks_ahead
        self._peaks, self._frames = [0.0] * _STRETCHES, 0

    def __call__(self, spectra: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The least gain, (frames, 1)."""
        voice, noise, least = np.empty((3, len(spectra)))
        _split(np.ascontiguousarray(spectra, np.complex64).view(np.float32), gains, voice, noise)
        ahead = voice.max() if self._looks_ahead else 0
        for t, (kept, removed) in enumerate(zip(voice.tolist(), noise.tolist(), strict=True)):
            if self._frames % PERIOD == 0:
                self._peaks = [*self._peaks[1:], 0.0]
            self._peaks[-1], self._frames = max(self._peaks[-1], kept), self._frames + 1
            peak = max(ahead, *self._peaks)
            listening = not self._looks_ahead and self._frames > _SETTLING_FRAMES
            loudness = max(1, removed / (_FAINT * peak)) if peak else np.inf if listening else 1
            least[t] = max(_LEAST_REDUCTION * loudness ** (-_STEEPNESS / 2), self._deepest)
        return least.astype(np.float32)[:, None]

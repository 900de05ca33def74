"""What the detectors see: the power in 128 bands up to 8 kHz, every 32 ms.

Frames of 64 ms, twice the guide's, show which partials hold their pitch as a note's do.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.compute.vector_math import f32, log32
from neuroekf_cli.dsp.stft import Stft, scene_power
from neuroekf_cli.scoring.loudness import k_weighting, power_gain

BANDS, PLANES, FRAMES_PER_STEP = 128, 2, 2
_MOST_BINS, _BIN_HZ = 1536, 15.625
_EDGES = np.r_[3:60, np.round(np.geomspace(60, 500, BANDS - 56))].astype(int)
WIDTHS = np.diff(_EDGES)
HZ = _BIN_HZ * (_EDGES[:-1] + _EDGES[1:] - 1) / 2
_LEAST_POWER = 1e-7  # Of a frame's mean.
_MEMORY = 48  # Frames, for each band's usual power.


def _loudness_weights() -> np.ndarray:
    return np.prod([power_gain(biquad, HZ, 48000) for biquad in k_weighting(48000)], 0) * WIDTHS


WEIGHTS = _loudness_weights()  # The bands' product with these is the K-weighted mean square.
TREBLE_WEIGHTS = WEIGHTS * (HZ > 3000)


class Spectrum:
    """From blocks (samples, channels) to (frames, bins), which add up to the mean square."""

    def __init__(self, rate: int, channels: int) -> None:
        self._stft = Stft(2 * rate, channels, np.float32)
        self.step = FRAMES_PER_STEP * self._stft.hop  # Samples.

    def __call__(self, block: np.ndarray, last: bool = False) -> np.ndarray:
        return scene_power(self._stft.analyse(block, last)[..., :_MOST_BINS]) / self._stft.hop


def in_bands(spectrum: np.ndarray) -> np.ndarray:
    """(frames, BANDS), from a `Spectrum`."""
    power = np.zeros((len(spectrum), _EDGES[-1]))
    power[:, : spectrum.shape[1]] = spectrum[:, : _EDGES[-1]]
    return np.add.reduceat(power, _EDGES[:-1], 1) / WIDTHS


@kernel
def _fill(bands: np.ndarray, usual: np.ndarray, heard: np.ndarray, planes: np.ndarray) -> None:
    """`usual` is each band's running mean of the log power, over `heard[0]` frames."""
    for t in range(len(bands)):
        mean = 0.0
        for k in range(BANDS):
            mean += bands[t, k] / BANDS
        if mean < 1e-30:
            planes[t] = -3
            continue
        heard[0] += 1
        level, share = f32(np.log(mean)), f32(1 / min(heard[0], _MEMORY))
        for k in range(BANDS):
            relative = log32(f32(bands[t, k] / mean + _LEAST_POWER))
            usual[k] += share * (relative + level - usual[k])
            planes[t, 0, k] = relative * f32(1 / 3) + f32(1)
            planes[t, 1, k] = min(max((relative + level - usual[k]) * f32(0.4), f32(-3)), f32(5))


class Features:
    """From successive bands to (frames, PLANES, BANDS), free of the level: the log power over the
    frame's mean, and over its band's usual value. Digital silence is not remembered.
    """

    def __init__(self) -> None:
        self._usual, self._heard = np.zeros(BANDS, np.float32), np.zeros(1)

    def __call__(self, bands: np.ndarray) -> np.ndarray:
        planes = np.empty((len(bands), PLANES, BANDS), np.float32)
        _fill(np.ascontiguousarray(bands, float), self._usual, self._heard, planes)
        return planes


def relative_levels(powers: np.ndarray, reference: float | np.ndarray) -> np.ndarray:
    """For the detectors: 1 at the reference's power, and 0 at 13 dB below it."""
    return (np.log(powers / (reference + 1e-100) + _LEAST_POWER) / 3 + 1).astype("f")

"""What the scene's classifier sees: the power in 128 bands up to 8 kHz, every 32 ms.

Frames of 64 ms, twice the guide's, show which partials hold their pitch as a note's do.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.stft import Stft, scene_power
from neuroekf_cli.scoring.loudness import k_weighting

BANDS, PLANES, FRAMES_PER_STEP = 128, 2, 2
_BINS, _BIN_HZ = 512, 15.625
_EDGES = np.r_[3:60, np.round(np.geomspace(60, 500, BANDS - 56))].astype(int)
WIDTHS = np.diff(_EDGES)
HZ = _BIN_HZ * (_EDGES[:-1] + _EDGES[1:] - 1) / 2
_LEAST_POWER = 1e-8  # Of a window's mean.


def _loudness_weights() -> np.ndarray:
    delay = np.exp(-2j * np.pi * HZ / 48000)
    response = np.prod(
        [
            np.polyval(row[2::-1], delay) / np.polyval([*row[:2:-1], 1], delay)
            for row in k_weighting(48000)
        ],
        0,
    )
    return np.abs(response) ** 2 * WIDTHS


WEIGHTS = _loudness_weights()  # The bands' product with these is the K-weighted mean square.


class Bands:
    """Takes blocks (samples, channels), and gives (frames, BANDS) as the channels' mean."""

    def __init__(self, rate: int, channels: int) -> None:
        self._stft = Stft(2 * rate, channels, np.float32)
        self.step = FRAMES_PER_STEP * self._stft.hop  # Samples.

    def __call__(self, block: np.ndarray, last: bool = False) -> np.ndarray:
        power = scene_power(self._stft.analyse(block, last)[..., :_BINS]) / self._stft.hop
        power = np.pad(power, ((0, 0), (0, _BINS - power.shape[1])))
        return np.add.reduceat(power[:, : _EDGES[-1]], _EDGES[:-1], 1) / WIDTHS


def features(bands: np.ndarray) -> np.ndarray:
    """(frames, PLANES, BANDS), free of the level: the log power, and that less its band's mean."""
    logs = np.log(np.float32(bands / (bands.mean() or 1)) + np.float32(_LEAST_POWER))
    heard = logs[logs.max(1) > np.log(2 * _LEAST_POWER)]
    usual = heard.mean(0) if len(heard) else logs[0]
    return np.stack([logs / 4 + 1, np.maximum(logs - usual, -8) / 2.5], 1)

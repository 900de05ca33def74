"""A waveform's envelope and spectrogram, in a bounded number of columns however long it is."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.stft import Stft, scene_power
from neuroekf_cli.plots.speech import Picture

_MOST_COLUMNS = 2048


class Overview:
    def __init__(self, rate: int, channels: int) -> None:
        self._rate, self._stft, self._frames = rate, Stft(rate, channels, np.float32), 0
        self._power = np.zeros((_MOST_COLUMNS, self._stft.hop + 1))
        self._peaks = np.zeros(_MOST_COLUMNS)
        self._hops_seen, self._hops_per_column = 0, 1

    def add(self, block: np.ndarray) -> None:
        hop, first = self._stft.hop, self._frames
        self._frames += len(block)
        while self._frames >= _MOST_COLUMNS * self._hops_per_column * hop:
            half = _MOST_COLUMNS // 2
            self._power[:half] = self._power[0::2] + self._power[1::2]
            self._peaks[:half] = np.maximum(self._peaks[0::2], self._peaks[1::2])
            self._power[half:], self._peaks[half:] = 0, 0
            self._hops_per_column *= 2
        columns = np.arange(first, self._frames) // (hop * self._hops_per_column)
        np.maximum.at(self._peaks, columns, np.abs(block).max(1))
        for power in scene_power(self._stft.analyse(block)):
            self._power[self._hops_seen // self._hops_per_column] += power
            self._hops_seen += 1

    def picture(self) -> Picture:
        used = max(1, -(-self._hops_seen // self._hops_per_column))
        power = self._power[:used] / self._hops_per_column
        return Picture(max(1, self._frames) / self._rate, self._rate, self._peaks[:used], power)

"""Takes the steady noise from under programme music, and changes no sample elsewhere.

The gain is Wiener's, from the noise that the scene found and the power around each bin. Nothing is
carried from one window to the next, so a recording without music costs no transform.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.noise import neighbourhood_mean
from neuroekf_cli.dsp.stft import Stft, hop_size, scene_power
from neuroekf_cli.scene.hiss import CENTRES_HZ
from neuroekf_cli.scoring.timeline import NO_HISS
from neuroekf_cli.stages.protocol import Blueprint, Denoising, Unreported
from neuroekf_cli.stages.settings import StageSettings

_HOPS, _CONTEXT = 28, 4  # Of 32 ms, as the scene's. Long frames keep the partials apart.
_MOST_REDUCTION_DB = 20
_MARGIN = 1.7  # Noise alone seldom stands so far above its mean, over 5 frames and 5 bins.
_PARTIAL = 8  # Nor does it reach so many times its mean in one bin.


def _gains(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    ratio = power / noise
    partials = neighbourhood_mean(ratio, 3, 1)
    around = neighbourhood_mean(np.minimum(ratio, _PARTIAL), 5, 5)
    present = np.clip(np.maximum(around - _MARGIN + 0.5, 2 * partials / _PARTIAL - 1), 0, 1)
    return present * np.clip(1 - 1 / np.maximum(np.maximum(partials, around), 1), 0, 1) ** 0.5


class UnderMusic(Unreported):
    def __init__(self, blueprint: Blueprint[Denoising[StageSettings]]) -> None:
        self._rate, self._channels = blueprint.rate, blueprint.channels
        self._scene, self._hop = blueprint.scene, hop_size(2 * blueprint.rate)
        self._floor = max(blueprint.settings.floor, 10 ** (-_MOST_REDUCTION_DB / 20))
        self._chunker = Chunker(_HOPS * self._hop, _CONTEXT * self._hop, _CONTEXT * self._hop)
        self.latency, self.period = (_HOPS + _CONTEXT) * self._hop, self._hop
        self._done = 0

    def _noise(self, times: np.ndarray) -> np.ndarray:
        """(frames, bins), on the scale of `scene_power`."""
        hertz = np.linspace(0, self._rate / 2, self._hop + 1)
        levels = self._scene.at(times)["hiss"].astype(float)
        place = np.interp(hertz, CENTRES_HZ, np.arange(len(CENTRES_HZ)))
        below, above = levels[:, np.floor(place).astype(int)], levels[:, np.ceil(place).astype(int)]
        between = below + place % 1 * (above - below)
        known = np.minimum(below, above) > NO_HISS
        return self._hop * np.exp(np.where(known, between, levels[:, place.round().astype(int)]))

    def _cleaned(self, window: np.ndarray, span: slice) -> np.ndarray:
        first, part = self._done - span.start, window[span]
        self._done += len(part)
        times = (first + self._hop * np.arange(-(-len(window) // self._hop) + 1)) / self._rate
        if not (music := self._scene.music(times)).any():
            return part
        stft = Stft(2 * self._rate, self._channels)
        spectra = stft.analyse(window, last=True)
        gains = np.maximum(_gains(scene_power(spectra), self._noise(times)), self._floor)
        noise = stft.synthesise(spectra * ((1 - gains) * (music > 0)[:, None])[:, None])
        return part - noise[span]

    def _advance(self, block: np.ndarray, last: bool) -> np.ndarray:
        parts = (self._cleaned(*window) for window in self._chunker.push(block, last))
        return np.concatenate([block[:0], *parts])

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._advance(block, last=False)

    def flush(self) -> np.ndarray:
        return self._advance(np.empty((0, self._channels)), last=True)


create = UnderMusic

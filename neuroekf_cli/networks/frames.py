"""Gains from a causal guide, each as soon as its frame is there."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from neuroekf_cli.networks.bins import for_bins
from neuroekf_cli.networks.features import OVER_MAIN, POWER, with_findings, with_main_voice
from neuroekf_cli.networks.guide import Gains, Guide, GuideRun
from neuroekf_cli.networks.live_gate import LiveGate
from neuroekf_cli.networks.running import RunningFeatures
from neuroekf_cli.networks.spec import BINS, is_gated

_SPOKEN_FRAMES = 64  # The main voice's level is the mean over about so many frames of speech.
_FORGETTING = 10 ** (-0.05 * 0.016 / 10)  # Of that level, in each frame.
_CREST = 1.3  # The highest of those means, over the level that the scene would find.


class _RunningMain:
    """The level of the loudest voice so far, from what the guide has kept."""

    def __init__(self) -> None:
        self._mean, self._highest, self._frames = 0.0, 0.0, 0

    def hear(self, power: np.ndarray, gain: np.ndarray, words: bool) -> None:
        kept = float(power @ np.square(gain)) / len(power)
        self._highest *= _FORGETTING
        if words and kept > max(float(power.mean()) / 3, self._mean / 30):
            self._frames += 1
            self._mean += (kept - self._mean) / min(self._frames, _SPOKEN_FRAMES)
            settled = self._frames > _SPOKEN_FRAMES // 2
            self._highest = max(self._highest * settled, self._mean)

    @property
    def level(self) -> float:
        """As `Window.level`. It is 0 until a quarter second of a voice has been heard."""
        return self._highest / _CREST * (self._frames > _SPOKEN_FRAMES // 4)


class Frames:
    """It serves a `MaskEstimator` as `Windows` does."""

    latency, period, history = 0, 1, 0

    def __init__(
        self, guide: Guide, filtered: bool, floor: np.ndarray | None, isolate: bool
    ) -> None:
        self._spec, self._features = guide.spec, RunningFeatures(floor)
        self._pass = GuideRun(guide, 0 if filtered else None, isolate)
        self._main = _RunningMain() if isolate else None
        self._gate = LiveGate() if is_gated(guide.model) else None

    def _gains(self, features: np.ndarray, logits: np.ndarray) -> Gains:
        return self._pass(with_findings(features, logits) if self._spec.conditioned else features)

    def _isolated(self, features: np.ndarray, logits: np.ndarray, main: _RunningMain) -> Gains:
        """Frame by frame, since each one's gain moves the level that the next is told."""
        voice = np.empty((len(features), self._spec.band_count), np.float32)
        for t, level in enumerate(self._features.levels.tolist()):
            told = with_main_voice(features[t, None], main.level / level)
            told[:, OVER_MAIN] *= main.level > 0
            voice[t] = self._gains(told, logits[t, None]).voice
            power = level * np.exp(4.0 * features[t, POWER, 2:BINS] - 4, dtype=float)
            main.hear(power, voice[t, 2:BINS], words=logits[t, 0] >= logits[t, 1])
        return Gains(voice, voice)

    def push(self, spectra: np.ndarray, logits: np.ndarray) -> Iterator[tuple[np.ndarray, Gains]]:
        """`logits` are the live detector's, for each frame."""
        if len(spectra):
            features = self._features(spectra)
            if self._main:
                gains = self._isolated(features, logits, self._main)
            else:
                gains = self._gains(features, logits)
            gains = for_bins(gains, self._spec, spectra)
            if self._gate:
                self._gate(spectra, logits, gains.voice)
            yield spectra, gains

"""The level of a recording's speech, and its ratio to everything else, without a clean version."""

from __future__ import annotations

from array import array

import numpy as np

from neuroekf_cli.dsp.runs import closed, widened
from neuroekf_cli.dsp.stft import mean_over_bins, scene_power
from neuroekf_cli.networks.mask_estimator import MaskEstimator, Masks
from neuroekf_cli.networks.rules import without_offset
from neuroekf_cli.networks.shipped import shipped_model
from neuroekf_cli.scoring.catalogue import Outcome
from neuroekf_cli.scoring.timeline import Timeline

KEYS = ("speech_level", "estimated_snr")
_REACH_FRAMES = 32  # Half a second: a word's faint edges lie outside what the scene calls speech.
_LEAST_NOISE = 1e-10  # Of the speech.


def shipped_estimator(rate: int, channels: int) -> MaskEstimator:
    """The default guide as a plain mask, which is all that measuring needs."""
    return MaskEstimator(shipped_model("subband.npz"), rate, channels, lag=None)


def _median(frames: np.ndarray) -> np.ndarray:
    """Of each bin. Sorting its row is several times as fast as `np.median` down a column."""
    rows = np.sort(np.ascontiguousarray(frames.T))
    return (rows[:, len(frames) // 2] + rows[:, (len(frames) - 1) // 2]) / 2


def _is_drowned(voice: float, noise: float) -> bool:
    """Under noise as loud as itself, the scene may miss speech that the guide still finds."""
    return noise / 4 < voice < 4 * noise


class VoiceMeter:
    """The guide splits each bin into voice and noise, and the scene says when someone speaks.

    `scene` must be complete before the outcome is asked for.
    """

    def __init__(self, rate: int, channels: int, scene: Timeline) -> None:
        self._estimator, self._rate, self._scene = shipped_estimator(rate, channels), rate, scene
        self._powers = array("d")  # For each frame: all of it, the voice, and the noise.

    def _measure(self, ready: list[Masks]) -> None:
        for spectra, gain, _ in ready:
            power = scene_power(without_offset(spectra))
            noise = power * (1 - gain) ** 2
            # Steady noise goes on under the voice. Its median power is ln 2 of its mean.
            noise += gain * _median(noise) / np.log(2)
            parts = map(mean_over_bins, (power, power * gain**2, noise))
            self._powers.frombytes(np.column_stack([*parts]).tobytes())

    def add(self, piece: np.ndarray) -> None:
        self._measure(self._estimator.push(piece))

    def outcome(self) -> Outcome:
        self._measure(self._estimator.flush())
        whole, voice, noise = np.array(self._powers).reshape(-1, 3).T
        steps = self._scene.at(np.arange(len(whole)) * self._estimator.stft.hop / self._rate)
        speaking = steps["speech"] & self._scene.has_speech
        # Programme music is no noise, and would hide what is.
        judged = ~steps["music"] | (speaking.any() and not (speaking & ~steps["music"]).any())
        if not speaking.any() and _is_drowned(voice[judged].sum(), noise[judged].sum()):
            speaking = closed(voice > voice[judged].mean() / 30, _REACH_FRAMES // 2)
        near = widened(speaking, _REACH_FRAMES)
        if not (speaking & judged).any() or not (speech := voice[near & judged].sum()):
            return dict.fromkeys(KEYS, "no speech was heard in it")
        rest = np.where(near, noise, whole)[judged].sum()
        return {
            "speech_level": float(10 * np.log10(speech / (speaking & judged).sum())),
            "estimated_snr": float(10 * np.log10(speech / (rest + _LEAST_NOISE * speech))),
        }

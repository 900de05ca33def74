"""Where a cleaned recording holds something that no cut may take."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.dsp.runs import closed, holding, runs
from neuroekf_cli.stages.protocol import Blueprint

_STEP_SECONDS, _PARTS = 0.032, 16
# A breath or a soft ending lies this near its word, and may stand a little apart. In steps.
_REACH, _APART = 30, 10
_OVER_NOISE, _UNDER_VOICE = 4, 10 ** (-35 / 10)
_AUDIBLE, _LEAST_SOUND = 10 ** (-25 / 10), 4  # Of the voice, and steps. A click is shorter.


def step_frames(rate: int) -> int:
    return _PARTS * round(_STEP_SECONDS / _PARTS * rate)


def _spill(power: np.ndarray, voice: float) -> int:
    """For how many steps of a pause the sound before it goes on."""
    near = power[: 4 * _REACH]
    least = max(_OVER_NOISE * np.quantile(near, 0.3), _UNDER_VOICE * voice) if len(near) else 0
    end = 0
    for step in np.flatnonzero(near[:_REACH] > least).tolist():
        if step - end > _APART:
            break
        end = step + 1
    return end


def _audible(power: np.ndarray, speech: np.ndarray) -> np.ndarray:
    """Whatever stands out once the recording is cleaned, since it may be a person after all."""
    pauses = power[~speech & (power > 0)]
    if not speech.any() or not len(pauses):
        return np.zeros(len(power), bool)
    least = max(_OVER_NOISE * np.quantile(pauses, 0.1), _AUDIBLE * np.median(power[speech]))
    return holding(closed(power > least, _APART // 2), power > least, _LEAST_SOUND)


def _power_without_rumble(block: np.ndarray, step: int) -> np.ndarray:
    """The variance over 2 ms at a time, as the mean of each step."""
    whole = np.pad(block, ((0, -len(block) % step), (0, 0)), "edge")
    parts = np.ascontiguousarray(whole.T).reshape(block.shape[1], -1, step // _PARTS)
    size = parts.shape[2]
    variances = np.einsum("cij,cij->ci", parts, parts) / size - (parts @ np.ones(size) / size) ** 2
    return variances.clip(0).mean(0).reshape(-1, _PARTS).mean(1)


class Sounds:
    """Making one goes through a stage's input. Its arrays have a value for each step of 32 ms."""

    def __init__(self, blueprint: Blueprint, recording: Iterable[np.ndarray]) -> None:
        self.step = step_frames(blueprint.rate)
        self.frames, powers = 0, [np.empty(0)]
        for block in rechunk(recording, 32 * self.step):
            self.frames += len(block)
            powers.append(_power_without_rumble(block, self.step))
        self.power = np.concatenate(powers)
        self.step_seconds, self.seconds = self.step / blueprint.rate, self.frames / blueprint.rate
        time_map, scene = blueprint.time_map, blueprint.scene
        middles = (np.arange(len(self.power)) + 0.5) * self.step_seconds
        times = time_map.to_input(middles)
        found = scene.at(times)
        self.speech, self.speech_power = found["speech"].copy(), found["speech_power"].copy()
        self.music, self.spared = scene.music(times) > 0, scene.spare(times) > 0

    def people(self) -> np.ndarray:
        """With their breaths, and whatever else is audible and is no programme music."""
        audible = _audible(self.power, self.speech) & ~self.music
        return self._with_spill(self.speech | audible)

    def everything(self) -> np.ndarray:
        """The people, the programme music and what is spared."""
        audible = _audible(self.power, self.speech)
        return self._with_spill(self.speech | self.music | self.spared | audible)

    def _with_spill(self, keep: np.ndarray) -> np.ndarray:
        voice = float(np.median(self.power[self.speech])) if self.speech.any() else np.inf
        for start, end in zip(*runs(~keep), strict=True):
            pause = self.power[start:end]
            if start > 0:
                keep[start : start + _spill(pause, voice)] = True
            if end < len(keep):
                keep[end - _spill(pause[::-1], voice) : end] = True
        return keep

    def spans(self, marked: np.ndarray) -> np.ndarray:
        """The (start, end) of each run of these steps, in seconds."""
        return (np.column_stack(runs(marked)) * self.step_seconds).clip(0, self.seconds)

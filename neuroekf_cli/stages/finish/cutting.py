"""What `--trim` and `--shorten-pauses` share: finding what to keep, and making the cuts."""

from __future__ import annotations

from abc import abstractmethod
from collections import deque
from collections.abc import Iterable

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.dsp.runs import closed, holding, runs
from neuroekf_cli.dsp.time_map import Span
from neuroekf_cli.stages.protocol import Blueprint, Stage

_STEP_SECONDS, _FADE_SECONDS, _LEAST_CUT_SECONDS = 0.032, 0.02, 0.05
# A breath or a soft ending lies this near its word, and may stand a little apart. In steps.
_REACH, _APART = 30, 10
_OVER_NOISE, _UNDER_VOICE = 4, 10 ** (-35 / 10)
_AUDIBLE, _LEAST_SOUND = 10 ** (-25 / 10), 4  # Of the voice, and steps. A click is shorter.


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


class Cutting(Stage):
    """It waits for the whole timeline, so a pause of any length passes in flat memory."""

    measures = True

    def __init__(self, blueprint: Blueprint) -> None:
        self._rate, self._channels = blueprint.rate, blueprint.channels
        self._scene, self._time_map = blueprint.scene, blueprint.time_map
        self.cuts: list[Span] = []  # In the time of its own input.
        fade = round(_FADE_SECONDS * blueprint.rate)
        self._fade_in = np.sin(np.pi / 2 * (np.arange(fade)[:, None] + 0.5) / fade)
        self._leaving = np.zeros((fade, self._channels))  # The latest cut's start, fading out.
        self._ahead: deque[tuple[int, int]] = deque()
        self.latency = self._seen = self._frames = 0

    @abstractmethod
    def _choose(self, sounds: np.ndarray, seconds: float) -> Iterable[Span]:
        """The cuts, from the (start, end) of each sound to keep in a recording so long."""

    def _sounds(self, power: np.ndarray, step_seconds: float) -> np.ndarray:
        times = self._time_map.to_input((np.arange(len(power)) + 0.5) * step_seconds)
        speech = self._scene.at(times)["speech"]
        keep = speech | (self._scene.kept(times) > 0) | _audible(power, speech)
        voice = float(np.median(power[speech])) if speech.any() else np.inf
        for start, end in zip(*runs(~keep), strict=True):
            keep[start : start + (start > 0) * _spill(power[start:end], voice)] = True
            keep[end - (end < len(keep)) * _spill(power[start:end][::-1], voice) : end] = True
        return np.column_stack(runs(keep)) * step_seconds

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        step, powers = 16 * round(_STEP_SECONDS / 16 * self._rate), [np.empty(0)]
        for block in rechunk(recording, 32 * step):
            self._frames += len(block)
            whole = np.pad(block, ((0, -len(block) % step), (0, 0)), "edge")
            # Taken over 2 ms at a time, the variance leaves rumble out.
            powers.append(whole.reshape(-1, 16, step // 16, self._channels).var(2).mean((1, 2)))
        seconds = self._frames / self._rate
        sounds = self._sounds(np.concatenate(powers), step / self._rate).clip(0, seconds)
        for start, end in self._choose(sounds, seconds):
            if end - start >= _LEAST_CUT_SECONDS:
                self._ahead.append((round(start * self._rate), round(end * self._rate)))
        self.cuts = [(start / self._rate, end / self._rate) for start, end in self._ahead]
        self._time_map.cut(self.cuts)

    def _overlap(self, count: int, start: int) -> tuple[slice, slice]:
        """Where a fade that begins at `start` lies in the present block, and which part of it."""
        low, high = np.clip([start - self._seen, start - self._seen + len(self._fade_in)], 0, count)
        first = max(0, self._seen + low - start)
        return slice(low, high), slice(first, first + high - low)

    def process(self, block: np.ndarray) -> np.ndarray:
        block, keep, fade = block.copy(), np.ones(len(block), bool), len(self._fade_in)
        while self._ahead and self._ahead[0][0] - fade < self._seen + len(block):
            start, end = self._ahead[0]
            keep[max(0, start - self._seen) : max(0, end - self._seen)] = False
            if end == self._frames:
                here, part = self._overlap(len(block), start - fade)
                block[here] *= self._fade_in[::-1][part]
            elif start:
                here, part = self._overlap(len(block), start)
                self._leaving[part] = block[here] * self._fade_in[::-1][part]
            here, part = self._overlap(len(block), end)
            block[here] = block[here] * self._fade_in[part] + self._leaving[part]
            if end + fade > self._seen + len(block):
                break
            self._ahead.popleft()
        self._seen += len(block)
        return block[keep]

    def flush(self) -> np.ndarray:
        return np.empty((0, self._channels))

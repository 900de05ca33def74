"""`--split`: clips of at most some seconds, without the silence and the music between them.

The stage gives the clips one after another, and enters their places in the run's map of times.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from neuroekf_cli.dsp.blocks import tapped
from neuroekf_cli.dsp.runs import closed, runs
from neuroekf_cli.dsp.time_map import ClipSpan
from neuroekf_cli.errors import warn
from neuroekf_cli.scoring.loudness import WeightedPower
from neuroekf_cli.stages.finish.breaks import STEP_SECONDS, best_breaks
from neuroekf_cli.stages.finish.passages import TARGET_LUFS
from neuroekf_cli.stages.finish.sounds import Sounds
from neuroekf_cli.stages.protocol import Blueprint, Report, Stage
from neuroekf_cli.stages.settings import Clips

_LONGEST_PAUSE, _MARGIN, _FADE, _LEAST_SPEECH = 1.5, 0.2, 0.005, 0.15  # Seconds.
# With less of its power left, the denoiser has taken for noise what the scene took for words.
_LEAST_LEFT, _LEVELLED = 10 ** (-20 / 10), 10 ** (TARGET_LUFS / 10)

Frames = tuple[int, int]


class Split(Stage):
    latency, measures = 0, True

    def __init__(self, blueprint: Blueprint[Clips]) -> None:
        self._blueprint, self._rate = blueprint, blueprint.rate
        self._step = round(STEP_SECONDS * self._rate)
        self._ahead: deque[Frames] = deque()
        self._seen = 0

    def _clips(self, sounds: Sounds, power: np.ndarray) -> Iterator[Frames]:
        """`power` is the recording's, in the finer steps by which it is broken."""
        people, margin = sounds.people(), round(_MARGIN * self._rate)
        passages = closed(people, round(_LONGEST_PAUSE / sounds.step_seconds))
        longest = int(self._blueprint.settings.seconds * self._rate) // self._step
        for first, last in sounds.step * np.column_stack(runs(passages)):
            first, last = max(0, first - margin), min(sounds.frames, last + margin)
            steps = slice(first // self._step, -(-last // self._step))
            breaks = self._step * (steps.start + best_breaks(power[steps], longest))
            for start, end in pairwise([first, *breaks.tolist(), last]):
                own = slice(start // sounds.step, -(-end // sounds.step))
                if self._holds_speech(sounds, own, power[start // self._step : end // self._step]):
                    heard = sounds.step * (own.start + np.flatnonzero(people[own]))
                    start = max(start, heard[0] - margin)
                    yield int(start), int(min(end, heard[-1] + sounds.step + margin))

    def _holds_speech(self, sounds: Sounds, steps: slice, power: np.ndarray) -> bool:
        if sounds.speech[steps].sum() * sounds.step_seconds < _LEAST_SPEECH:
            return False
        return power.mean() > _LEAST_LEFT * min(sounds.speech_power[steps].mean(), _LEVELLED)

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        meter = WeightedPower(self._rate, np.ones(self._blueprint.channels), self._step)
        powers = [np.empty(0)]
        sounds = Sounds(
            self._blueprint, tapped(recording, lambda block: powers.append(meter(block)))
        )
        if self._blueprint.scene.has_speech:
            self._ahead.extend(self._clips(sounds, np.concatenate([*powers, [0]])))
        if not self._ahead:
            warn("it holds no speech, so it gave no clips.")
        time_map, rate = self._blueprint.time_map, self._rate
        time_map.clips += [
            ClipSpan(
                time_map.to_input(start / rate), time_map.to_input(end / rate, "left"), end - start
            )
            for start, end in self._ahead
        ]
        between = np.r_[0, np.ravel(self._ahead), sounds.frames].reshape(-1, 2) / rate
        time_map.cut((start, end) for start, end in between.tolist() if end > start)

    def process(self, block: np.ndarray) -> np.ndarray:
        first, parts, fade = self._seen, [block[:0]], _FADE * self._rate
        self._seen += len(block)
        while self._ahead and self._ahead[0][0] < self._seen:
            start, end = self._ahead[0]
            frames = np.arange(max(start, first), min(end, self._seen))
            gain = np.minimum(np.minimum(frames - start, end - 1 - frames) / fade, 1)
            parts.append(block[max(0, start - first) : end - first] * gain[:, None])
            if end > self._seen:
                break
            self._ahead.popleft()
        return np.concatenate(parts)

    def flush(self) -> np.ndarray:
        return np.empty((0, self._blueprint.channels))

    def report(self) -> Report:
        clips = self._blueprint.time_map.clips
        return {"clips": len(clips), "seconds": sum(clip.frames for clip in clips) / self._rate}


create = Split

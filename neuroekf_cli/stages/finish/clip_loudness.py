"""`--loudness` after `--split`: each clip gets a gain of its own."""

from __future__ import annotations

from dataclasses import replace
from statistics import median

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue
from neuroekf_cli.errors import warn, warnings_to
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.events import Events
from neuroekf_cli.stages.finish.loudness import InputMeter, LoudnessStage
from neuroekf_cli.stages.protocol import Blueprint, Report, Stage
from neuroekf_cli.stages.settings import Loudness


class ClipLoudness(Stage):
    """Its report has the median clip's loudness and gain, and the highest peak of any."""

    latency = 0  # The stage before it has held everything back.

    def __init__(self, blueprint: Blueprint[Loudness]) -> None:
        self._blueprint, self._input = blueprint, InputMeter(blueprint.events)
        self._waiting, self._reports = FrameQueue(blueprint.channels), list[Report]()
        self._troubles: list[str] = []

    def _set(self, clip: np.ndarray) -> np.ndarray:
        stage = LoudnessStage(replace(self._blueprint, events=Events(), threads=1))
        number = len(self._reports) + 1
        with warnings_to(lambda message: self._troubles.append(f"clip {number}: {message}")):
            clip = Chain({"loudness": stage}, self._blueprint.format).run_array(clip)
        self._reports.append(stage.report())
        return clip

    def process(self, block: np.ndarray) -> np.ndarray:
        self._waiting.put(block)
        ready = [block[:0]]
        for clip in self._blueprint.time_map.clips[len(self._reports) :]:
            if self._waiting.frames < clip.frames:
                break
            ready.append(self._set(self._waiting.take(clip.frames)))
        return np.concatenate(ready)

    def flush(self) -> np.ndarray:
        if troubles := self._troubles:
            warn(
                troubles[0] + (f" {len(troubles)} clips have such a fault." if troubles[1:] else "")
            )
        return np.empty((0, self._blueprint.channels))

    def report(self) -> Report:
        report = self._input.report()
        for name in ("lufs_after", "true_peak_after", "gain_db", "limited_db"):
            values = [own[name] for own in self._reports if own[name] is not None]
            if not values:
                report[name] = None
            else:
                report[name] = median(values) if name in ("lufs_after", "gain_db") else max(values)
        return report

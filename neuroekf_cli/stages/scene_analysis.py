"""The stage that analyses the scene for those that follow it."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue
from neuroekf_cli.scoring.timeline import FADE_STEPS
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Format, Unreported


class SceneAnalysis(Unreported):
    """Holds the audio back until its timeline is known, and changes no sample.

    With `--separate-channels`, each channel also gets a timeline of its own.
    """

    def __init__(self, input_format: Format, options: Options) -> None:
        from neuroekf_cli.scene.analysis import LATENCY_STEPS, Analysis

        rate, self._channels, _ = input_format

        def analysis(channels: int) -> Analysis:
            return Analysis(rate, channels, options.music, options.isolate, options.timeline())

        self._whole, self._each = analysis(self._channels), list[Analysis]()
        if options.separate_channels and self._channels > 1:
            self._each = [analysis(1) for _ in range(self._channels)]
        self.timeline, self.each = self._whole.timeline, [each.timeline for each in self._each]
        self._waiting, self._given = FrameQueue(self._channels), 0
        self.latency = (LATENCY_STEPS + FADE_STEPS + 1) * self._whole.step

    def _add(self, block: np.ndarray, last: bool) -> None:
        self._waiting.put(block)
        self._whole.add(block, last)
        for channel, analysis in enumerate(self._each):
            analysis.add(block[:, [channel]], last)

    def process(self, block: np.ndarray) -> np.ndarray:
        self._add(block, last=False)
        ready = max(0, (len(self.timeline) - FADE_STEPS - 1) * self._whole.step - self._given)
        self._given += ready
        return self._waiting.take(ready)

    def flush(self) -> np.ndarray:
        self._add(np.empty((0, self._channels)), last=True)
        return self._waiting.take(self._waiting.frames)

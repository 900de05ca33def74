"""The stage that analyses the scene for those that follow it."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue
from neuroekf_cli.scoring.timeline import FADE_STEPS, Span
from neuroekf_cli.stages.protocol import Format, Report, Stage


class Listening(Stage):
    """Holds the audio back until its timeline is known, and changes no sample.

    With `apart`, each channel also gets a timeline of its own.
    """

    def __init__(
        self, taken: Format, music: str, spared: tuple[Span, ...], isolate: bool, apart: bool
    ) -> None:
        from neuroekf_cli.scene.analysis import LATENCY_STEPS, Analysis

        self._whole = Analysis(taken.rate, taken.channels, music, spared, isolate)
        count = taken.channels if apart and taken.channels > 1 else 0
        self._each = [Analysis(taken.rate, 1, music, spared, isolate) for _ in range(count)]
        self.timeline, self.each = self._whole.timeline, [each.timeline for each in self._each]
        self._channels, self._waiting, self._given = taken.channels, FrameQueue(taken.channels), 0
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

    def reports(self, name: str) -> dict[str, Report]:
        return {}

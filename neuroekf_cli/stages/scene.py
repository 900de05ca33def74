"""The two stages that serve the scene: one analyses it, and one keeps what must stay as it is."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue, pieces
from neuroekf_cli.errors import OutOfRange, flag
from neuroekf_cli.scoring.timeline import FADE_STEPS, Span, Timeline
from neuroekf_cli.stages.protocol import Format, Report, Stage

Watch = Callable[[np.ndarray, np.ndarray], object]  # Sees each block before and after.


class Listening(Stage):
    """Holds the audio back until its timeline is known, and changes no sample.

    With `apart`, each channel also gets a timeline of its own.
    """

    def __init__(self, taken: Format, music: str, spared: tuple[Span, ...], apart: bool) -> None:
        from neuroekf_cli.scene.analysis import LATENCY_STEPS, Analysis

        self._whole = Analysis(taken.rate, taken.channels, music, spared)
        count = taken.channels if apart and taken.channels > 1 else 0
        self._each = [Analysis(taken.rate, 1, music, spared) for _ in range(count)]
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


class Keeping(Stage):
    """Runs `inner`, and puts the input back where there is programme music or a spared stretch.

    `timelines` has one for all channels, or one for each. Unless this is the `whole` recording, a
    spared stretch may lie past its end.
    """

    def __init__(
        self,
        inner: Stage,
        taken: Format,
        timelines: Sequence[Timeline],
        watch: Watch | None = None,
        whole: bool = True,
    ) -> None:
        self._inner, self._rate, self._timelines, self._watch = inner, taken.rate, timelines, watch
        self.latency, self.period, self.history = inner.latency, inner.period, inner.history
        self._inputs, self._done, self._whole = FrameQueue(taken.channels), 0, whole

    def _kept(self, frames: int, every: int = 1) -> np.ndarray:
        times = (self._done + np.r_[0 : frames - 1 : every, frames - 1]) / self._rate
        return np.column_stack([timeline.kept(times) for timeline in self._timelines])

    def _restored(self, block: np.ndarray) -> np.ndarray:
        for piece in pieces(block):
            original = self._inputs.take(len(piece))
            if self._kept(len(piece), every=self._rate // 100).any():
                kept = self._kept(len(piece))
                piece[:] = kept * original + (1 - kept) * piece
            if self._watch:
                self._watch(original, piece)
            self._done += len(piece)
        return block

    def process(self, block: np.ndarray) -> np.ndarray:
        self._inputs.put(block)
        return self._restored(self._inner.process(block))

    def flush(self) -> np.ndarray:
        rest, timeline = self._restored(self._inner.flush()), self._timelines[0]
        length = timeline.origin + self._done / self._rate
        for start, end in timeline.spared if self._whole else ():
            if start >= length:
                raise OutOfRange(
                    f"it is {length:.2f} s long, so {flag('spare')} cannot keep {start:g} to "
                    f"{end:g} s. Give a stretch within it."
                )
        return rest

    def reports(self, name: str) -> dict[str, Report]:
        """Places count from the recording's start, and those that were put back do not count."""
        reports, timeline = self._inner.reports(name), self._timelines[0]
        for report in reports.values():
            if "places" in report:
                places = np.array(report["places"], float)
                report["places"] = (places[timeline.kept(places) < 1] + timeline.origin).tolist()
        return reports

    def delays(self, name: str, rate: int) -> dict[str, float]:
        return self._inner.delays(name, rate)

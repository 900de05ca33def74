"""The stage that keeps programme music and spared stretches as they are."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue, pieces
from neuroekf_cli.errors import OutOfRange, flag
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages.protocol import Format, Report, Stage

Watch = Callable[[np.ndarray, np.ndarray], object]  # Sees each block before and after.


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

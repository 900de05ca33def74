"""Stages that compare another stage's output with its input, or put that input back."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue, pieces
from neuroekf_cli.errors import OutOfRange, flag
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages.protocol import Format, Report, Stage, Wrapper

Watch = Callable[[np.ndarray, np.ndarray], object]  # Sees each block before and after.
Share = Callable[[np.ndarray], np.ndarray]  # From rising times to numbers from 0 to 1.


class _Beside(Wrapper):
    """Runs `inner`, and holds each frame of the input until its output comes.

    If `inner` folds the channels, the input goes through the same `folding`.
    """

    def __init__(self, inner: Stage, input_format: Format, folding: Stage | None = None) -> None:
        super().__init__(inner)
        self._rate, self._folding = input_format.rate, folding
        self._inputs, self._done = FrameQueue(inner.gives(input_format).channels), 0

    @abstractmethod
    def _meet(self, original: np.ndarray, output: np.ndarray) -> None:
        """It may change `output`."""

    def _met(self, block: np.ndarray) -> np.ndarray:
        for piece in pieces(block):
            self._meet(self._inputs.take(len(piece)), piece)
            self._done += len(piece)
        return block

    def process(self, block: np.ndarray) -> np.ndarray:
        self._inputs.put(self._folding.process(block) if self._folding else block)
        return self._met(super().process(block))

    def flush(self) -> np.ndarray:
        if self._folding:
            self._inputs.put(self._folding.flush())
        return self._met(super().flush())


class Watched(_Beside):
    def __init__(
        self, inner: Stage, input_format: Format, watch: Watch, folding: Stage | None
    ) -> None:
        super().__init__(inner, input_format, folding)
        self._watch = watch

    def _meet(self, original: np.ndarray, output: np.ndarray) -> None:
        self._watch(original, output)


class Bypass(_Beside):
    """Puts the input back `where` it is wanted. That is given once, or for each channel."""

    def __init__(
        self,
        inner: Stage,
        input_format: Format,
        where: Sequence[Share],
        folding: Stage | None = None,
    ) -> None:
        super().__init__(inner, input_format, folding)
        self._where = where

    def _shares(self, frames: int, every: int = 1) -> np.ndarray:
        times = (self._done + np.r_[0 : frames - 1 : every, frames - 1]) / self._rate
        return np.column_stack([share(times) for share in self._where])

    def _meet(self, original: np.ndarray, output: np.ndarray) -> None:
        if self._shares(len(output), every=self._rate // 100).any():
            shares = self._shares(len(output))
            output[:] = shares * original + (1 - shares) * output


class Sparing(Bypass):
    """For `--spare`, around the cleaning of a whole recording."""

    def __init__(
        self, inner: Stage, input_format: Format, timeline: Timeline, folding: Stage | None
    ) -> None:
        super().__init__(inner, input_format, [timeline.spare], folding)
        self._spared = timeline.spared

    def flush(self) -> np.ndarray:
        rest = super().flush()
        length = self._done / self._rate
        for start, end in self._spared:
            if start >= length:
                raise OutOfRange(
                    f"it is {length:.2f} s long, so {flag('spare')} cannot keep {start:g} to "
                    f"{end:g} s. Give a stretch within it."
                )
        return rest


class StartingLate(Wrapper):
    """For a preview: hands on the first `skipped` frames as they are, and the rest to `inner`."""

    def __init__(self, inner: Stage, input_format: Format, skipped: int) -> None:
        super().__init__(inner)
        self._left, self._start = skipped, skipped / input_format.rate

    def process(self, block: np.ndarray) -> np.ndarray:
        early, rest = block[: self._left], block[self._left :]
        self._left -= len(early)
        return np.concatenate([early, super().process(rest)])

    def reports(self, name: str) -> dict[str, Report]:
        """Places count from the recording's start."""
        reports = super().reports(name)
        for report in reports.values():
            if "places" in report:
                report["places"] = [self._start + place for place in report["places"]]
        return reports

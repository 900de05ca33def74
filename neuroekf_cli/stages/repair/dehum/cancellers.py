"""What `lms` runs, for the command and for Python."""

from __future__ import annotations

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.blocks import FrameQueue
from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.textbook.adaptive.canceller import Cancellers, CancellerSettings
from neuroekf_cli.textbook.adaptive.whine import on_tones


class _HumFirst(Cancellers):
    """To cancel a buzz, a line enhancer must become a comb, and a comb echoes the speech.

    So the hum's own smoother goes first, and the enhancer is left with whine. It acts only
    at the frequencies that have some.
    """

    def __init__(self, settings: CancellerSettings, rate: int, channels: int) -> None:
        from neuroekf_cli.stages.protocol import Blueprint, Format
        from neuroekf_cli.stages.repair.dehum.stage import Dehum
        from neuroekf_cli.stages.settings import Unasked

        super().__init__(settings, rate, channels, line=True)
        self._dehum, self._given = (
            Dehum(Blueprint(Format(rate, channels), Unasked())),
            FrameQueue(channels),
        )
        self._rate, self._chunker = rate, Chunker(rate, 2 * rate, 2 * rate)

    def _without_whine(self, window: np.ndarray, span: slice) -> np.ndarray:
        """`window` is (frames, 2, channels): what the enhancer gave, and what it was given."""
        whine = [on_tones(d, d - e, self._rate) for e, d in window.T]
        return (window[:, 1] - np.column_stack(whine))[span]

    def _cancelled(self, d: np.ndarray, x: np.ndarray, last: bool) -> np.ndarray:
        self._given.put(d)
        rest = np.concatenate([self._dehum.process(d), self._dehum.flush() if last else d[:0]])
        both = super()._cancelled(rest, rest, last).transpose(1, 0, 2)
        parts = [self._without_whine(*chunk) for chunk in self._chunker.push(both, last)]
        cleaned = np.concatenate([d[:0], *parts])
        return np.array([cleaned, self._given.take(len(cleaned))])


def cancellers_for(
    settings: CancellerSettings, rate: int | None, channels: int, line: bool
) -> Cancellers:
    """`line`: there is no reference. The textbook algorithms stay as the textbook has them."""
    if line and settings.algorithm == "kalman" and rate and rate >= limits.MIN_RATE:
        return _HumFirst(settings, rate, channels)
    return Cancellers(settings, rate, channels, line)

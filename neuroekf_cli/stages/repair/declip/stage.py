"""`--declip`: restores the peaks that were cut off, on each side of each channel."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.errors import warn
from neuroekf_cli.stages.protocol import Blueprint, Report
from neuroekf_cli.stages.repair.declip import clipping
from neuroekf_cli.stages.repair.declip.clipping import tilted
from neuroekf_cli.stages.repair.declip.detection import CONTEXT, WINDOW, ClipDetector, hop_size
from neuroekf_cli.stages.repair.windows import Windowed
from neuroekf_cli.stages.wrappers import EachDistinctChannel


class _Channel(Windowed):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint, hop_size(blueprint.rate), WINDOW, CONTEXT)
        self._detector = ClipDetector(blueprint.rate)
        self._mended = self._left = 0

    def _mend(self, window: np.ndarray, span: slice) -> np.ndarray:
        samples, level, sides, leak = self._detector(window)
        hopeless = clipping.mostly_clipped(sides != 0, self._rate)
        sides[hopeless] = 0
        self._left += int(self._counts(np.flatnonzero(hopeless), span).sum())
        mended = np.flatnonzero((sides != 0) | (samples != window))
        self._mended += int(self._counts(mended, span).sum())
        if not sides.any():
            return samples
        restored = clipping.restore_peaks(level, sides, self._rate)
        return samples + clipping.tilted(restored - level, leak) if leak else restored

    def report(self) -> Report:
        return {"samples_mended": self._mended, "samples_left": self._left}


class Declip(EachDistinctChannel):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(_Channel(blueprint), blueprint.channels)

    def flush(self) -> np.ndarray:
        rest, counts = super().flush(), self.report()
        if left := counts["samples_left"]:
            warn(
                f"{left:,} of its {left + counts['samples_mended']:,} clipped samples could not be "
                "mended: too little around them is unclipped. Look for a take at a lower level."
            )
        return rest


def rehearse() -> None:
    rate = 8000
    time = np.arange(rate // 4) / rate
    loud = 1.3 * np.sin(2 * np.pi * 140 * time) * np.exp(-30 * time)
    tilted(ClipDetector(rate)((loud + 1) % 2 - 1).samples, 0.01)


create = Declip

"""`--declip`: restores the peaks that were cut off, on each side of each channel."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.errors import warn
from neuroekf_cli.estimation.restoration import clipping
from neuroekf_cli.stages.protocol import Report, Setup
from neuroekf_cli.stages.repair.windows import Windowed
from neuroekf_cli.stages.wrappers import EachChannel


class _Channel(Windowed):
    def __init__(self, rate: int) -> None:
        super().__init__(clipping.hop_size(rate), size=96, context=5)
        self._rate = rate
        self._plateaus = {1: clipping.FULL_SCALE, -1: clipping.FULL_SCALE}
        self._mended = self._left = 0

    def _clipped(self, window: np.ndarray, side: int) -> np.ndarray:
        """A level once found also serves windows with too few clipped samples to show it."""
        samples = side * window
        found = clipping.find_plateau(samples)
        low, high = self._plateaus[side] = found or self._plateaus[side]
        clipped = (samples >= low) & (samples <= high)
        # A lone sample at the level is a normalised peak, and louder ones mean that it has moved.
        return clipped & bool(found or (clipped.sum() > 1 and samples.max() <= high))

    def _mend(self, window: np.ndarray, span: slice) -> np.ndarray:
        sides = self._clipped(window, 1).astype(np.int8) - self._clipped(window, -1)
        if not sides.any():
            return window
        hopeless = clipping.mostly_clipped(sides != 0, self._rate)
        sides[hopeless] = 0
        self._left += int(hopeless[span].sum())
        self._mended += int(np.count_nonzero(sides[span]))
        return clipping.restore_peaks(window, sides, self._rate) if sides.any() else window

    def report(self) -> Report:
        return {"samples_mended": self._mended, "samples_left": self._left}


class Declip(EachChannel):
    def __init__(self, setup: Setup) -> None:
        super().__init__([_Channel(setup.rate) for _ in range(setup.channels)])

    def flush(self) -> np.ndarray:
        rest, counts = super().flush(), self.report()
        if left := counts["samples_left"]:
            warn(
                f"{left:,} of its {left + counts['samples_mended']:,} clipped samples could not be "
                "mended: too little around them is unclipped. Look for a take at a lower level."
            )
        return rest


create = Declip

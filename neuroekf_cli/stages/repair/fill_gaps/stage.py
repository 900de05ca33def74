"""`--fill-gaps`: dropouts and lost packets, in each channel."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.errors import warn
from neuroekf_cli.stages.protocol import Blueprint, Report
from neuroekf_cli.stages.repair.fill_gaps.gaps import fill_gaps, find_gaps
from neuroekf_cli.stages.repair.windows import OnDenoisersGrid
from neuroekf_cli.stages.wrappers import EachDistinctChannel


class _Channel(OnDenoisersGrid):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint, size=4, context=3, past=4)
        self._filled, self._left = 0, 0

    def _mend(self, window: np.ndarray, span: slice) -> np.ndarray:
        gaps, margin = find_gaps(window, self._rate), self._rate // 4
        own = self._counts(gaps.starts, span)
        self._filled += int(np.sum(own & gaps.fillable))
        self._left += int(np.sum(own & ~gaps.fillable))
        near = (gaps.ends > span.start - margin) & (gaps.starts < span.stop + margin)
        return fill_gaps(window, gaps, near & gaps.fillable, self._rate)

    def report(self) -> Report:
        return {"gaps_filled": self._filled, "gaps_left": self._left}


class FillGaps(EachDistinctChannel):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(_Channel(blueprint), blueprint.channels)

    def flush(self) -> np.ndarray:
        rest = super().flush()
        if left := self.report()["gaps_left"]:
            warn(f"{left:,} of its gaps could not be filled: they are longer than 120 ms.")
        return rest


create = FillGaps

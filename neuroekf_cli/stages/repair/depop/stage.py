"""`--depop`: takes plosive thumps and handling rumble out of each channel's bass."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.stages.protocol import Blueprint, Report, Stage
from neuroekf_cli.stages.repair.depop.thumps import find_thumps
from neuroekf_cli.stages.repair.windows import OnDenoisersGrid
from neuroekf_cli.stages.wrappers import EachDistinctChannel


class Depop(OnDenoisersGrid):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint, size=4, context=2, past=4)
        self._pops = 0

    def _counts(self, places: np.ndarray, span: slice) -> np.ndarray:
        """Programme music goes round this stage."""
        return super()._counts(places, span) & (self._scene.music(self._times(places, span)) < 1)

    def _mend(self, window: np.ndarray, span: slice) -> np.ndarray:
        times = self._done + np.arange(-span.start, len(window) - span.start, self._rate // 16)
        steps = self._scene.at(times / self._rate)
        voice = max(steps["main"].max(), steps["speech_power"].mean())
        if not voice:  # With no voice to compare them with, thuds are the recording's own.
            return window
        starts, thumps = find_thumps(window, self._rate, float(voice))
        if not len(starts):
            return window
        self._pops += int(self._counts(starts, span).sum())
        return window - thumps

    def report(self) -> Report:
        return {"pops_removed": self._pops}


def create(blueprint: Blueprint) -> Stage:
    return EachDistinctChannel(Depop(blueprint), blueprint.channels)

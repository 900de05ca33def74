"""The shares of a recording's time that hold speech, and programme music."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.scene.analysis import Analysis
from neuroekf_cli.scoring.catalogue import Outcome


class SceneMeter:
    def __init__(self, rate: int, channels: int) -> None:
        self._analysis, self._end = Analysis(rate, channels), np.empty((0, channels))
        self.timeline = self._analysis.timeline

    def add(self, piece: np.ndarray) -> None:
        self._analysis.add(piece)

    def outcome(self) -> Outcome:
        self._analysis.add(self._end, last=True)
        steps = self.timeline[:]
        return {f"{kind}_share": float(steps[kind].mean()) for kind in ("speech", "music")}

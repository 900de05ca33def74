"""`--declick`: clicks, crackle and short dropouts, in each channel."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.stages.protocol import Blueprint, Report, Stage
from neuroekf_cli.stages.repair.band import Band
from neuroekf_cli.stages.repair.declick.click_odds import RecentClicks
from neuroekf_cli.stages.repair.declick.clicks import find_clicks, hop_size, mend_clicks
from neuroekf_cli.stages.repair.windows import Windowed
from neuroekf_cli.stages.wrappers import EachDistinctChannel


class Declick(Windowed):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint, hop_size(blueprint.rate), size=96, context=4)
        self._clicks, self._history = 0, RecentClicks()

    def _mend(self, window: np.ndarray, span: slice) -> np.ndarray:
        def in_music(places: np.ndarray) -> np.ndarray:
            return self._scene.music(self._times(places, span)) > 0

        clicks = find_clicks(window, self._rate, self._history, in_music)
        self._clicks += int(self._counts(clicks.places, span).sum())
        return mend_clicks(window, clicks, self._rate) if len(clicks.places) else window

    def report(self) -> Report:
        return {"clicks_mended": self._clicks}


def rehearse() -> None:
    Band(0.5).tapered(np.zeros(1))


def create(blueprint: Blueprint) -> Stage:
    return EachDistinctChannel(Declick(blueprint), blueprint.channels)

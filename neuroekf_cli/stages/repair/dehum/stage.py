"""`--dehum`: subtracts mains hum and a phone's buzz, and changes no sample where there is none."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from neuroekf_cli.dsp.runs import holding, runs
from neuroekf_cli.stages import settings
from neuroekf_cli.stages.protocol import Blueprint, Report
from neuroekf_cli.stages.repair.dehum import phone_buzz
from neuroekf_cli.stages.repair.dehum.hum import LOW_RATE, find_hums
from neuroekf_cli.stages.repair.series import decimated
from neuroekf_cli.stages.repair.windows import OnDenoisersGrid
from neuroekf_cli.stages.wrappers import EachDistinctChannel


class _Channel(OnDenoisersGrid):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint, size=16, context=8, past=16)
        self._factor = blueprint.rate // LOW_RATE
        self._seconds = self._cycles = self._buzz_seconds = 0.0

    def _delivered(self, length: Callable[[int, int], float], span: slice) -> float:
        """The seconds of a hum, whose `length` between two places is in samples."""
        places = np.arange(span.start, span.stop, self._rate // 100)
        edges = np.r_[places, span.stop][np.column_stack(runs(self._counts(places, span)))]
        return sum(length(start, end) for start, end in edges.tolist()) / self._rate

    def _mend(self, window: np.ndarray, span: slice) -> np.ndarray:
        mended, low = window, decimated(window, self._factor)
        # The buzz goes first, since some of its harmonics pass for those of the mains.
        if buzz := phone_buzz.find_buzz(window, self._rate, low, self._rate / self._factor):
            self._buzz_seconds += self._delivered(buzz.length, span)
            mended = window - buzz.samples(len(window))
            low = decimated(mended, self._factor)
        hums = list(find_hums(mended, self._rate, low))
        if not (hums or buzz):
            return window
        mended, end = mended.copy(), min(len(window), span.stop + len(self._fade_out))
        for hum in hums:
            seconds = self._delivered(hum.length, span)
            self._seconds += seconds
            self._cycles += seconds * hum.hertz
            mended[span.start : end] -= hum.samples(span.start, end)
        return np.where(_muted(window), window, mended)

    def report(self) -> Report:
        """Of the hum or the buzz, whichever lasted longer."""
        if self._buzz_seconds > self._seconds:
            return {"hertz": phone_buzz.HERTZ, "seconds": self._buzz_seconds}
        hertz = self._cycles / self._seconds if self._seconds else None
        return {"hertz": hertz, "seconds": self._seconds}


def _muted(window: np.ndarray) -> np.ndarray:
    """Digital silence holds no hum, however brief it is, and subtracting would put some there."""
    return holding(window == 0, window == 0, 16)


class Dehum(EachDistinctChannel):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(_Channel(blueprint), blueprint.channels)
        self._unasked = isinstance(blueprint.settings, settings.Unasked)

    def reports(self, name: str) -> dict[str, Report]:
        return {} if self._unasked and not self.report()["seconds"] else super().reports(name)


def rehearse() -> None:
    rate = 8000
    tone = np.sin(2 * np.pi * 50 * np.arange(2 * rate) / rate)
    noisy = tone + np.random.default_rng(0).normal(0, 0.01, len(tone))
    for hum in find_hums(noisy, rate, decimated(noisy, rate // LOW_RATE)):
        hum.samples(0, 1)


create = Dehum

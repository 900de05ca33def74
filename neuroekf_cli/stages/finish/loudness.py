"""`--loudness`: one gain for the whole recording, and a limiter for the peaks that it lifts."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from neuroekf_cli.errors import warn
from neuroekf_cli.scoring.loudness import LoudnessMeter
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.finish.limiter import CEILING_DB, Limiter
from neuroekf_cli.stages.protocol import Report, Setup, Stage
from neuroekf_cli.stages.settings import Loudness

_CLOSE_ENOUGH, _WORTH_A_WARNING = 0.1, 0.5  # LU.
_MOST_TRIALS = 5
_MOST_MAKE_UP_DB = 18.0  # For what the limiter takes. More would only crush the speech.


class LoudnessStage(Stage):
    measures = True

    def __init__(self, setup: Setup[Loudness]) -> None:
        self._setup, self._target = setup, setup.settings.lufs
        self._before, self._after = self._meter(), self._meter()
        self._gain_db = 0.0
        self._limiter: Limiter | None = None  # None leaves the recording as it is.
        self.latency = self._limiter_after(0).latency

    def _meter(self) -> LoudnessMeter:
        return LoudnessMeter(self._setup.rate, self._setup.channels, self._setup.channel_mask)

    def _limiter_after(self, gain_db: float) -> Limiter:
        return Limiter(self._setup.rate, self._setup.channels, 10 ** (gain_db / 20))

    def _shortfall(self, recording: Iterable[np.ndarray], gain_db: float) -> float:
        meter, limiter = self._meter(), self._limiter_after(gain_db)
        for block in Chain({"limiter": limiter}, self._setup.channels).run(recording):
            meter.add(block)
        return self._target - (meter.loudness() or self._target)

    def _plain_gain(self, loudness: float) -> float:
        """Found in steps, since a gain moves quiet blocks across the gate at −70 LUFS."""
        gain_db = self._target - loudness
        for _ in range(4 * _MOST_TRIALS):
            over = (self._before.loudness(gain_db) or self._target) - self._target
            if abs(over) < _CLOSE_ENOUGH or self._before.loudness(gain_db - over) is None:
                break
            gain_db -= over
        return gain_db

    def _made_up(self, recording: Iterable[np.ndarray], gain_db: float) -> float:
        """The gain that reaches the target through the limiter, by the secant method."""
        most, slope = gain_db + _MOST_MAKE_UP_DB, 0.8
        short = self._shortfall(recording, gain_db)
        for _ in range(_MOST_TRIALS):
            step = min(short / slope, most - gain_db)
            gain_db += step
            if abs(short) < 3 * _CLOSE_ENOUGH or abs(step) < _CLOSE_ENOUGH:
                break  # A step this small needs no check.
            previous, short = short, self._shortfall(recording, gain_db)
            slope = min(max((previous - short) / step, 0.1), 1.0)
        return gain_db

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        for block in recording:
            self._before.add(block)
        loudness, peak = self._before.loudness(), self._before.true_peak()
        if loudness is None or peak is None:
            warn(
                "it is too quiet (under -70 LUFS) or too short (under 0.4 s) for its loudness "
                "to be measured, and was left at its level."
            )
            return
        gain_db = self._plain_gain(loudness)
        if peak + gain_db > CEILING_DB:
            gain_db = self._made_up(recording, gain_db)
        self._gain_db, self._limiter = gain_db, self._limiter_after(gain_db)

    def process(self, block: np.ndarray) -> np.ndarray:
        block = self._limiter.process(block) if self._limiter else block.copy()
        self._after.add(block)
        return block

    def flush(self) -> np.ndarray:
        if not self._limiter:
            return np.empty((0, self._setup.channels))
        self._after.add(block := self._limiter.flush())
        reached = self._after.loudness()
        if reached is not None and reached < self._target - _WORTH_A_WARNING:
            warn(
                f"it reaches only {reached:.1f} LUFS with its peaks held at -1 dB. "
                "Ask for a lower --loudness."
            )
        return block

    def report(self) -> Report:
        return {
            "lufs_before": self._before.loudness(),
            "lufs_after": self._after.loudness(),
            "true_peak_before": self._before.true_peak(),
            "true_peak_after": self._after.true_peak(),
            "gain_db": self._gain_db,
            "limited_db": 20 * math.log10(1 / self._limiter.least_gain) if self._limiter else 0.0,
        }


create = LoudnessStage

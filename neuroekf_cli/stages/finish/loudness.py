"""`--loudness`: one gain for the whole recording, and a limiter for the peaks that it lifts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from neuroekf_cli.dsp.blocks import prefetched
from neuroekf_cli.errors import flag, warn
from neuroekf_cli.scoring.loudness import LoudnessMeter, lufs
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.events import Entered, Events
from neuroekf_cli.stages.finish.codec_trial import PeakiestPassages
from neuroekf_cli.stages.finish.limiter import CEILING_DB, Limiter
from neuroekf_cli.stages.finish.passages import TARGET_LUFS
from neuroekf_cli.stages.protocol import Blueprint, Coded, Report, Stage
from neuroekf_cli.stages.settings import Loudness

_CLOSE_ENOUGH, _WORTH_A_WARNING = 0.1, 0.5  # LU.
_MOST_LOST_DB = 15.0
_MOST_TRIALS, _LAST_TRIALS = 5, 5
_HIGHEST_PEAK_DB, _PEAK_MARGIN_DB = -1.05, 0.3
_UNTRIED_MARGIN_DB = 0.35  # For the passages that were not tried.
_MOST_MAKE_UP_DB = 18.0  # For what the limiter takes. More would only crush the speech.


def _loudness(meter: LoudnessMeter) -> float | None:
    """Speech counts even where all of it lies under the gate at −70 LUFS."""
    if (loudness := meter.loudness()) is not None:
        return loudness
    lift = -(meter.true_peak() or 0)
    loudness = meter.loudness(lift)
    return None if loudness is None else loudness - lift


class InputMeter:
    """Measures the run's input, before any other stage."""

    def __init__(self, events: Events) -> None:
        self._meter: LoudnessMeter | None = None
        events.subscribe(Entered, self._entered)

    def _entered(self, event: Entered) -> None:
        self._meter = self._meter or LoudnessMeter(*event.format)
        self._meter.add(event.block)

    def report(self) -> Report:
        meter = self._meter
        return {
            "lufs_before": _loudness(meter) if meter else None,
            "true_peak_before": meter.true_peak() if meter else None,
        }


class LoudnessStage(Stage):
    measures = True

    def __init__(self, blueprint: Blueprint[Loudness]) -> None:
        self._blueprint, self._target = blueprint, blueprint.settings.lufs
        self._before, self._after = (LoudnessMeter(*blueprint.format) for _ in range(2))
        self._gain_db = self._trim_db = 0.0  # Before the limiter, and after it.
        self._decoded: LoudnessMeter | None = None  # Of a lossy output, as a player gets it.
        self._limiter: Limiter | None = None  # None leaves the recording as it is.
        self._input = InputMeter(blueprint.events)
        self.latency = self._limiter_after(0).latency

    def _limiter_after(self, gain_db: float) -> Limiter:
        return Limiter(self._blueprint.rate, self._blueprint.channels, 10 ** (gain_db / 20))

    def _metered(self, blocks: Iterable[np.ndarray], peaks: bool = True) -> LoudnessMeter:
        meter = LoudnessMeter(*self._blueprint.format, peaks=peaks)
        for block in prefetched(blocks, self._blueprint.threads > 1):
            meter.add(block)
        return meter

    def _limited(self, recording: Iterable[np.ndarray], gain_db: float) -> Iterator[np.ndarray]:
        return Chain({"limiter": self._limiter_after(gain_db)}, self._blueprint.format).run(
            recording
        )

    def _shortfall(self, recording: Iterable[np.ndarray], gain_db: float, target: float) -> float:
        reached = self._metered(self._limited(recording, gain_db), peaks=False).loudness()
        return target - (reached or target)

    def _foreseen(self, passages: list[np.ndarray], coded: Coded, gain_db: float) -> float:
        """Lowers the ceiling as these call for. Returns how much louder the rest must then be."""
        limited = list(self._limited(passages, gain_db))
        before, after = self._metered(limited, peaks=False), self._metered(coded(limited))
        over = (after.true_peak() or -math.inf) - _HIGHEST_PEAK_DB + _UNTRIED_MARGIN_DB
        self._trim_db = -max(0.0, over)
        return (
            (before.loudness() or 0) - (after.loudness() or before.loudness() or 0) - self._trim_db
        )

    def _fit_to_codec(self, recording: Iterable[np.ndarray], coded: Coded, most_db: float) -> None:
        """A lossy codec moves the loudness and lifts the peaks, so the result is coded on trial.

        Peaks are answered by a lower ceiling. The last trials mind only them.
        """
        for trial in range(_MOST_TRIALS + _LAST_TRIALS):
            if self._decoded:
                short = self._target - (self._decoded.loudness() or self._target)
                over = (self._decoded.true_peak() or -math.inf) - _HIGHEST_PEAK_DB
                short *= trial <= _MOST_TRIALS and (short < 0 or self._gain_db < most_db)
                if abs(short) < 2 * _CLOSE_ENOUGH and over <= 0:
                    return
                # The gain that makes up for it presses more peaks against the new ceiling.
                lower = over + min(over, _PEAK_MARGIN_DB) + _PEAK_MARGIN_DB if over > 0 else 0
                self._trim_db -= lower
                if trial <= _MOST_TRIALS:
                    self._gain_db = min(self._gain_db + 1.2 * (short + lower), most_db)
            trim = 10 ** (self._trim_db / 20)
            blocks = (trim * block for block in self._limited(recording, self._gain_db))
            self._decoded = self._metered(coded(prefetched(blocks, self._blueprint.threads > 1)))

    def _plain_gain(self, loudness: float) -> float:
        """Found in steps, since a gain moves quiet blocks across the gate at −70 LUFS."""
        gain_db = self._target - loudness
        for _ in range(4 * _MOST_TRIALS):
            over = (self._before.loudness(gain_db) or self._target) - self._target
            if abs(over) < _CLOSE_ENOUGH or self._before.loudness(gain_db - over) is None:
                break
            gain_db -= over
        return gain_db

    def _made_up(self, recording: Iterable[np.ndarray], gain_db: float, target: float) -> float:
        """The gain that reaches the target through the limiter, by the secant method."""
        most, slope = gain_db + _MOST_MAKE_UP_DB, 0.8
        short = self._shortfall(recording, gain_db, target)
        for _ in range(_MOST_TRIALS):
            step = min(short / slope, most - gain_db)
            gain_db += step
            if abs(short) < 3 * _CLOSE_ENOUGH or abs(step) < _CLOSE_ENOUGH:
                break  # A step this small needs no check.
            previous, short = short, self._shortfall(recording, gain_db, target)
            slope = min(max((previous - short) / step, 0.1), 1.0)
        return gain_db

    def _holds_speech(self, loudness: float) -> bool:
        """What the scene took for a voice does not count if the denoiser has taken it for noise."""
        scene = self._blueprint.scene
        if self._blueprint.destination.in_clips:  # Only speech has become a clip.
            return True
        if not scene.has_speech:
            return False
        main = scene[:]["main"]
        if not main.any():  # A song or a laugh, with no words.
            return loudness > TARGET_LUFS - 2 * _MOST_LOST_DB
        voice = lufs(float(main[main > 0].min()) * self._blueprint.channels)
        return loudness > min(voice, TARGET_LUFS) - _MOST_LOST_DB

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        destination, peakiest = self._blueprint.destination, PeakiestPassages(self._blueprint.rate)
        for block in peakiest.among(recording) if destination.coded else recording:
            self._before.add(block)
        loudness, peak = _loudness(self._before), self._before.true_peak()
        if loudness is None or peak is None:
            warn(
                "it is silent or too short (under 0.4 s) for its loudness to be measured, "
                "and was left at its level."
            )
            return
        gain_db = self._plain_gain(loudness)
        if gain_db > 0 and not self._holds_speech(loudness):
            warn(f"it holds no speech, so {flag('loudness')} has not raised it.")
            return
        more_db = 0.0
        if destination.coded and (passages := peakiest.passages()):
            more_db = self._foreseen(passages, destination.coded, gain_db)
        self._gain_db = gain_db + more_db
        if peak + self._gain_db > CEILING_DB:
            self._gain_db = self._made_up(recording, self._gain_db, self._target + more_db)
        if destination.coded:
            coded = destination.delivered or destination.coded
            self._fit_to_codec(recording, coded, gain_db + _MOST_MAKE_UP_DB)
        self._limiter = self._limiter_after(self._gain_db)

    def process(self, block: np.ndarray) -> np.ndarray:
        block = self._limiter.process(block) if self._limiter else block.copy()
        return self._trimmed(block)

    def _trimmed(self, block: np.ndarray) -> np.ndarray:
        block *= 10 ** (self._trim_db / 20)
        if not self._decoded:
            self._after.add(block)
        return block

    def flush(self) -> np.ndarray:
        if not self._limiter:
            return np.empty((0, self._blueprint.channels))
        block = self._trimmed(self._limiter.flush())
        reached = (self._decoded or self._after).loudness()
        if reached is not None and reached < self._target - _WORTH_A_WARNING:
            warn(
                f"it reaches only {reached:.1f} LUFS with its peaks held at -1 dB. "
                f"Ask for a lower {flag('loudness')}."
            )
        return block

    def report(self) -> Report:
        after = self._decoded or self._after
        return self._input.report() | {
            "lufs_after": after.loudness(),
            "true_peak_after": after.true_peak(),
            "gain_db": self._gain_db + self._trim_db,
            "limited_db": 20 * math.log10(1 / self._limiter.least_gain) if self._limiter else 0.0,
        }


def create(blueprint: Blueprint[Loudness]) -> Stage:
    if not blueprint.destination.in_clips:
        return LoudnessStage(blueprint)
    from neuroekf_cli.stages.finish.clip_loudness import ClipLoudness

    return ClipLoudness(blueprint)

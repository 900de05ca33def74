"""Turns a mix's music tracks down while anyone talks. Lengths are in steps of 64 ms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue
from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.runs import closed, widened
from neuroekf_cli.dsp.smoothing import moving_average, moving_maximum, slewed
from neuroekf_cli.scoring.loudness import WeightedPower
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages.protocol import Format, Report, Stage

UNDER_SPEECH = 10 ** (-18 / 10)
_STEP_SECONDS = 0.064
_CHUNK, _CONTEXT = 16, 128
_MOMENTARY, _PHRASE, _PAUSE, _EDGE = 7, 31, 24, 2
_FAINTEST = 10 ** (-15 / 10)  # Of the talk around it. A breath does not push the music further.
_FASTEST_DB = 35 * _STEP_SECONDS


def _gains_db(speech: np.ndarray, speaking: np.ndarray, music: np.ndarray) -> np.ndarray:
    """From the powers of the talk and of one music track. The gain holds over short pauses."""
    if not speaking.any():
        return np.zeros(len(music))
    level = moving_average(speech * speaking, _PHRASE) / (moving_average(speaking, _PHRASE) + 1e-9)
    level = np.maximum(level, _FAINTEST * moving_maximum(level, _PHRASE))
    loudest = moving_maximum(moving_average(music, _MOMENTARY), _EDGE)
    excess = speaking * np.maximum(
        10 * np.log10(loudest / (UNDER_SPEECH * level + 1e-30) + 1e-30), 0
    )
    under_talk = widened(closed(speaking, _PAUSE), _EDGE)
    return -moving_maximum(excess, _PAUSE) * under_talk


class Ducking(Stage):
    """For each track: its `columns`, its scene, whether it is `music`, and its gain in the mix."""

    def __init__(
        self,
        input_format: Format,
        columns: Sequence[slice],
        scenes: Sequence[Timeline],
        music: Sequence[bool],
        gains_db: Sequence[float],
    ) -> None:
        self._rate, self._channels, _ = input_format
        self._columns, self._scenes, self._music = columns, scenes, np.array(music)
        self._step, self._steps = round(_STEP_SECONDS * self._rate), 0
        self._meters = [
            WeightedPower(self._rate, np.full(own.stop - own.start, 10 ** (db / 10)), self._step)
            for own, db in zip(columns, gains_db, strict=True)
        ]
        self._chunker, self._waiting = (
            Chunker(_CHUNK, _CONTEXT, _CONTEXT),
            FrameQueue(self._channels),
        )
        self.latency = (_CHUNK + _CONTEXT + 1) * self._step
        self._last = np.ones(len(columns))  # Each track's gain so far.
        self._ducked_steps, self._deepest_db = 0, 0.0

    def _measured(self, block: np.ndarray) -> np.ndarray:
        """(steps, 2, tracks): the power, and whether the track's owner is heard."""
        powers = [
            meter(block[:, own]) for meter, own in zip(self._meters, self._columns, strict=True)
        ]
        times = (self._steps + 0.5 + np.arange(len(powers[0]))) * (self._step / self._rate)
        self._steps += len(times)
        speaking = []
        for scene, power, is_music in zip(self._scenes, powers, self._music, strict=True):
            found = scene.at(times)
            # Words on a music track may be sung, unless no music is heard with them.
            announced = (found["speech_power"] > 0) & ~found["music"]
            speaking.append((announced if is_music else found["speech"]) & (power > 0))
        return np.array([powers, speaking], float).transpose(2, 0, 1)

    def _ducked(self, rows: np.ndarray, span: slice) -> np.ndarray:
        powers, speaking = rows[:, 0].T, rows[:, 1].T > 0
        speech, anyone = (powers * speaking)[~self._music].sum(0), speaking[~self._music].any(0)
        block = self._waiting.take((span.stop - span.start) * self._step)
        deepest = np.zeros(span.stop - span.start)
        for track in np.flatnonzero(self._music).tolist():
            wanted = _gains_db(speech, anyone, powers[track]) * ~speaking[track]
            gains_db = slewed(wanted, _FASTEST_DB)[span]
            gains = 10 ** (gains_db / 20)
            corners = np.r_[self._last[track] if span.start else gains[0], gains]
            curve = np.interp(np.arange(len(block)) / self._step, np.arange(len(corners)), corners)
            block[:, self._columns[track]] *= curve[:, None]
            self._last[track], deepest = gains[-1], np.minimum(deepest, gains_db)
        self._ducked_steps += int((deepest < -1).sum())
        self._deepest_db = max(self._deepest_db, -float(deepest.min()))
        return block

    def _advance(self, block: np.ndarray, last: bool) -> np.ndarray:
        self._waiting.put(block)
        chunks = self._chunker.push(self._measured(block), last)
        return np.concatenate([block[:0], *(self._ducked(*chunk) for chunk in chunks)])

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._advance(block, last=False)

    def flush(self) -> np.ndarray:
        ready = self._advance(np.empty((0, self._channels)), last=True)
        gains = self._last.repeat([own.stop - own.start for own in self._columns])
        return np.concatenate([ready, self._waiting.take(self._waiting.frames) * gains])

    def report(self) -> Report:
        seconds = self._ducked_steps * self._step / self._rate
        return {"seconds": seconds, "max_cut_db": self._deepest_db}

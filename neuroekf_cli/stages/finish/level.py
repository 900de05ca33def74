"""`--level`: brings each talker and passage to one level, by the speech that the guide hears."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue, pieces
from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.voicing import periodicity
from neuroekf_cli.errors import warn
from neuroekf_cli.scoring.loudness import WeightedPower
from neuroekf_cli.stages.denoise import subband
from neuroekf_cli.stages.finish.limiter import Limiter
from neuroekf_cli.stages.finish.passages import STEP_SECONDS, Rider
from neuroekf_cli.stages.protocol import Report, Setup, Stage
from neuroekf_cli.stages.settings import Guided, Settings

_CHUNK, _PAST, _AHEAD = 8, 192, 48  # Steps: 0.5, 12 and 3 s.
_VOICED = 0.27  # Noise stays under 0.25, and three quarters of the speech is over this.
_LEAST_SHARE = 0.1  # Of a step's power. Less is a trace of noise that the guide let through.


class _SpeechPower:
    """For each step, the K-weighted power of its speech, and whether that is voiced."""

    def __init__(self, setup: Setup[Settings]) -> None:
        self.guide: Stage = subband.create(replace(setup, settings=Guided("mask")))
        self._rate, self.step = setup.rate, round(STEP_SECONDS * setup.rate)
        weights = np.ones(setup.channels)
        self._power_of_all = WeightedPower(setup.rate, weights, self.step)
        self._power_of_voice = WeightedPower(setup.rate, weights, self.step)
        self._totals, self._voice = FrameQueue(1), FrameQueue(setup.channels)

    def __call__(self, block: np.ndarray, last: bool) -> np.ndarray:
        self._totals.put(self._power_of_all(block)[:, None])
        voice = self.guide.flush() if last else self.guide.process(block)
        return np.concatenate([np.empty((0, 2)), *map(self._measured, pieces(voice))])

    def _measured(self, voice: np.ndarray) -> np.ndarray:
        self._voice.put(voice)
        if not (steps := self._voice.frames // self.step):
            return np.empty((0, 2))
        voice = self._voice.take(steps * self.step)
        power, total = self._power_of_voice(voice), self._totals.take(steps)[:, 0]
        voiced = periodicity(voice.reshape(steps, self.step, -1), self._rate) > _VOICED
        return np.column_stack([power, voiced & (power > _LEAST_SHARE * total)])


class Level(Stage):
    """One slow gain for all channels, and a limiter for the odd peak that it lifts too far."""

    def __init__(self, setup: Setup[Settings]) -> None:
        self._channels, self._speech = setup.channels, _SpeechPower(setup)
        self._chunker, self._rider = Chunker(_CHUNK, _PAST, _AHEAD), Rider()
        self._waiting = FrameQueue(setup.channels)
        self._limiter = Limiter(setup.rate, setup.channels)
        planning = (_CHUNK + _AHEAD) * self._speech.step
        self.latency = self._speech.guide.latency + planning + self._limiter.latency
        self._gain: float | None = None  # At the end of what has been put out.

    def _ridden(self, gains_db: np.ndarray) -> np.ndarray:
        """Each step moves from the gain before it to its own."""
        gains, step = 10 ** (gains_db / 20), self._speech.step
        before = np.concatenate([[self._gain or gains[0]], gains[:-1]])
        curve = before[:, None] + (gains - before)[:, None] * (np.arange(step) / step)
        self._gain = float(gains[-1])
        return self._waiting.take(curve.size) * curve.reshape(-1, 1)

    def _advance(self, block: np.ndarray, last: bool) -> list[np.ndarray]:
        self._waiting.put(block)
        steps = self._speech(block, last)
        chunks = self._chunker.push(steps, last)
        return [self._limiter.process(self._ridden(self._rider(*chunk))) for chunk in chunks]

    def process(self, block: np.ndarray) -> np.ndarray:
        return np.concatenate([block[:0], *self._advance(block, last=False)])

    def flush(self) -> np.ndarray:
        blocks = self._advance(np.empty((0, self._channels)), last=True)
        rest = self._waiting.take(self._waiting.frames) * (self._gain or 1.0)
        if self._rider.least is None:
            warn("there is no speech to steer by, so --level left it at its level.")
        return np.concatenate([*blocks, self._limiter.process(rest), self._limiter.flush()])

    def report(self) -> Report:
        return {"min_gain_db": self._rider.least, "max_gain_db": self._rider.most}


create = Level

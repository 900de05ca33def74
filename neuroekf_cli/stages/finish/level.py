"""`--level`: brings each talker and passage to one level, by the speech that the scene holds."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue
from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.errors import flag, warn
from neuroekf_cli.scoring.loudness import WeightedPower
from neuroekf_cli.stages.finish.limiter import Limiter
from neuroekf_cli.stages.finish.passages import FEWEST, STEP_SECONDS, Rider, Steps, passages
from neuroekf_cli.stages.protocol import Blueprint, Report, Stage
from neuroekf_cli.stages.settings import StageSettings

_CHUNK, _PAST, _AHEAD = 8, 192, 48  # Steps: 0.5, 12 and 3 s.
_SLACK = 2  # The scene's figure for the speech's power may be so many times too low.
_LEAST_LEFT = 0.05  # Of that power. With less, the denoiser has taken the sound for noise.


class Level(Stage):
    """One slow gain for all channels, and a limiter for the odd peak that it lifts too far.

    Where the audio is stored anyway, it waits for the whole scene. Then a long intro is set by
    the speech that follows it, and a recording without speech is left alone.
    """

    def __init__(self, blueprint: Blueprint[StageSettings]) -> None:
        self._rate, self._channels = blueprint.rate, blueprint.channels
        self._scene, self.measures = blueprint.scene, blueprint.destination.stored
        self._step, self._steps = round(STEP_SECONDS * self._rate), 0
        self._power = WeightedPower(blueprint.rate, np.ones(blueprint.channels), self._step)
        self._chunker, self._rider = Chunker(_CHUNK, _PAST, _AHEAD), Rider()
        self._waiting = FrameQueue(blueprint.channels)
        self._limiter = Limiter(blueprint.rate, blueprint.channels)
        self.latency = (_CHUNK + _AHEAD) * self._step + self._limiter.latency
        self._gain: float | None = None  # At the end of what has been put out.
        self._usual_voice, self._idle = 0.0, False
        self._energy_in = self._energy_out = 0.0
        # That one track of several is music or an empty seat is no news.
        self._expects_speech = not blueprint.destination.shared

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        steps = self._scene[:]
        spoken = steps["speech_power"] > 0
        self._idle = not self._scene.has_speech or 0 < spoken.sum() < FEWEST
        if spoken.any():
            self._usual_voice = float(np.median(steps["main"][spoken]))

    def _measured(self, block: np.ndarray) -> np.ndarray:
        """A row of `Steps` for each step that this block completes."""
        total = self._power(block)
        times = (self._steps + 0.5 + np.arange(len(total))) * (self._step / self._rate)
        self._steps += len(total)
        found = self._scene.at(times)
        main = np.maximum(found["main"], self._usual_voice)
        speech, music, main = self._channels * np.array(
            [found["speech_power"], found["music_level"], main], float
        )
        voice = np.minimum(total, _SLACK * speech) * (total > _LEAST_LEFT * speech)
        spared = self._scene.spare(times) > 0
        return np.column_stack(Steps(total, voice, found["speech"], music, main, spared))

    def _ridden(self, gains_db: np.ndarray) -> np.ndarray:
        """Each step moves from the gain before it to its own."""
        gains, step = 10 ** (gains_db / 20), self._step
        before = np.concatenate([[self._gain or gains[0]], gains[:-1]])
        curve = before[:, None] + (gains - before)[:, None] * (np.arange(step) / step)
        self._gain = float(gains[-1])
        return self._waiting.take(curve.size) * curve.reshape(-1, 1)

    def _advance(self, block: np.ndarray, last: bool) -> list[np.ndarray]:
        self._waiting.put(block)
        self._energy_in += float(np.vdot(block, block))
        chunks = self._chunker.push(self._measured(block), last)
        gains = (self._rider(Steps(*rows.T), span) for rows, span in chunks)
        return [self._limiter.process(self._ridden(gain)) for gain in gains]

    def _joined(self, blocks: list[np.ndarray]) -> np.ndarray:
        block = np.concatenate([np.empty((0, self._channels)), *blocks])
        self._energy_out += float(np.vdot(block, block))
        if self._energy_in and self._energy_out:
            self.gain_db = 10 * math.log10(self._energy_out / self._energy_in)
        return block

    def process(self, block: np.ndarray) -> np.ndarray:
        if self._idle:
            return block.copy()
        return self._joined(self._advance(block, last=False))

    def flush(self) -> np.ndarray:
        blocks = self._advance(np.empty((0, self._channels)), last=True)
        rest = self._waiting.take(self._waiting.frames) * (self._gain or 1.0)
        if self._rider.least is None and self._expects_speech:
            warn(f"there is no speech to steer by, so {flag('level')} has raised nothing.")
        return self._joined([*blocks, self._limiter.process(rest), self._limiter.flush()])

    def report(self) -> Report:
        return {"min_gain_db": self._rider.least, "max_gain_db": self._rider.most}


def rehearse() -> None:
    passages(np.ones(2), np.ones(2))


create = Level

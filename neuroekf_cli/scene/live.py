"""The detector for live audio, which judges each step from the past alone."""

from __future__ import annotations

import sys
from collections import deque
from functools import cache

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.networks.graph import Graph
from neuroekf_cli.networks.shipped import shipped_model
from neuroekf_cli.scene import bands
from neuroekf_cli.scene.bands import BANDS, FRAMES_PER_STEP, PLANES
from neuroekf_cli.scene.detector import FINDINGS

LIVE_PLANES = 2 * FRAMES_PER_STEP * PLANES + 1
_UNHEARD_SECONDS = 2
_DOUBT = 0.75  # A logit. Most of what it was trained on held words, and most of a call does not.
_NOBODY = -9.0  # The logits before the first step, and in digital silence.
_MEMORY = 300  # Steps, or 19 s, for the level that the others are relative to.
_MUTED, _LONG_MUTE = 1e-12, 45  # Of that level, and the steps after which it starts afresh.


class LiveFeatures:
    """From the band powers of whole steps to (steps, LIVE_PLANES, BANDS).

    They are the features of a step and of the one before, and a last plane that starts with the
    step's levels.
    """

    def __init__(self) -> None:
        self._features, self._usual, self._steps = bands.Features(), 0.0, 0
        self._muted_for = 0
        self._previous = np.zeros((FRAMES_PER_STEP * PLANES, BANDS), np.float32)

    def __call__(self, powers: np.ndarray) -> np.ndarray:
        own = self._features(powers).reshape(-1, *self._previous.shape)
        loudness = (powers @ bands.WEIGHTS).reshape(-1, FRAMES_PER_STEP)
        usual = np.empty((len(own), 1))
        for step, power in enumerate(loudness.mean(1).tolist()):
            muted = power <= _MUTED * self._usual
            self._muted_for = self._muted_for + 1 if muted else 0
            if self._muted_for > _LONG_MUTE:
                self._steps = 0
            if not muted:
                self._steps += 1
                self._usual += (power - self._usual) / min(self._steps, _MEMORY)
            usual[step] = self._usual
        planes = np.zeros((len(own), LIVE_PLANES, BANDS), np.float32)
        now, before = planes[:, : len(self._previous)], planes[:, len(self._previous) : -1]
        now[:], before[0], before[1:] = own, self._previous, own[:-1]
        planes[:, -1, :FRAMES_PER_STEP] = bands.relative_levels(loudness, usual)
        self._previous = own[-1]
        return planes


@cache
def _graph() -> Graph:
    return Graph("detector-live", shipped_model("detector-live.npz"))


class LiveDetector:
    def __init__(self, rate: int, channels: int) -> None:
        self._spectrum, self._features = bands.Spectrum(rate, channels), LiveFeatures()
        self._network, self._steps = (
            _graph().runner(len(FINDINGS.descr)),
            Chunker(self._spectrum.step),
        )
        self._seen, self._latest = 0, np.full((1, 3), _NOBODY, np.float32)

    def __call__(self, block: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The logits of words, of a person's other sounds and of a turn, at each of `ends`.

        Those are rising numbers of samples, within this block or past it.
        """
        first = self._seen // self._spectrum.step
        self._seen += len(block)
        if not (steps := [samples for samples, _ in self._steps.push(block)]):
            return self._latest.repeat(len(ends), 0)
        powers = bands.in_bands(self._spectrum(np.concatenate(steps)))
        heard = powers.reshape(len(steps), -1).any(1, keepdims=True)
        found = np.where(heard, self._network(self._features(powers))[0][:, :3], _NOBODY)
        logits = np.concatenate([self._latest, found])
        self._latest = logits[-1:]
        return logits[np.minimum(ends // self._spectrum.step - first, len(logits) - 1)]


class WordsMeter:
    """Runs the detector only when it is asked, on the last seconds that it has not yet heard."""

    def __init__(self, rate: int, channels: int) -> None:
        self._rate, self._channels = rate, channels
        self._detector: LiveDetector | None = None
        self._unheard, self._frames = deque[np.ndarray](), 0

    @staticmethod
    def load() -> None:
        LiveDetector(8000, 1)(np.ones((2000, 1)), np.zeros(1, int))

    def add(self, block: np.ndarray) -> None:
        self._unheard.append(block[-_UNHEARD_SECONDS * self._rate :].astype(np.float32))
        self._frames += len(self._unheard[-1])
        while self._frames - len(self._unheard[0]) >= _UNHEARD_SECONDS * self._rate:
            self._frames -= len(self._unheard.popleft())

    def chance(self) -> float:
        self._detector = self._detector or LiveDetector(self._rate, self._channels)
        block = np.concatenate([np.empty((0, self._channels), np.float32), *self._unheard])
        self._unheard.clear()
        self._frames = 0
        words, _, turn = self._detector(block, np.array([sys.maxsize]))[0]
        logit = min(words, turn) - _DOUBT  # A crowd's chatter has words too, but takes no turn.
        return float(0.5 + 0.5 * np.tanh(logit / 2))

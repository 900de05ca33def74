"""The features of `features.py` for a causal guide, from the past alone.

The level and each band's usual power are running means. The floor is the least smoothed power
of the last 3 to 4 s. Digital silence moves none of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.compute.vector_math import exp32, f32, log32
from neuroekf_cli.networks.features import (
    FEATURES,
    LEAST_POWER,
    POWER,
    finish,
    sum_bands,
    take_logs,
)
from neuroekf_cli.networks.spec import BANDS, BINS

_MEMORY = 125  # Frames, or 2 s.
_STRETCH, _STRETCHES = 64, 4  # The floor is the least of so many stretches of so many frames.
_SMOOTHING = 5  # Frames.
_FLOOR_BIAS = 0.6  # In nepers of power: noise's mean over its least smoothed value.
_LEAST_LOG = float(np.log(LEAST_POWER))


class _State(NamedTuple):
    """Logs are absolute, so that they outlast a change of level."""

    totals: np.ndarray  # The frames heard, and the mean amplitude.
    usual: np.ndarray
    smoothed: np.ndarray
    least: np.ndarray  # (_STRETCHES, BANDS)
    known_floor: np.ndarray  # Empty unless the user gave one.
    scratch: np.ndarray  # (3, BANDS)


@kernel
def _track_floor(logs: np.ndarray, log_level: float, count: int, state: _State) -> None:
    power, stretch = state.scratch[2], state.least[count // _STRETCH % _STRETCHES]
    if count % _STRETCH == 0:
        stretch[:] = np.inf
    share, level = f32(1 / min(count, _SMOOTHING)), f32(log_level)
    for k in range(BANDS):
        power[k] = exp32(logs[k])
    for k in range(BANDS):
        near = (power[k - 1] + power[k] + power[k + 1]) / 3 if 0 < k < BINS - 1 else power[k]
        mean = (1 - share) * exp32(state.smoothed[k] - level) + share * near
        state.smoothed[k] = log32(f32(mean)) + level
        # The first frames of a stream are half empty.
        stretch[k] = min(stretch[k], state.smoothed[k]) if count > 4 else state.smoothed[k]


@kernel
def _advance(parts: np.ndarray, before: np.ndarray, state: _State, frame: np.ndarray) -> float:
    """Returns the level that the frame's features are relative to."""
    peak = 1e-30
    for channel in range(len(parts)):
        for k in range(parts.shape[1]):
            peak = max(peak, abs(parts[channel, k]), abs(before[channel, k]))
    scale, totals = 1e3 / peak, state.totals
    sum_bands(parts, before, scale, frame)
    loudness = 0.0
    for k in range(2, BINS):
        loudness += frame[POWER, k] / (BINS - 2)
    heard = loudness > 0
    if heard:
        totals[0] += 1
        totals[1] += (np.sqrt(loudness) / scale - totals[1]) / min(totals[0], _MEMORY)
    level = 2 * totals[1] ** 2 + 1e-100  # The mean power of speech is about twice that square.
    log_level = np.log(level)
    take_logs(frame, min(max(level * scale**2, 1e-10), 1e30))
    if heard:
        share = f32(1 / min(totals[0], _MEMORY))
        for k in range(BANDS):
            state.usual[k] += share * (frame[POWER, k] + f32(log_level) - state.usual[k])
        _track_floor(frame[POWER], log_level, int(totals[0]), state)
    usual, floor = state.scratch[0], state.scratch[1]
    for k in range(BANDS):
        least = state.least[0, k]
        for stretch in range(1, _STRETCHES):
            least = min(least, state.least[stretch, k])
        least = state.known_floor[k] if len(state.known_floor) else least + _FLOOR_BIAS
        floor[k] = max(least - log_level, _LEAST_LOG)
        usual[k] = min(max(state.usual[k] - log_level, _LEAST_LOG), -_LEAST_LOG)
    finish(frame, usual, floor)
    return level


@kernel
def _run(
    parts: np.ndarray, before: np.ndarray, state: _State, frames: np.ndarray, levels: np.ndarray
) -> None:
    for t in range(len(parts)):
        levels[t] = _advance(parts[t], parts[t - 1] if t else before, state, frames[t])


class RunningFeatures:
    def __init__(self, known_floor: np.ndarray | None = None) -> None:
        """`known_floor` is as from `Window.floor`."""
        known = np.empty(0) if known_floor is None else np.log(known_floor.astype(float) + 1e-100)
        usual, smoothed = np.zeros(BANDS, np.float32), np.full(BANDS, -1e4, np.float32)
        least = np.full((_STRETCHES, BANDS), np.inf, np.float32)
        scratch = np.zeros((3, BANDS), np.float32)
        self._state = _State(np.zeros(2), usual, smoothed, least, known.astype("f"), scratch)
        self._before: np.ndarray | None = None
        self.levels = np.empty(0)  # Of the last call's frames, each as `Window.level`.

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        """(frames, FEATURES, BANDS) for the next one or more frames of the spectra."""
        parts = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
        frames = np.zeros((len(parts), FEATURES, BANDS), np.float32)
        before = np.zeros_like(parts[0]) if self._before is None else self._before
        self.levels = np.empty(len(parts))
        _run(parts, before, self._state, frames, self.levels)
        self._before = parts[-1].copy()
        return frames

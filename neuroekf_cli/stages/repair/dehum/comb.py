"""Where a recording may hold hum, and at what frequency: the best path through a comb's scores."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.runs import runs
from neuroekf_cli.dsp.stft import unscaled_rfft
from neuroekf_cli.stages.repair.series import around

MAINS = (50.0, 60.0)
TEETH = 28
_OFF_SPEED, _GRID_HERTZ = 0.046, 0.02  # Tape 4% off, with the mains' own drift on top.
_GRID = np.concatenate(
    [np.arange(f * (1 - _OFF_SPEED), f * (1 + _OFF_SPEED), _GRID_HERTZ) for f in MAINS]
)
_HOP_SECONDS = 0.5  # Frames are twice as long.
_MOVES = np.arange(-5, 6)  # Of the grid in a hop: up to 0.2 Hz in a second.
_MOVE_COST, _SWITCH_COST, _RENT = 0.15, 4.0, 1.2


class MainsTrack(NamedTuple):
    seconds: np.ndarray  # The middles of its frames.
    hertz: np.ndarray


def _scores(x: np.ndarray, rate: float) -> np.ndarray:
    """(frames, grid): how far the harmonics of each frequency stand out from their surroundings."""
    hop = round(_HOP_SECONDS * rate)
    size = 1 << round(np.log2(8 * hop))
    frames = np.lib.stride_tricks.sliding_window_view(x.astype(np.float32), 2 * hop)[::hop]
    reach = round(12 * size / rate)
    teeth = np.round(np.outer(np.arange(1, TEETH + 1), _GRID) * size / rate).astype(int)
    taper = np.hanning(2 * hop).astype(np.float32)
    spectra = unscaled_rfft(frames * taper, size)[:, : teeth.max() + reach + 1]
    power = spectra.real**2 + spectra.imag**2
    level = np.log(power + 1e-9 * power.max(1, keepdims=True) + np.float32(1e-20))
    sums = np.cumsum(level, 1)
    peaks = level[:, reach:-reach] - (sums[:, 2 * reach :] - sums[:, : -2 * reach]) / (2 * reach)
    # Noise seldom passes 2. No one line may count for much, since a voice has strong ones.
    evidence = np.ascontiguousarray(np.clip(peaks - 2, 0, 3).T)
    return evidence[teeth - reach].sum(0).T


def _best_path(scores: np.ndarray) -> np.ndarray:
    """Viterbi's path through the grid, with −1 for frames without hum."""
    count, places = len(_GRID), np.arange(len(_GRID))
    sources = np.clip(places[:, None] + _MOVES, 0, count - 1)
    costs = _MOVE_COST * ((_GRID[sources] - _GRID[:, None]) / _GRID_HERTZ) ** 2
    on, off, steps = np.zeros(count), 0.0, []
    for frame in scores - _RENT:
        options = on[sources] - costs
        choice = options.argmax(1)
        stay, best = options[places, choice], int(on.argmax())
        stops = on[best] - _SWITCH_COST > off
        origins = np.where(stay >= off - _SWITCH_COST, sources[places, choice], -1)
        steps.append(np.append(origins, best if stops else -1))
        on, off = np.maximum(stay, off - _SWITCH_COST) + frame, max(off, on[best] - _SWITCH_COST)
    path = [int(on.argmax()) if on.max() > off else -1]
    for origins in steps[:0:-1]:
        path.append(origins[path[-1]])
    return np.array(path[::-1])


def traces(x: np.ndarray, rate: float) -> Iterator[MainsTrack]:
    """The candidates, in a signal at about 4 kHz. A held note can be one."""
    hop = round(_HOP_SECONDS * rate)
    if len(x) < 2 * hop or not x.any():
        return
    # Loud passages are turned down, so that the quiet between words has its say.
    step = hop // 25
    x = x[: len(x) // step * step].reshape(-1, step) - x.mean()
    power = around(np.mean(x**2, 1), 1)
    gains = around((power + 2 * np.quantile(power, 0.2) + 1e-6 * power.mean() + 1e-200) ** -0.5, 1)
    x = x.ravel() * np.interp(np.arange(x.size) / step - 0.5, np.arange(len(gains)), gains)
    if len(x) < 2 * hop:
        return
    path = _best_path(_scores(x, rate))
    for start, end in zip(*runs(path >= 0), strict=True):
        yield MainsTrack(
            (np.arange(start, end) + 1) * hop / rate, around(_GRID[path[start:end]], 1)
        )

"""A recording's noise floor, and the level of what rises over it."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.scoring.catalogue import LEVELS, Outcome

KEYS = tuple(LEVELS)
_EDGES = np.arange(-300, 310, 0.05)


def frame_size(rate: int) -> int:
    return round(0.032 * rate)


class LevelMeter:
    """A histogram of the levels of 32 ms frames, so memory does not grow with length."""

    def __init__(self, rate: int) -> None:
        self._frame = frame_size(rate)
        self._counts = np.zeros(len(_EDGES) - 1)

    def add(self, piece: np.ndarray) -> None:
        frames = piece[: len(piece) // self._frame * self._frame].reshape(
            -1, self._frame, piece.shape[1]
        )
        power = frames.var(1).mean(1) if len(frames) else np.empty(0)
        self._counts += np.histogram(10 * np.log10(power[power > 0]), _EDGES)[0]

    def outcome(self) -> Outcome:
        """In dB re full scale. The floor is the level under which a tenth of the frames stay."""
        counts, power = self._counts, 10 ** ((_EDGES[:-1] + 0.025) / 10)
        if counts.sum() < 10:
            return dict.fromkeys(KEYS, "it holds under 0.3 s of sound")
        floor = power[np.searchsorted(np.cumsum(counts), 0.1 * counts.sum())]
        speaking = counts * (power > 2 * floor)
        levels: Outcome = dict.fromkeys(KEYS, "nothing rises over its noise floor")
        levels["noise_floor"] = float(10 * np.log10(floor))
        if speaking.any():
            excess = speaking @ (power - floor)
            levels["speech_level"] = float(10 * np.log10(excess / speaking.sum()))
            levels["estimated_snr"] = float(10 * np.log10(excess / counts.sum() / floor))
        return levels

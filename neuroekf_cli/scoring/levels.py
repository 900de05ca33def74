"""A recording's noise floor."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.scoring.catalogue import Outcome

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
        counts = np.cumsum(self._counts)
        if counts[-1] < 10:
            return {"noise_floor": "it holds under 0.3 s of sound"}
        return {"noise_floor": float(_EDGES[np.searchsorted(counts, 0.1 * counts[-1])] + 0.025)}

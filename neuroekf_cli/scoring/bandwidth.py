"""How high a recording's content reaches, whatever its sample rate says."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.stft import unscaled_rfft
from neuroekf_cli.scoring import levels
from neuroekf_cli.scoring.catalogue import SILENT, Outcome

_RANGE_DB = 70
_CLIFF_DB, _CLIFF_HZ = 25, 600
_LOWEST_HZ, _LOWEST_CLIFF_HZ = 150, 3000  # Lower down, hum and formants would mislead.


class BandwidthMeter:
    """Where the mean spectrum falls off a cliff, or else fades 70 dB under its peak."""

    def __init__(self, rate: int) -> None:
        self._rate, self._frame = rate, levels.frame_size(rate)
        self._window = np.kaiser(self._frame, 12).astype(np.float32)  # Leaks under −90 dB.
        self._power = np.zeros(self._frame // 2 + 1)
        self._frames = 0

    def add(self, piece: np.ndarray) -> None:
        whole = piece[: len(piece) // self._frame * self._frame].T.astype(np.float32, order="C")
        spectra = unscaled_rfft(whole.reshape(-1, self._frame) * self._window)
        self._power += np.square(np.abs(spectra), dtype=float).sum(0)
        self._frames += len(spectra)

    def outcome(self) -> Outcome:
        if not self._power.any():
            return {"bandwidth": SILENT if self._frames else "it is too short"}
        step = self._rate / self._frame
        level = 10 * np.log10(self._power + 1e-300)
        level[: round(_LOWEST_HZ / step)] = -np.inf
        top = int(np.flatnonzero(level > level.max() - _RANGE_DB)[-1])
        # The lower edge of a stretch, so that a lone whistle is no cliff.
        span = round(_CLIFF_HZ / step)
        plateau = np.lib.stride_tricks.sliding_window_view(level, span // 2).min(1)
        beyond = np.maximum.accumulate(level[::-1])[::-1]
        bins = np.arange(round(_LOWEST_CLIFF_HZ / step), min(top, len(level) - span))
        cliffs = bins[plateau[bins - span // 2] - beyond[bins + span] > _CLIFF_DB]
        if len(cliffs):
            brink = cliffs[-1]
            top = min(top, np.flatnonzero(level > plateau[brink - span // 2] - 10)[-1])
        return {"bandwidth": float(round(top * step))}

"""A look-ahead limiter that holds the true peak of every channel under −1 dB."""

from __future__ import annotations

import math

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.errors import flag, warn
from neuroekf_cli.scoring.loudness import PEAK_REACH, true_peaks
from neuroekf_cli.stages.protocol import Report, Stage

CEILING_DB = -1.3  # On the harshest signals, an exact interpolation reads up to 0.25 dB more.
_CEILING = 10 ** (CEILING_DB / 20)
_ATTACK_SECONDS, _RELEASE_SECONDS = 0.004, 0.03
_HOLD_SECONDS = 0.01  # A low voice's pitch period, within which the gain should not move.
_CHUNK_SECONDS = 0.2
LARGEST = 1 - 2.0**-15  # The highest 16-bit sample.


@kernel
def _gains(
    peaks: np.ndarray,
    shape: np.ndarray,
    hold: int,
    decay: float,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each peak over the ceiling asks for a cut of this `shape`, and the deepest cut is made.

    `out[n]` looks at `peaks[n : n + len(shape)]`. `state` is the cut, and how long it still holds.
    """
    out[:] = 0
    for n in range(len(peaks)):
        if peaks[n] > _CEILING:
            depth, first = math.log(peaks[n] / _CEILING), n + 1 - len(shape)
            cuts, wanted = out[max(first, 0) : n + 1], shape[max(-first, 0) :]
            for k in range(len(cuts)):
                cuts[k] = max(cuts[k], depth * wanted[k])
    cut, waiting = state[0], state[1]
    for n in range(len(out)):
        if out[n] >= cut:
            cut, waiting = out[n], hold
        elif waiting > 0:
            waiting -= 1
        else:
            cut = max(out[n], cut * decay if cut > 1e-6 else 0.0)
        out[n] = math.exp(-cut) if cut else 1.0
    state[0], state[1] = cut, waiting


class Limiter(Stage):
    """Applies `gain` first. All channels share the cut, so a stereo image holds."""

    relevels = True

    def __init__(self, rate: int, channels: int, gain: float = 1.0) -> None:
        self._channels, self._gain = channels, gain
        # The cut is level over all the frames that a peak between samples is made of.
        attack = np.sin(np.linspace(0, np.pi / 2, round(_ATTACK_SECONDS * rate))) ** 2
        self._shape = np.concatenate([attack, np.ones(2 * PEAK_REACH + 1)])
        self._release = round(_HOLD_SECONDS * rate), math.exp(-1 / (_RELEASE_SECONDS * rate))
        self._before, self._after = 2 * PEAK_REACH, len(self._shape)
        self.period = round(_CHUNK_SECONDS * rate)
        self.latency = self.period + self._after
        self._chunker = Chunker(self.period, self._before, self._after)
        self._state = np.zeros(2)
        self.least_gain = 1.0

    def _peaks(self, frames: np.ndarray) -> np.ndarray:
        return true_peaks(frames, _CEILING)

    def _limited(self, window: np.ndarray, span: slice) -> np.ndarray:
        missing = (self._before - span.start, span.stop + self._after - len(window))
        peaks = self._peaks(np.pad(window, (missing, (0, 0))) if any(missing) else window)
        if not self._state[0] and peaks.max() <= _CEILING:
            return window[span]
        gains = np.empty(span.stop - span.start)
        _gains(peaks, self._shape, *self._release, self._state, gains)
        self.least_gain = min(self.least_gain, float(gains.min()))
        return window[span] * gains[:, None]

    def _advance(self, block: np.ndarray, last: bool) -> np.ndarray:
        chunks = self._chunker.push(block * self._gain, last)
        return np.concatenate([block[:0], *(self._limited(*chunk) for chunk in chunks)])

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._advance(block, last=False)

    def flush(self) -> np.ndarray:
        return self._advance(np.empty((0, self._channels)), last=True)


class FullScale(Limiter):
    """Acts only where a sample would be clipped, as when a clipped recording is denoised."""

    relevels = False

    def _limited(self, window: np.ndarray, span: slice) -> np.ndarray:
        if not self._state[0] and window.max() <= LARGEST and window.min() >= -1:
            return window[span]
        return super()._limited(window, span)

    def _peaks(self, frames: np.ndarray) -> np.ndarray:
        sizes = np.maximum(frames / LARGEST, -frames).max(1)[PEAK_REACH:-PEAK_REACH]
        return (_CEILING * 1.0001 * sizes * (sizes > 1)).astype(np.float32)

    def flush(self) -> np.ndarray:
        rest = super().flush()
        if self.least_gain < 0.5:
            warn(
                f"its peaks were limited by up to {-20 * math.log10(self.least_gain):.0f} dB "
                f"to fit under full scale. A float WAV ({flag('subtype', 'FLOAT')}) keeps them."
            )
        return rest

    def reports(self, name: str) -> dict[str, Report]:
        return {}

"""A live stream's echo: cancelled before the denoiser, and what is left suppressed within it.

Both work in the denoiser's own frames, so they add no delay.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.stft import Stft, scene_power
from neuroekf_cli.stages.protocol import Format, Report
from neuroekf_cli.textbook.adaptive.live_echo import LiveCanceller

_EDGES = np.unique(np.r_[0, np.round(np.geomspace(4, 256, 19))].astype(int))  # Bins.
_TAIL = 0.75  # Of the echo's power, from frame to frame: a room that rings for 0.8 s.
_DISTORTION = 0.04  # Of the bands' mean power. A loudspeaker spreads so much into each band.
_MOST_LEAK, _LEAST_LEAK = 1.0, 1e-4
_RISE_DB, _RISE_UNDER_TALK_DB, _FALL_DB = 0.9, 0.07, 0.12  # In a frame.
_SURPRISE, _SURE, _LIKELY, _HANGOVER = 9.0, 0.55, 0.3, 20
_FAINTEST_TALK = 10 ** (-15 / 10)  # Of the echo.
_LEAST_GAIN = 10 ** (-45 / 20)


class Suppressor:
    """What the filter leaves is a share of the echo that it predicts: the leak, learned by band.

    A frame in which far more than that is left holds the near talker, and gets Wiener's gain.
    Any other is shut.
    """

    def __init__(self) -> None:
        self._echo, self._leak = np.zeros(len(_EDGES)), np.full(len(_EDGES), _MOST_LEAK)
        self._since_talk = _HANGOVER

    @property
    def talking(self) -> bool:
        return self._since_talk < _HANGOVER

    def __call__(self, left: np.ndarray, echo: np.ndarray) -> np.ndarray:
        """The gain in each band, from one frame's powers."""
        self._echo = np.maximum(echo + _DISTORTION * echo.mean(), _TAIL * self._echo)
        expected = self._leak * self._echo
        unexplained = np.maximum(left - _SURPRISE * expected, 0).sum()
        share = (unexplained - _FAINTEST_TALK * self._echo.sum()) / (left.sum() + 1e-200)
        sure = share > (_LIKELY if self.talking else _SURE)
        self._since_talk = 0 if sure else self._since_talk + 1
        rise = _RISE_UNDER_TALK_DB if self.talking else _RISE_DB
        steps_db = np.where(left > expected, rise, -_FALL_DB) * (self._echo > left / 2)
        self._leak = np.clip(self._leak * 10 ** (steps_db / 10), _LEAST_LEAK, _MOST_LEAK)
        if not self.talking:
            return np.full(len(left), _LEAST_GAIN)
        return np.sqrt(np.clip(1 - expected / (left + 1e-200), _LEAST_GAIN**2, 1))


class Echo:
    def __init__(self, input_format: Format) -> None:
        rate, self._channels, _ = input_format
        self._cancellers = [LiveCanceller(rate) for _ in range(self._channels)]
        self._stft, self.suppressor = Stft(rate, self._channels, np.float32), Suppressor()
        self._blocks, self._edges = Chunker(self._stft.hop), _EDGES[self._stft.hop >= _EDGES]
        self._predicted = np.empty((0, self._stft.hop + 1))  # For the denoiser's next frames.

    def cancel(self, block: np.ndarray, reference: np.ndarray, last: bool = False) -> np.ndarray:
        """The whole hops that are ready. `reference` is (frames, 1)."""
        heard, errors = [block[:0]], [block[:0]]
        for both, _ in self._blocks.push(np.hstack([block, reference]), last):
            *microphones, played = np.pad(both, ((0, self._stft.hop - len(both)), (0, 0))).T
            each = zip(self._cancellers, microphones, strict=True)
            errors.append(np.column_stack([own(d, played) for own, d in each])[: len(both)])
            heard.append(both[:, :-1])
        error = np.concatenate(errors)
        spectra = self._stft.analyse(np.concatenate(heard) - error, last)
        self._predicted = np.concatenate([self._predicted, scene_power(spectra)])
        return error

    def _in_bands(self, power: np.ndarray) -> np.ndarray:
        return np.pad(
            np.add.reduceat(power, self._edges, 1), ((0, 0), (0, len(_EDGES) - len(self._edges)))
        )

    def gains(self, spectra: np.ndarray, voice: np.ndarray) -> np.ndarray:
        """(frames, bins), for the denoiser's next frames and the gains that it has found."""
        echo, self._predicted = np.split(self._predicted, [len(spectra)])
        powers = map(self._in_bands, (scene_power(spectra) * voice**2, echo))
        gains = np.array([self.suppressor(*frame) for frame in zip(*powers, strict=True)], "f")
        return gains[:, np.searchsorted(self._edges, np.arange(spectra.shape[2]), "right") - 1]

    def report(self) -> Report:
        first = self._cancellers[0]
        return {"delay_ms": first.delay_ms, "drift_ppm": first.drift_ppm}

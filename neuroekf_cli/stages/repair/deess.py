"""`--deess`: holds sibilants down to the strength that they usually have against the voice."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.stages.protocol import Blueprint, Report
from neuroekf_cli.stages.repair.series import around
from neuroekf_cli.stages.repair.shaping import Shaping

_EDGES = (100, 4000, 4500, 11000)  # The voice's body, a margin, and the sibilants.
_SIZE, _PAST, _AHEAD = 32, 256, 96  # Frames: 0.5, 4 and 1.5 s.
# Against the body's mean power. In studio voices, 1 frame of speech in 100 passes −6 dB.
_USUAL_DB, _KNEE_DB, _MOST_DB = -6.0, 4.0, 12.0
_LEAST_VOICE = 0.3  # Of the main voice's power, so that a lone "s" is not judged against itself.


class Deess(Shaping):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint, _EDGES, _SIZE, _PAST, _AHEAD)
        self._shape = np.interp(self.hertz, (3500, 4800, 10000, 14000), (0, 1, 1, 0.5))
        self._seconds = self._most = 0.0

    def _gains(self, powers: np.ndarray, seconds: np.ndarray, span: slice) -> np.ndarray:
        body, _, hiss = powers.T
        steps = self._scene.at(seconds)
        speech = around(steps["speech"].astype(float), 8) > 0  # Its marks can miss a final "s".
        cut = np.zeros(len(powers))
        if steps["speech"].any():
            voice = max(body[steps["speech"]].mean(), _LEAST_VOICE * steps["main"][span.start])
            # A loud vowel is bright too, and is judged against itself.
            over = (
                10 * np.log10((hiss + 1e-100) / (np.maximum(voice, 2 * body) + 1e-90)) - _USUAL_DB
            )
            knee = np.clip(over + _KNEE_DB / 2, 0, _KNEE_DB) ** 2 / (2 * _KNEE_DB)
            cut = np.minimum(np.maximum(over, knee), _MOST_DB) * speech
            cut = np.maximum(cut, around(cut, 1))
        cut = cut[span]
        heard = (
            cut * self._scene.is_delivered(seconds[span]) * (self._scene.music(seconds[span]) < 1)
        )
        self._seconds += np.count_nonzero(heard > 1) * self._hop / self._rate
        self._most = max(self._most, float(heard.max()))
        gains = np.ones((len(cut), len(self._shape)))
        gains[cut > 0] = np.exp(np.outer(cut[cut > 0] * (-np.log(10) / 20), self._shape))
        return gains

    def report(self) -> Report:
        return {"seconds": float(self._seconds), "max_cut_db": self._most}


create = Deess

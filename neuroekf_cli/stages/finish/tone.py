"""`--tone`: moves each passage's long-term spectrum towards the usual one of speech."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.stages.protocol import Blueprint, Report
from neuroekf_cli.stages.repair.shaping import Shaping

_EDGES = np.array([80, 300, 600, 1200, 2400, 4000, 6400, 10000, 16000])
_MIDDLES = np.sqrt(_EDGES[:-1] * _EDGES[1:])
# Each band's share of the power: a median over the clean voices of the training corpus.
_USUAL_DB = np.array([-5.5, -4.0, -7.5, -12.0, -17.5, -21.0, -24.5, -29.5])
_SPREAD_DB = np.array([2.0, 1.5, 1.5, 2.0, 2.0, 2.5, 3.0, 4.0])  # Between those voices.
_ODD = (0.8, 1.6)  # The distance in spreads at which correction begins, and is at its full.
_STRENGTH = 0.95
_MOST_LIFT_DB = np.array([8, 6, 6, 6, 8, 10, 12, 12])
_MOST_CUT_DB = 8.0
_MISSING_DB = (22.0, 30.0)  # So far under the usual, a band was filtered out, and is not dull.
_CLEAR_DB = (3.0, 9.0)  # Speech over the pauses in a band: from no lift to all of it.
_SIZE, _PAST, _AHEAD = 32, 512, 384  # Frames: 0.5, 8 and 6 s.
_ENOUGH = (30, 150)  # Frames of speech: fewer say more about the words than about the voice.


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power + 1e-100)


def correction(voice: np.ndarray, noise: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Decibels for each band, from its power in speech and in pauses. The rate covers `whole`."""
    lack = _USUAL_DB - _decibels(np.maximum(voice - noise, voice / 10))
    lack -= np.median(lack[:4])
    there = np.interp(lack, _MISSING_DB, (1, 0)) * whole
    # A neighbour's evidence counts too, since one band alone goes with the vowels that were said.
    lack, weight = (np.convolve(v, (1, 4, 1), "same") for v in (lack * there, there))
    lack /= weight + 1e-9
    distance = np.sqrt(there @ (lack / _SPREAD_DB) ** 2 / (there.sum() + 1e-9))
    gains = lack * np.interp(distance, _ODD, (0, _STRENGTH))
    room = there * np.interp(_decibels(voice) - _decibels(noise), _CLEAR_DB, (0, 1))
    gains = np.clip(gains, -_MOST_CUT_DB, _MOST_LIFT_DB * room)
    # The voice keeps its power.
    gains -= _decibels(voice @ 10 ** (gains / 10)) - _decibels(voice.sum())
    return np.minimum(gains, _MOST_LIFT_DB * room)


class Tone(Shaping):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint, _EDGES.tolist(), _SIZE, _PAST, _AHEAD)
        self._whole = _EDGES[:-1] + 0.6 * np.diff(_EDGES) <= blueprint.rate / 2
        self._previous: np.ndarray | None = None
        self._least = self._most = 0.0

    def _wanted(self, powers: np.ndarray, seconds: np.ndarray, span: slice) -> np.ndarray:
        free = self._scene.kept(seconds) == 0
        speech = self._scene.at(seconds)["speech"] & free
        if speech.sum() <= _ENOUGH[0]:
            return np.zeros(len(_MIDDLES))
        apart = np.arange(len(powers)) - span.start
        weights = speech * np.interp(apart, (-_PAST - 1, 0, _SIZE, _SIZE + _AHEAD), (0, 1, 1, 0))
        voice = weights @ powers / weights.sum()
        # The quietest frames lie under the noise's mean, and there may be no pause to take it from.
        noise = 1.5 * np.quantile(powers[free], 0.1, axis=0)
        return correction(voice, noise, self._whole) * np.interp(speech.sum(), _ENOUGH, (0, 1))

    def _curve(self, decibels: np.ndarray) -> np.ndarray:
        """For each bin. A lift ends where its band does, unless the next band is lifted too."""
        places = np.log(np.maximum(self.hertz, 1))
        inner = np.minimum(np.maximum(decibels[:-1], decibels[1:]), 0)
        inner = np.where(
            decibels[:-1] * decibels[1:] > 0, (decibels[:-1] + decibels[1:]) / 2, inner
        )
        outer = np.minimum(decibels[[0, -1]], 0)
        corners = np.r_[np.column_stack([_EDGES[:-1], _MIDDLES]).ravel(), _EDGES[-1]]
        values = np.r_[np.column_stack([np.r_[outer[0], inner], decibels]).ravel(), outer[1]]
        return 10 ** (np.interp(places, np.log(corners), values) / 20)

    def _gains(self, powers: np.ndarray, seconds: np.ndarray, span: slice) -> np.ndarray:
        wanted = self._wanted(powers, seconds, span)
        self._least, self._most = min(self._least, wanted.min()), max(self._most, wanted.max())
        curve = self._curve(wanted)
        start, self._previous = curve if self._previous is None else self._previous, curve
        gains = start + np.outer(np.arange(1, span.stop - span.start + 1) / _SIZE, curve - start)
        # A frame reaches a hop each way, and must not touch what is kept.
        hop = self._hop / self._rate
        kept = np.max([self._scene.kept(seconds[span] + shift) for shift in (-hop, 0, hop)], 0)
        return 1 + (gains - 1) * (1 - kept)[:, None]

    def report(self) -> Report:
        return {"min_gain_db": float(self._least), "max_gain_db": float(self._most)}


create = Tone

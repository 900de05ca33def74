"""From what the classifier hears to what it means: speech, programme music, and their levels.

Whether music is programme depends on its place. Programme stands alone for some seconds, not far
under the speech, or runs on from such a passage as a bed. Lengths are in steps of 64 ms.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.runs import closed, holding, runs
from neuroekf_cli.scoring.timeline import STEP

_GAP_IN_WORDS, _REST_IN_MUSIC = 3, 32
_ALONE, _MOST_SPOKEN = 41, 0.15  # 3 s, less its unsure edges, and the speech that it may hold.
FOREGROUND = "foreground"  # As `auto`, for a user who wants whatever is distant gone.
_FAINTEST_DB = {"auto": -15, FOREGROUND: -7}  # Of programme music, against the main voice.
_BEHIND_TALK, _SWELL = 48, 10 ** (4 / 10)  # After so much talk over it, music must rise to count.
_SONG, _DUCKED = 63, 10 ** (8 / 10)
_CERTAIN, _LEAST_CERTAIN = 0.98, 0.2  # Engines and crowds pass for speech, but seldom so surely.
_LEAD_IN, _MARGIN = 32, 6
_TURN, _SUSTAINED = 48, 32  # What is loud for less than that, as a shout is, counts for less.
_FORGETTING = 10 ** (-0.1 * 0.064 / 10)  # Of the main voice's power, in each step of speech.


def _around(values: np.ndarray, size: int) -> np.ndarray:
    """The mean of the `size` steps around each, or of those that there are."""
    half = size // 2
    sums, counts = (
        np.convolve(v, np.ones(size))[half:-half] for v in (values, np.ones(len(values)))
    )
    return sums / counts


def _voice_level(powers: np.ndarray) -> float:
    """The mean power of the loudest turn, from the powers of all steps of speech."""
    loud = np.sort(powers)[-min(_SUSTAINED, 1 + len(powers) // 4)]
    size = min(_TURN, len(powers))
    return float(np.convolve(np.minimum(powers, 3 * loud), np.ones(size), "valid").max() / size)


def _sung(heard: np.ndarray, speech: np.ndarray) -> np.ndarray:
    """Rap and much singing pass for speech, but their accompaniment is as loud as the voice.

    So is loud music behind a talker. Unless it is far louder, talk without it must be in view.
    """
    chance, voice, music = (_around(column, _SONG) for column in heard[:, 1:4].T)
    near_voice, near_music = (_around(column, 9) for column in heard[:, 2:4].T)
    under_talk = np.sort(near_music[speech])[_SUSTAINED : _SUSTAINED + 1].min(initial=np.inf)
    loud = music > np.where(music > _DUCKED * under_talk, 0.7, 5) * voice
    return closed((chance > 0.7) & loud, _SONG) & (near_music > 0.2 * near_voice)


def _floor(rest: np.ndarray) -> float:
    heard = rest[rest > 0]
    return float(np.percentile(_around(heard, 5), 20)) if len(heard) else 0.0


class Reader:
    """Decides on one stretch after another, each with its past and its future in view."""

    def __init__(self, music: str) -> None:
        self._music, self._main = music, 0.0
        self._level = 0.0  # Of the programme that played when the last stretch ended.

    def _opening(self, heard: np.ndarray, speech: np.ndarray, earliest: int) -> int | None:
        """Where one run of music becomes programme, by a passage that ends after `earliest`."""
        chance, (voice, music, rest) = heard[:, 1], heard[:, 2:].T
        if self._music == "keep":
            return 0
        if len(heard) < _ALONE:
            return None
        sure, spoken, power, others = (
            np.convolve(values, np.ones(_ALONE) / _ALONE, "valid")
            for values in (chance, speech, music, voice + rest)
        )
        alone = (sure > 0.7) & (spoken <= _MOST_SPOKEN) & (power > others)
        alone &= power >= 10 ** (_FAINTEST_DB[self._music] / 10) * self._main
        talk, behind = (np.cumsum(values)[: len(alone)] for values in (speech, music * speech))
        swells = (power * talk > _SWELL * behind) | (power > self._main / 2)
        (found,) = np.nonzero(alone & ((talk < _BEHIND_TALK) | swells))
        found = found[found + _ALONE > earliest]
        if not len(found):
            return None
        return 0 if earliest <= 0 else int(found[0]) - _LEAD_IN

    def _programme(self, heard: np.ndarray, speech: np.ndarray, span: slice) -> np.ndarray:
        """The programme's level at each step, or 0."""
        chance, levels = _around(heard[:, 1], 9), np.zeros(len(heard))
        playing = holding(closed(chance > 0.3, _REST_IN_MUSIC), chance > 0.7, 12)
        for start, end in zip(*runs(playing & (self._music != "remove")), strict=True):
            going_on = self._level if start - _MARGIN < span.start < end + _MARGIN else 0
            part = slice(start, end)
            opening = (
                0 if going_on else self._opening(heard[part], speech[part], span.start - start)
            )
            if opening is not None:
                level = max(going_on, _around(heard[part, 3], 47).max())
                levels[max(0, start + max(0, opening) - _MARGIN) : end + _MARGIN] = level
        self._level = levels[span.stop - 1]
        return levels

    def __call__(self, heard: np.ndarray, span: slice) -> np.ndarray:
        """The timeline's steps for `heard[span]`. The columns are those of `analysis._heard`."""
        heard = heard.copy()
        chance, _, voice, music, rest = heard.T
        speech = closed(holding(chance > 0.5, chance > 0.8, 2), _GAP_IN_WORDS)
        sung = _sung(heard, speech)
        music[sung], voice[sung], speech[sung] = (music + voice)[sung], 0, False
        if not self._main and (chance[speech] > _CERTAIN).sum() < _LEAST_CERTAIN * speech.sum():
            speech[:] = False
        if speech.any():
            faded = self._main * _FORGETTING ** int(speech[span].sum())
            self._main = max(_voice_level(voice[speech]), faded)
        steps = np.zeros(span.stop - span.start, STEP)
        steps["speech"], steps["speech_power"] = speech[span], (voice * speech)[span]
        steps["music_level"] = levels = self._programme(heard, speech, span)[span]
        steps["music"], steps["main"] = levels > 0, self._main
        steps["floor"] = _floor(music + rest)
        return steps

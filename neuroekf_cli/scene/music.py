"""Which music belongs to the programme, and which to the room. Lengths are in steps of 64 ms.

An intro, a jingle or a song stands alone at about the voice's level, and ends or is ducked when the
talk begins. A bed runs on from such a passage. Music that plays on at one level behind the talk is
the room's, also where it is heard alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.runs import closed, holding, runs
from neuroekf_cli.dsp.smoothing import moving_average

_POSSIBLE, _SURE, _FEWEST_SURE = 0.25, 0.6, 8
_REST, _MARGIN, _LEAD_IN = 32, 6, 32
_JINGLE, _INTRO = 12, 36  # The shortest of each.
_TALK = 32  # With so much talk over it, music shows whether it is ducked.
# Against the main voice.
_FAINTEST_DB, _FAINTEST_IF_ISOLATED_DB, _FAINTEST_JINGLE_DB = -15, -7, -7
_FAINTEST_DUCKED_DB, _AS_LOUD_DB = -11, -3
_DUCKED_DB = 5
_SONG, _ACCOMPANIMENT_DB = 63, 8


def _ratio(decibels: float) -> float:
    return 10 ** (decibels / 10)


def sung(
    chance: np.ndarray, voice: np.ndarray, music: np.ndarray, speech: np.ndarray
) -> np.ndarray:
    """Rap and much singing pass for speech, but their accompaniment is as loud as the voice.

    So is loud music behind a talker. Unless it is far louder, talk without it must be in view.
    """
    near_voice, near_music = moving_average(voice, 9), moving_average(music, 9)
    under_talk = np.sort(near_music[speech])[_TALK : _TALK + 1].min(initial=np.inf)
    chance, voice, music = (moving_average(values, _SONG) for values in (chance, voice, music))
    loud = music > np.where(music > _ratio(_ACCOMPANIMENT_DB) * under_talk, 0.7, 5) * voice
    return closed((chance > _SURE) & loud, _SONG) & (near_music > 0.2 * near_voice)


class _Piece(NamedTuple):
    """One run of music."""

    chance: np.ndarray
    power: np.ndarray
    others: np.ndarray  # The power of all else.
    speech: np.ndarray


class ProgrammeFinder:
    """`music` is `auto`, `keep` or `remove`."""

    def __init__(self, music: str, isolate: bool) -> None:
        self._music = music
        self._faintest_db = _FAINTEST_IF_ISOLATED_DB if isolate else _FAINTEST_DB
        self._level = 0.0  # Of the programme that played when the last stretch ended.
        self._proved = False  # That programme has been heard against the talk.

    def _stands_alone(self, piece: _Piece, part: slice, main: float) -> bool:
        """Whether this part of it, in which nobody speaks, makes it programme."""
        length, level = part.stop - part.start, piece.power[part].mean()
        if piece.chance[part].mean() < _SURE or level < piece.others[part].mean():
            return False
        if piece.speech.sum() < _TALK:
            faintest_db = self._faintest_db if length >= _INTRO else _FAINTEST_JINGLE_DB
            return length >= _JINGLE and level >= _ratio(faintest_db) * main
        if length < _INTRO:
            return False
        ducked = level > _ratio(_DUCKED_DB) * piece.power[piece.speech].mean()
        faintest_db = max(self._faintest_db, _FAINTEST_DUCKED_DB) if ducked else _AS_LOUD_DB
        return level >= _ratio(faintest_db) * main

    def _opening(self, piece: _Piece, main: float, earliest: int) -> int | None:
        """Where it becomes programme, by a part that ends after `earliest`."""
        if self._music == "keep":
            return 0
        talk = moving_average(piece.speech, 17) > 0.4
        for start, end in zip(*runs(~talk), strict=True):
            if end > earliest and self._stands_alone(piece, slice(start, end), main):
                return 0 if earliest <= 0 else max(0, start - _LEAD_IN)
        return None

    def __call__(
        self,
        chance: np.ndarray,
        power: np.ndarray,
        others: np.ndarray,
        speech: np.ndarray,
        main: float,
        span: slice,
    ) -> np.ndarray:
        """The programme's level at each step, or 0. `main` is the main voice's."""
        levels, lasting = np.zeros(len(chance)), moving_average(chance, 9)
        if self._music == "remove":
            return levels
        playing = holding(closed(lasting > _POSSIBLE, _REST), lasting > _SURE, _FEWEST_SURE)
        proved = False
        for start, end in zip(*runs(playing), strict=True):
            piece = _Piece(*(values[start:end] for values in (chance, power, others, speech)))
            going_on = self._level if start - _MARGIN < span.start < end + _MARGIN else 0
            opening: int | None = 0
            if not going_on:
                opening = self._opening(piece, main, span.start - start)
            elif not self._proved and piece.speech.sum() >= _TALK:
                opening = self._opening(piece, main, earliest=0)
            if opening is not None:
                level = max(going_on, moving_average(piece.power, 47).max())
                levels[max(0, start + opening - _MARGIN) : end + _MARGIN] = level
                if start - _MARGIN < span.stop <= end + _MARGIN:
                    proved = piece.speech.sum() >= _TALK or bool(going_on and self._proved)
        self._level, self._proved = levels[span.stop - 1], proved
        return levels

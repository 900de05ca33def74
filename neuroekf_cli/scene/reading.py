"""From what the detector finds to what it means: who is there, how loud, and what music stays.

Each decision is as cautious as its harm is great. The denoiser is shut only where nobody can be,
and only sure words set the main voice's level. Lengths are in steps of 64 ms.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.runs import closed, holding, runs, widened
from neuroekf_cli.dsp.smoothing import moving_average, moving_maximum
from neuroekf_cli.scene.music import ProgrammeFinder, sung
from neuroekf_cli.scoring.timeline import STEP

_GAP_IN_WORDS = 3
# Somebody is there where the chance of it is likely, and for a little longer while it is possible.
# Lost words do the most harm, so they need the least.
_POSSIBLE, _LIKELY_WORDS, _LIKELY, _LINGERING = 0.2, 0.4, 0.6, 8
_DOUBTED, _BESIDE, _AS_LOUD, _TOLD_IF_DOUBTED = 0.15, 14, 0.4, 0.85
_SIBILANT, _SHORTEST_HELD = 0.8, 5  # The share of its power in the treble, and its length.
_BREATH = 6  # So long before and after, the guide decides alone.
_TURN, _SUSTAINED = 48, 32  # What is loud for less than that, as a shout is, counts for less.
_FORGETTING = 10 ** (-0.1 * 0.064 / 10)  # Of the main voice's power, in each step of speech.
# Talk is behind the conversation if it is so much fainter, and has so small a chance of being a
# turn over a passage, or a smaller one still over a second.
_FAINTER, _PASSAGE, _NO_TURN, _SURELY_NO_TURN = 1 / 8, 63, 0.22, 0.1
_SUREST = 1e-4


def _voice_level(powers: np.ndarray) -> float:
    """The mean power of the loudest turn, from the powers of all steps of speech."""
    loud = np.sort(powers)[-min(_SUSTAINED, 1 + len(powers) // 4)]
    size = min(_TURN, len(powers))
    return float(np.convolve(np.minimum(powers, 3 * loud), np.ones(size), "valid").max() / size)


def _doubted_beside_words(
    words: np.ndarray, person: np.ndarray, turn: np.ndarray, loud: np.ndarray
) -> np.ndarray:
    """A laugh or a sung note is most often doubted, and it comes beside words and at their level.

    `loud` marks the steps that are about as loud as the main voice.
    """
    doubted = closed(loud & (moving_average(np.maximum(turn, person), 5) > _DOUBTED), _GAP_IN_WORDS)
    return holding(doubted, doubted & widened(words > _LIKELY, _BESIDE))


def _present(
    words: np.ndarray, person: np.ndarray, turn: np.ndarray, doubted: np.ndarray
) -> np.ndarray:
    # A crowd's murmur is half like talk, so talk that takes no turn must be surer.
    someone = np.maximum(turn, person**2)
    likely = moving_average(someone, 3) > _LIKELY
    likely |= moving_average(np.minimum(words, turn), 3) > _LIKELY_WORDS
    likely |= doubted
    return holding((someone > _POSSIBLE) & widened(likely, _LINGERING), likely) | likely


def _held_sibilants(found: np.ndarray, treble: np.ndarray, power: np.ndarray) -> np.ndarray:
    """A stammered "s" is like a burst of hiss to both networks, but it leads into a word."""
    hissing = (treble > _SIBILANT * power) & (treble > 10 * _floor(treble))
    held = np.zeros(len(found), bool)
    for start, end in zip(*runs(closed(hissing, _GAP_IN_WORDS)), strict=True):
        next_word = found["words"][end : end + _GAP_IN_WORDS + 1].max(initial=0)
        doubted = _POSSIBLE < found["words"][start:end].mean() < 0.9
        held[start:end] = _SHORTEST_HELD <= end - start <= _TURN and doubted and next_word > 0.8
    return held


def _talker_levels(power: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The level of whoever is heard at each step, held over the gaps between words."""
    level = moving_average(power * present, 5) / (moving_average(present, 5) + 1e-9)
    level = -moving_maximum(-moving_maximum(level, 8), 8)
    return np.where(present, level, np.inf)


def _runs_on_behind(found: np.ndarray, voice: np.ndarray, main_so_far: float) -> np.ndarray:
    """Whole passages are judged, so that a quiet talker's turn is not chopped."""
    spoken, turn = found["words"] > 0.5, found["turn"]
    if not spoken.any():
        return spoken
    main = max(main_so_far, _voice_level(voice[spoken]))
    faint = moving_maximum(voice, 5) < _FAINTER * main
    judged = faint & spoken
    passage = moving_average(turn * judged, _PASSAGE) / (moving_average(judged, _PASSAGE) + 1e-9)
    talk = faint & (moving_average(judged, _PASSAGE) > 0.25) & (passage < _NO_TURN)
    return talk | (faint & (moving_average(turn, 15) < _SURELY_NO_TURN))


def _floor(rest: np.ndarray) -> float:
    heard = rest[rest > 0]
    return float(np.percentile(moving_average(heard, 5), 20)) if len(heard) else 0.0


def _logit(chance: np.ndarray) -> np.ndarray:
    chance = chance.clip(_SUREST, 1 - _SUREST)
    return np.log(chance / (1 - chance))


class Reader:
    """Decides on one stretch after another, each with its past and its future in view."""

    def __init__(self, music: str, isolate: bool) -> None:
        self._programme, self._isolate, self._main = ProgrammeFinder(music, isolate), isolate, 0.0

    def __call__(self, found: np.ndarray, treble: np.ndarray, span: slice) -> np.ndarray:
        """The timeline's steps for the detector's findings, and the power of their treble.

        Only those in `span` are final.
        """
        words, wordless, turn = found["words"], found["wordless"], found["turn"]
        voice, music = found["words_power"] + found["wordless_power"], found["music_power"].copy()
        if self._isolate:
            behind = _runs_on_behind(found, voice, self._main)
            words, wordless, turn = np.where(behind, _SUREST, [words, wordless, turn])
        person = words + wordless
        power = voice + music + found["noise_power"]
        sibilant = _held_sibilants(found, treble, power)
        speech = closed(holding(person > 0.5, person > 0.8, 2) | sibilant, _GAP_IN_WORDS)
        song = sung(found["music"], voice, music, speech)
        music[song], voice[song], speech[song] = (music + voice)[song], 0, False
        spoken = speech & (moving_average(words - wordless, 9) > 0)
        if spoken.any():
            faded = self._main * _FORGETTING ** int(spoken[span].sum())
            self._main = max(_voice_level(voice[spoken]), faded)
        doubted = _doubted_beside_words(words, person, turn, power > _AS_LOUD * self._main)
        present = _present(words, person, turn, doubted) | sibilant
        # Else the guide would take out what the gate lets through.
        wordless = np.maximum(wordless, doubted * (_TOLD_IF_DOUBTED - words))

        steps = np.zeros(len(found), STEP)
        steps["speech"], steps["speech_power"] = speech, voice * spoken
        steps["logits"] = _logit(np.column_stack([words, wordless]))
        steps["presence"], steps["sibilant"] = widened(present, _BREATH), sibilant
        if not self._main and not found["music"].max() > _LIKELY:
            # Without words, a sound's place says nothing of it, so the guide judges alone.
            steps["presence"], steps["logits"] = True, 0
        steps["main"] = self._main
        steps["talker"] = np.minimum(self._main, _talker_levels(voice, present))
        steps["music_level"] = self._programme(
            found["music"], music, voice + found["noise_power"], speech, self._main, span
        )
        steps["music"] = steps["music_level"] > 0
        steps["floor"] = _floor(music + found["noise_power"])
        return steps

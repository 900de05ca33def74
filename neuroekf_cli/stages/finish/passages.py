"""Passages of even speech level, and the gains that bring them to one level.

Time runs in steps of 64 ms. Steps of speech say where the passages are, and all steps how loud.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.dsp.runs import runs
from neuroekf_cli.dsp.smoothing import moving_maximum, slewed
from neuroekf_cli.scoring.loudness import lufs, power_of

STEP_SECONDS = 0.064
TARGET_LUFS = -23.0
MOST_SPREAD_DB = 20.0  # A voice further below the loudest talker is raised only by this much.
_BACKGROUND_DB = 32.0  # And one this far below is not a talker.
_BLOCK, _NEAR = 6, 4  # Steps.
_EDGE = 0.03  # Of the loudest step nearby.
_CREST_DB = 12.0  # No step comes out further above the target, whatever its passage.
_OTHER_CREST_DB = 0.0  # For a sound that is no speech, such as a bleep or a horn.
_FORGETTING_DB = 0.1 * STEP_SECONDS  # Of the loudest talker's level, in each step.
FEWEST = 6  # Steps. Under 0.4 s of speech has no level to speak of.
_SUSTAINED = 16  # Steps that make a talker, and not a shout.
_CUT_IN_SPEECH, _CUT_IN_PAUSE, _PAUSE = 14.0, 7.0, 4  # What a new passage must earn, in nats.
_CONSONANTS = 2  # Steps on each side of a vowel that belong to its word.
_LINGER, _SINKING_DB = 10, 12 * STEP_SECONDS  # In a long pause a raised gain sinks back.
_FASTEST_DB, _SETTLING_DB = 100 * STEP_SECONDS, 4 * STEP_SECONDS
_BED = 16  # Music this near to speech is its bed, and goes with the speech's gain.


class Steps(NamedTuple):
    """Powers are K-weighted, and summed over channels."""

    total: np.ndarray
    voice: np.ndarray  # 0 without words.
    person: np.ndarray  # Whether anyone speaks, laughs or sings.
    music: np.ndarray  # The level of the programme music, or 0.
    main: np.ndarray  # The main voice's level, or 0.
    spared: np.ndarray


@kernel
def _best_cuts(sums: np.ndarray, prices: np.ndarray, costs: np.ndarray, starts: np.ndarray) -> None:
    """The partition with the least Σ (steps·log(mean power) + price), by dynamic programming.

    That is the likeliest one if powers scatter exponentially about their passage's mean.
    `starts[j]` becomes the start of the last passage among the first j steps.
    """
    costs[0] = 0
    for j in range(1, len(sums)):
        costs[j] = np.inf
        for i in range(j):
            cost = costs[i] + prices[i] + (j - i) * math.log((sums[j] - sums[i]) / (j - i) + 1e-300)
            if cost < costs[j]:
                costs[j], starts[j] = cost, i


def passages(powers: np.ndarray, prices: np.ndarray) -> list[slice]:
    """`prices[i]` is the cost of starting a passage at step i."""
    sums = np.concatenate([[0], np.cumsum(powers / powers.max())])
    starts, found, end = np.zeros(len(sums), np.int64), [], len(powers)
    _best_cuts(sums, prices, np.empty(len(sums)), starts)
    while end:
        found.append(slice(start := int(starts[end]), end))
        end = start
    return found[::-1]


class Rider:
    """Sets the gain as an editor rides a fader: steady in a passage, and moved between two."""

    def __init__(self) -> None:
        self._loudest = -math.inf  # LUFS.
        self._resting = 0.0  # The loudest talker's gain, which long pauses get.
        self._last: float | None = None
        self._held: float | None = None  # The gain of the kept stretch that is under way.
        self.least: float | None = None  # Of the gains that speech got.
        self.most: float | None = None

    def _find_speech(self, powers: np.ndarray, main: float) -> np.ndarray:
        """Without a word's faint edges, a breath beside it, or talk far behind the main voice."""
        background = max(10 ** (self._loudest / 10), main) / 10 ** (_BACKGROUND_DB / 10)
        at = np.flatnonzero(powers > np.maximum(background, _EDGE * moving_maximum(powers, _NEAR)))
        return at[:0] if len(at) < FEWEST and self._loudest == -math.inf else at

    def _speech_gains(self, powers: np.ndarray, at: np.ndarray) -> np.ndarray:
        """For the steps of speech, which are `at` these places. It notes the loudest talker."""
        gaps = np.diff(at, prepend=at[0])
        levels = np.empty(len(at))
        prices = np.where(gaps > _PAUSE, _CUT_IN_PAUSE, _CUT_IN_SPEECH)
        faintest = 10 ** ((self._loudest - MOST_SPREAD_DB) / 10)  # Else a word's tail earns a cut.
        for part in passages(np.maximum(powers[at], faintest), prices):
            levels[part] = level = lufs(
                power_of(powers[at[part.start] : at[part.stop - 1] + 1], _BLOCK)
            )
            if part.stop - part.start >= _SUSTAINED and level > self._loudest:
                self._loudest, self._resting = level, TARGET_LUFS - level
        loudest = self._loudest
        if loudest == -math.inf:
            loudest = max(levels.max(), TARGET_LUFS - self._resting)
        return TARGET_LUFS - np.maximum(levels, loudest - MOST_SPREAD_DB)

    def _with_pauses(self, speech: np.ndarray, at: np.ndarray, steps: int) -> np.ndarray:
        """A pause gets the lower of the gains on its two sides, so it is never pumped up."""
        time = np.arange(steps)
        after = np.minimum(np.searchsorted(at, time), len(at) - 1)
        before = np.maximum(np.searchsorted(at, time, "right") - 1, 0)
        nearest = np.where(abs(time - at[before]) <= abs(at[after] - time), before, after)
        distance, lower = abs(time - at[nearest]), np.minimum(speech[before], speech[after])
        sunk = lower - _SINKING_DB * np.maximum(distance - _LINGER, 0)
        paused = np.maximum(sunk, np.minimum(lower, self._resting))
        worded = (distance <= _CONSONANTS + 1) & (abs(at[after] - at[before]) > 2 * _CONSONANTS)
        return np.where(worded, speech[nearest], paused)

    def _hold(self, wanted: np.ndarray, steps: Steps, span: slice) -> None:
        """Music alone and a spared stretch get one gain each, and the music no more than makes it
        as loud as the speech.
        """
        alone = (steps.music > 0) & (moving_maximum(steps.voice, _BED) == 0)
        held, self._held = self._held, None
        for start, end in zip(*runs(alone | (steps.spared > 0)), strict=True):
            gain = held if held is not None and start < span.start <= end else self._resting
            if music := steps.music[start:end].max():
                gain = min(gain, TARGET_LUFS - lufs(music))
            wanted[start:end] = gain
            if start < span.stop <= end:
                self._held = gain

    def __call__(self, steps: Steps, span: slice) -> np.ndarray:
        """In dB, for the steps in `span`. The others are the past and the look-ahead."""
        powers, count = steps.voice, span.stop - span.start
        self._loudest -= count * _FORGETTING_DB
        if self._loudest == -math.inf:
            self._resting = TARGET_LUFS - lufs(steps.main[-1]) if steps.main[-1] else 0.0
            if len(at := self._find_speech(powers, steps.main[-1])):
                self._speech_gains(powers, at)  # Only a talker's level tells what is background.
        at = self._find_speech(powers, steps.main[-1])
        wanted = np.full(len(powers), self._resting)
        if len(at):
            wanted = self._with_pauses(self._speech_gains(powers, at), at, len(powers))
        if steps.main[-1]:
            human = moving_maximum(steps.person, _NEAR) + steps.music
            crest = np.where(human, _CREST_DB, _OTHER_CREST_DB)
            wanted = np.minimum(wanted, TARGET_LUFS + crest - 10 * np.log10(steps.total + 1e-300))
        self._hold(wanted, steps, span)
        wanted = slewed(wanted, _FASTEST_DB)
        # More speech may have changed the view. The fader gets there gently, unless it is too loud.
        behind = 0.0 if self._last is None else self._last - wanted[span.start - 1]
        pace = max(_SETTLING_DB, behind / 4, -behind / 10) * np.arange(1, count + 1)
        gains = wanted[span] + np.sign(behind) * np.maximum(abs(behind) - pace, 0)
        if self._last is not None:
            gains = np.median([gains, wanted[span], np.full(count, self._last)], axis=0)
        self._last = float(gains[-1])
        for gain in map(float, gains[at[(at >= span.start) & (at < span.stop)] - span.start]):
            self.least = gain if self.least is None else min(self.least, gain)
            self.most = gain if self.most is None else max(self.most, gain)
        return gains

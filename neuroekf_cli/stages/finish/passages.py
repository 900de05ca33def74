"""Passages of even speech level, and the gains that bring them to one level.

Time runs in steps of 64 ms. Voiced steps say where the passages are, and all steps how loud.
"""

from __future__ import annotations

import math

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.scoring.loudness import lufs

STEP_SECONDS = 0.064
TARGET_LUFS = -23.0
MOST_SPREAD_DB = 20.0  # A voice further below the loudest talker is raised only by this much.
_BACKGROUND_DB = 32.0  # And one this far below is not a talker.
_BLOCK, _NEAR = 6, 4  # Steps.
_CREST_DB = 12.0  # No step comes out further above the target, whatever its passage.
_SILENT = -70.0  # LUFS.
_FORGETTING_DB = 0.1 * STEP_SECONDS  # Of the loudest talker's level, in each step.
_FEWEST = 6  # Voiced steps. Under 0.4 s of speech has no level to speak of.
_SUSTAINED = 16  # Voiced steps that make a talker, and not a shout.
_CUT_IN_SPEECH, _CUT_IN_PAUSE, _PAUSE = 14.0, 7.0, 4  # What a new passage must earn, in nats.
_CONSONANTS = 2  # Steps on each side of a vowel that belong to its word.
_LINGER, _SINKING_DB = 10, 12 * STEP_SECONDS  # In a long pause a raised gain sinks back.
_FASTEST_DB, _SETTLING_DB = 100 * STEP_SECONDS, 4 * STEP_SECONDS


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


def _level(powers: np.ndarray) -> float:
    """In LUFS: from blocks of about 400 ms, without those 10 dB under their mean."""
    size = min(len(powers), _BLOCK)
    blocks = np.convolve(powers, np.ones(size) / size, "valid")
    return lufs(blocks[blocks > 0.1 * blocks.mean()].mean())


def _spoken(powers: np.ndarray, voiced: np.ndarray) -> np.ndarray:
    """The voiced steps, and those near one and about as loud, which a breath is not."""
    vowels = np.pad(powers * voiced, _NEAR)
    nearby = np.lib.stride_tricks.sliding_window_view(vowels, 2 * _NEAR + 1).max(1)
    return (voiced > 0) | ((nearby > 0) & (powers > 0.1 * nearby))


def _slewed(gains: np.ndarray, most: float) -> np.ndarray:
    """The highest curve under `gains` that moves by at most `most` in a step."""
    ramp = most * np.arange(len(gains))
    rising = np.minimum.accumulate(gains - ramp) + ramp
    return np.minimum.accumulate((rising + ramp)[::-1])[::-1] - ramp


class Rider:
    """Sets the gain as an editor rides a fader: steady in a passage, and moved between two."""

    def __init__(self) -> None:
        self._loudest = -math.inf  # LUFS.
        self._resting = 0.0  # The loudest talker's gain, which long pauses get.
        self._last: float | None = None
        self.least: float | None = None  # Of the gains that speech got.
        self.most: float | None = None

    def _find_speech(self, powers: np.ndarray, voiced: np.ndarray) -> np.ndarray:
        audible = powers > 10 ** (max(self._loudest - _BACKGROUND_DB, _SILENT) / 10)
        at = np.flatnonzero(audible & _spoken(powers, audible * voiced))
        return at[:0] if len(at) < _FEWEST and self._loudest == -math.inf else at

    def _speech_gains(self, powers: np.ndarray, at: np.ndarray) -> np.ndarray:
        """For the steps of speech, which are `at` these places. It notes the loudest talker."""
        gaps = np.diff(at, prepend=at[0])
        levels = np.empty(len(at))
        prices = np.where(gaps > _PAUSE, _CUT_IN_PAUSE, _CUT_IN_SPEECH)
        faintest = 10 ** ((self._loudest - MOST_SPREAD_DB) / 10)  # Else a word's tail earns a cut.
        for part in passages(np.maximum(powers[at], faintest), prices):
            levels[part] = level = _level(powers[at[part.start] : at[part.stop - 1] + 1])
            if part.stop - part.start >= _SUSTAINED and level > self._loudest:
                self._loudest, self._resting = level, TARGET_LUFS - level
        loudest = max(levels.max(), TARGET_LUFS) if self._loudest == -math.inf else self._loudest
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

    def __call__(self, steps: np.ndarray, span: slice) -> np.ndarray:
        """In dB, for `steps[span]`. The others are the past and the look-ahead.

        A step is the K-weighted power of its speech, and 1 if that is voiced, or else 0.
        """
        powers, voiced = steps.T
        count = span.stop - span.start
        self._loudest -= count * _FORGETTING_DB
        if self._loudest == -math.inf and len(at := self._find_speech(powers, voiced)):
            self._speech_gains(powers, at)  # Only a talker's level tells what is background.
        at = self._find_speech(powers, voiced)
        wanted = np.full(len(powers), min(self._resting, self._last or 0.0))
        if len(at):
            wanted = self._with_pauses(self._speech_gains(powers, at), at, len(powers))
            highest = TARGET_LUFS + _CREST_DB - 10 * np.log10(powers + 1e-300)
            wanted = _slewed(np.minimum(wanted, highest), _FASTEST_DB)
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

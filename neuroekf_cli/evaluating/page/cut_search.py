"""Where an edited recording was cut, found by matching its phrases to the original.

A denoiser changes the magnitudes of a spectrum and leaves most of its phases, so two stretches
are the same sound if their phases agree. A phrase's *shift* is how much later it comes in the
original. Cuts only ever raise the shift, and each rise is one cut of that length.
"""

from __future__ import annotations

from bisect import bisect
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.dsp.stft import hop_size, window
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.scoring.alignment import LONGEST_DELAY_SECONDS, Replayable
from neuroekf_cli.scoring.timeline import Span

_LEAST_CUT_SECONDS = 0.04  # At either end, less is a codec's delay or padding.
_PHRASE_HOPS = 16  # A quarter of a second, so that a lone word between two cuts is found.
_SEARCH_PHRASES = 8  # The length of one cross-correlation.
_BAND_HZ = (100, 4000)
_WHITENING = 0.8
# The agreement of phases, from 0 to 1, that confirms a known shift and that proves a new one.
# Unrelated speech stays under 0.1.
_CONFIRMED, _PROVED = 0.2, 0.3
_LOUD, _AUDIBLE = 10 ** (-20 / 10), 10 ** (-60 / 10)  # Of the power of the loud phrases.
_FAILED_SEARCHES = 8  # Together they may cover the original so often, which keeps time linear.
_TINY = 1e-300


class _Match(NamedTuple):
    start: int  # Of the phrase, in frames of the edited version.
    shift: int


class _Matcher:
    def __init__(self, original: Replayable, edited: Replayable, folder: Path | None) -> None:
        assert original.rate
        self._original = Spool(original.channels, folder).extend(original.blocks())
        self._edited = Spool(edited.channels, folder).extend(edited.blocks())
        self._hop = hop_size(original.rate)
        self._phrase = _PHRASE_HOPS * self._hop
        self._band = slice(*(round(hz * 2 * self._hop / original.rate) for hz in _BAND_HZ))
        self._delay = LONGEST_DELAY_SECONDS * original.rate

    def _spectra(self, spool: Spool, start: int) -> np.ndarray:
        """(frames, channels, bins) of a phrase. The first frame is centred half a hop in."""
        start -= self._hop // 2
        samples = spool.read(start, start + self._phrase + self._hop)
        frames = np.lib.stride_tricks.sliding_window_view(samples, 2 * self._hop, 0)[:: self._hop]
        return np.fft.rfft(frames * window(self._hop) ** 2)[..., self._band]

    def _agreements(self, start: int, shift: int) -> tuple[np.ndarray, np.ndarray]:
        """For each frame of a phrase: the weighted sum of the phases' cosines, and the weight."""
        original = self._spectra(self._original, start + shift)
        cross = (original * self._spectra(self._edited, start).conj()).sum(1)
        whitened = cross / (abs(cross) + _TINY) ** _WHITENING
        return whitened.real.sum(1), abs(whitened).sum(1) + _TINY

    def _agreement(self, start: int, shift: int) -> float:
        cosines, weights = self._agreements(start, shift)
        return float(abs(cosines.sum()) / weights.sum())  # The polarity may be inverted.

    def _search(self, start: int, least: int, most: int) -> int | None:
        """The first shift in this range that fits the phrase, since music may repeat."""
        size = 1 << (_SEARCH_PHRASES * self._phrase - 1).bit_length()
        taper = np.sqrt(np.hanning(self._phrase))[:, None]
        phrase = taper * self._edited.read(start, start + self._phrase)
        wanted = np.fft.rfft(phrase, size, 0).conj()
        for first in range(least, most + 1, size - self._phrase):
            stretch = self._original.read(start + first, start + first + size)
            cross = (np.fft.rfft(stretch, axis=0) * wanted).sum(1)
            strength = abs(cross)
            cross /= (strength + 1e-6 * strength.mean() + _TINY) ** _WHITENING
            correlation = np.fft.irfft(cross)[: min(size - self._phrase, most + 1 - first)]
            shift = first + int(abs(correlation).argmax())
            if self._agreement(start, shift) >= _PROVED:
                return shift
        return None

    def _extend(self, matches: list[_Match], starts: np.ndarray) -> None:
        """Adds these phrases, each with a shift between those of its neighbours."""
        length = self._original.frames
        allowance = _FAILED_SEARCHES * length / 2  # The other half is earned phrase by phrase.
        earned = allowance / max(1, len(starts))
        for start in starts.tolist():
            allowance += earned
            place = bisect(matches, start, key=lambda match: match.start)
            known = [match.shift for match in matches[max(0, place - 1) : place + 1]]
            shift = max(known, key=lambda each: self._agreement(start, each), default=None)
            if shift is None or self._agreement(start, shift) < _CONFIRMED:
                least = known[0] if place else -self._delay
                most = length - self._edited.frames + self._delay
                if place < len(matches):
                    most = known[-1]
                if allowance <= 0 or least == most:
                    continue
                shift = self._search(start, least, most)
                if shift is None:
                    allowance -= most - least + _SEARCH_PHRASES * self._phrase
                    continue
            matches.insert(place, _Match(start, shift))

    def matches(self) -> list[_Match]:
        """In order. There are none unless most of the loud phrases are found."""
        phrases = rechunk(self._edited, self._phrase)
        powers = np.array([phrase.var(0).sum() for phrase in phrases])
        if not powers.any():
            return []
        usual = np.percentile(powers[powers > _AUDIBLE * powers.max()], 90)
        loud = powers > _LOUD * usual
        matches: list[_Match] = []
        # The loud phrases are the surer, and then bound the search for the faint ones.
        self._extend(matches, np.flatnonzero(loud) * self._phrase)
        if len(matches) < loud.sum() / 2:
            return []
        self._extend(matches, np.flatnonzero(~loud & (powers > _AUDIBLE * usual)) * self._phrase)
        return matches

    def joint(self, before: _Match, after: _Match) -> int:
        """The frame of the edited version at which one shift gives way to the other."""
        starts = range(before.start, after.start + 1, self._phrase)
        old, new = (
            np.concatenate([abs(np.divide(*self._agreements(start, shift))) for start in starts])
            for shift in (before.shift, after.shift)
        )
        lead = np.r_[0, np.cumsum(old - new)]
        best = np.flatnonzero(lead == lead.max())  # All of a digital silence is as good.
        return min(before.start + self._hop * int(best[len(best) // 2]), self._edited.frames)


def _length(recording: Replayable) -> int:
    return sum(len(block) for block in recording.blocks())


def find_cuts(original: Replayable, edited: Replayable, folder: Path | None = None) -> list[Span]:
    """In order, in seconds of the edited version with silence put back in each cut.

    The two have one format, and wait in `folder` during the search. Once the silence is put back,
    they differ by a fixed delay at most. There are no cuts if the phrases cannot be matched.
    """
    assert original.rate
    rate, least = original.rate, _LEAST_CUT_SECONDS * original.rate
    length, edited_length = _length(original), _length(edited)
    if length - edited_length < least:
        return []
    matcher = _Matcher(original, edited, folder)
    if not (matches := matcher.matches()):
        return []
    joints = []  # Each is a frame of the edited version, and how many frames were cut there.
    if matches[0].shift >= least:
        joints.append((0, matches[0].shift))
    for before, after in pairwise(matches):
        if after.shift > before.shift:
            joints.append((matcher.joint(before, after), after.shift - before.shift))
    if (tail := length - edited_length - matches[-1].shift) >= least:
        joints.append((edited_length, tail))
    cuts, gone, previous = [], 0, 0
    for frame, frames in joints:
        previous = max(previous, frame)  # Two joints within one phrase may cross.
        cuts.append(((previous + gone) / rate, (previous + gone + frames) / rate))
        gone += frames
    return cuts

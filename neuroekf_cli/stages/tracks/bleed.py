"""Takes the other talkers out of each microphone, one window after another.

Their sound is first subtracted, in the bands and frames where that leaves less. What remains is
masked while the owner speaks too, and muted while the owner is silent. Wherever no other talker is
heard, the track stays as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.dsp.runs import closed, holding
from neuroekf_cli.dsp.stft import Stft, hop_size, scene_power
from neuroekf_cli.stages.tracks import activity
from neuroekf_cli.stages.tracks.activity import TINY, Coupling, smoothed, widened
from neuroekf_cli.stages.tracks.path import BLOCK_HOPS, BleedPath
from neuroekf_cli.stages.tracks.room_tone import RoomTone
from neuroekf_cli.stages.tracks.seating import Seating

CHUNK, CONTEXT = 512, 80  # Frames of 16 ms.
_PATH_RATE = 16000  # Higher up, the least movement changes a path, so only the mask acts.
_USUAL_DB = -14.0  # The bleed, until it has been heard.
_LEADS = 2.0  # Times the power of any other microphone, with the gains taken out.
_FEWEST_LEADING = 4
_MOST_EARLY = 7  # Frames. A device's delay can make bleed come first, but an echo never does.
_ROOMS_DELAY = 2  # Frames. A later copy, such as a line's echo, outlasts a room's decay.
_PAUSE, _TAIL = 64, 16  # Frames: the others stay muted through a talker's pause, and after it.
_MOST_TRUST = 0.15  # Of the bleed's power is still expected after subtracting, since talkers move.
_CAUTION = 2.0  # The mask halves a cell that has so many times the bleed's power.


class Microphone(NamedTuple):
    columns: slice
    lead: int  # The column that stands for it.
    cleaned: bool  # A music track bleeds into others, and is left as it is.


class _Heard(NamedTuple):
    """One track in one window."""

    power: np.ndarray
    ringing: np.ndarray
    noise: np.ndarray


def _ramps(marks: np.ndarray) -> np.ndarray:
    return smoothed(smoothed(marks.astype(float)))


def _latest(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """The frames in which `these` are true, or were so more recently than `those`."""
    frames = np.arange(1, len(these) + 1)
    return these | (np.maximum.accumulate(frames * these) > np.maximum.accumulate(frames * those))


class Separator:
    def __init__(
        self,
        rate: int,
        microphones: Sequence[Microphone],
        seating: Seating,
        apart: float,
        room_tone: bool,
    ) -> None:
        """The tracks are in step to `apart` seconds. With `room_tone`, their noise stays whole."""
        self._tones = [RoomTone(rate, i) for i in range(len(microphones))] if room_tone else []
        self._rate, self._microphones, self.hop = rate, microphones, hop_size(rate)
        factors = range(1, max(1, rate // _PATH_RATE) + 1)
        self._thinning = max(factor for factor in factors if self.hop % factor == 0)
        self._edges = activity.band_edges(self.hop + 1)
        self._widths = np.diff(self._edges, append=self.hop + 1)
        frames = 1 + round(apart * rate / self.hop)
        self._ahead, self._late = min(frames, _MOST_EARLY), max(0, frames - _ROOMS_DELAY)
        self._fair = 10 ** (-seating.gains_db / 10)
        self._others = [np.flatnonzero(row).tolist() for row in seating.hears]
        self._hearers = [np.flatnonzero(column).tolist() for column in seating.hears.T]
        pairs = [(i, j) for i, others in enumerate(self._others) for j in others]
        usual = 10 ** (_USUAL_DB / 10) * self._fair / self._fair[:, None]
        self._raw = {pair: Coupling(len(self._edges), usual[pair]) for pair in pairs}
        self._left = {pair: Coupling(len(self._edges), usual[pair]) for pair in pairs}
        self._paths: dict[tuple[int, int], BleedPath] = {}  # By the column, and the source's track.

    def _spectra(self, samples: np.ndarray) -> np.ndarray:
        return Stft(self._rate, samples.shape[1], np.float32).analyse(samples, last=True)

    def _power(self, spectra: np.ndarray) -> np.ndarray:
        return np.add.reduceat(scene_power(spectra), self._edges, 1) * (spectra.shape[1] / 2)

    def _hear(self, samples: np.ndarray) -> _Heard:
        power = smoothed(self._power(self._spectra(samples)))
        return _Heard(
            power, activity.ringing(power, self._ahead, self._late), activity.noise_floor(power)
        )

    def _comparable(self, power: np.ndarray) -> np.ndarray:
        """For learning a coupling. Against a source whose peaks are held, it would read low."""
        return activity.ringing(power, self._ahead, self._late) if self._late else power

    def _leading(self, heard: Sequence[_Heard]) -> list[np.ndarray]:
        """The frames in which each track is well above its noise, and above the others."""
        now = np.array([track.power[:, 1:].sum(1) for track in heard])
        held = self._fair[:, None] * activity.ringing(now.T, self._ahead, self._late).T
        return [
            (now[i] > 4 * heard[i].noise[1:].sum())
            & (self._fair[i] * now[i] > _LEADS * held[others].max(0, initial=0))
            for i, others in enumerate(self._others)
        ]

    def _alone(self, marks: Sequence[np.ndarray]) -> list[np.ndarray]:
        near = [widened(own, self._late, self._late) for own in marks]
        return [
            marks[j] & ~np.any([near[i] for i in others], 0)
            for j, others in enumerate(self._others)
        ]

    def _speaking(
        self, heard: Sequence[_Heard], leading: Sequence[np.ndarray], span: slice
    ) -> list[np.ndarray]:
        """A first opinion, before anything is subtracted."""
        peaks = [self._comparable(track.power) for track in heard]
        near = [widened(holding(marks, marks, 3), 4, 8) for marks in leading]
        for j, alone in enumerate(self._alone(near)):
            at = span.start + np.flatnonzero(alone[span.start :])
            for i in self._hearers[j]:
                self._raw[i, j].learn(
                    peaks[i][at], heard[i].noise, heard[j].ringing[at], heard[j].noise
                )
        found = []
        for i, others in enumerate(self._others):
            expected = np.tile(heard[i].noise, (len(heard[i].power), 1))
            for j in others:
                expected += self._raw[i, j].ratio * heard[j].ringing
            found.append(activity.speaking(heard[i].power, expected))
        return found

    def _thinned(self, window: np.ndarray) -> np.ndarray:
        padded = np.pad(window.astype(np.float32), ((0, -len(window) % self._thinning), (0, 0)))
        return resample(padded, self._thinning, 1)

    def _bleed(
        self, low: np.ndarray, i: int, sources: dict[int, np.ndarray], alone: Sequence[np.ndarray]
    ) -> np.ndarray:
        """What the paths predict in track i. `low` and `sources` are at the thinned rate."""
        columns, hop = self._microphones[i].columns, self.hop // self._thinning
        bleed, blocks = np.zeros_like(low[:, columns]), len(low) // (BLOCK_HOPS * hop)
        for j in sorted(sources.keys() & self._others[i]):
            whole = alone[j][: blocks * BLOCK_HOPS].reshape(blocks, BLOCK_HOPS).min(1)
            for column in range(columns.start, columns.stop):
                if (column, j) not in self._paths:
                    self._paths[column, j] = BleedPath(hop, self._ahead * hop, self._late * hop)
                path = self._paths[column, j]
                path.learn(low[:, column], low[:, self._microphones[j].lead], whole)
                bleed[:, column - columns.start] += path.bleed(sources[j])
        return resample(bleed, 1, self._thinning)

    def _subtracted(self, before: np.ndarray, bleed: np.ndarray) -> np.ndarray:
        after = before - self._spectra(bleed)
        pays = smoothed(self._power(after)) < smoothed(self._power(before))
        return np.where(np.repeat(pays, self._widths, 1)[:, None], after, before)

    def _gains(
        self,
        i: int,
        power: np.ndarray,
        heard: Sequence[_Heard],
        talking: Sequence[np.ndarray],
        alone: Sequence[np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mask (frames, bands) for track i with this `power` left after subtracting, and the
        frames in which it is muted.
        """
        bleed, feared = np.zeros((2, *power.shape))
        idle = np.zeros(len(power), bool)
        peaks = self._comparable(power)
        for j in self._others[i]:
            at, left, source = alone[j], self._left[i, j], heard[j]
            left.learn(peaks[at], heard[i].noise, source.ringing[at], source.noise)
            sounding = widened(talking[j], 0, self._late)
            bleed += left.ratio * source.ringing * sounding[:, None]
            feared += np.maximum(left.ratio, _MOST_TRUST * self._raw[i, j].ratio) * source.ringing
            idle |= sounding
        own = talking[i] | activity.speaking(power, heard[i].noise + feared)
        # An owner's own pause is not muted, or two who take turns quickly would both be.
        others_turn = widened(closed(idle | talking[i], _PAUSE), 0, _TAIL)
        muted = others_turn & _latest(idle, talking[i]) & ~own
        return 1 / (1 + (_CAUTION * bleed / (power + TINY)) ** 2), muted

    def _taken_out(
        self,
        i: int,
        samples: np.ndarray,
        bleed: np.ndarray,
        heard: Sequence[_Heard],
        talking: Sequence[np.ndarray],
        alone: Sequence[np.ndarray],
    ) -> np.ndarray:
        """What subtracting the predicted `bleed`, masking and muting take from track i."""
        transform = Stft(self._rate, samples.shape[1], np.float32)
        before = transform.analyse(samples, last=True)
        after = self._subtracted(before, bleed)
        mask, muted = self._gains(i, smoothed(self._power(after)), heard, talking, alone)
        mask, shut = np.repeat(mask.astype("f"), self._widths, 1), _ramps(muted)
        taken = transform.synthesise(before - after * mask[:, None])
        del after  # The run's memory peaks below.
        # Muted sample by sample, to exact zeros: the scene analysis hears a voice in any trace.
        share = np.interp(np.arange(len(samples)) / self.hop, np.arange(len(shut)), shut)[:, None]
        taken *= 1 - share
        taken += share * samples
        del share
        if self._tones:
            mask *= (1 - shut).astype("f")[:, None]
            taken -= self._tones[i](before, mask, len(samples))
        return taken

    def __call__(self, window: np.ndarray, span: slice) -> tuple[np.ndarray, list[np.ndarray]]:
        """The bleed in `window`, and the frames in which each owner has the floor.

        What lies before `span` has been learned from already.
        """
        frames = slice(span.start // self.hop, None)
        heard = [self._hear(window[:, microphone.columns]) for microphone in self._microphones]
        leading = self._leading(heard)
        speaking = self._speaking(heard, leading, frames)
        talking = [
            holding(*marks, _FEWEST_LEADING) for marks in zip(speaking, leading, strict=True)
        ]
        alone = self._alone(talking)
        for marks in alone:
            marks[: frames.start] = False
        low, hop = self._thinned(window), self.hop // self._thinning
        sources = {
            j: low[:, microphone.lead]
            * np.repeat(np.float32(_ramps(widened(talking[j], 0, _TAIL))), hop)[: len(low)]
            for j, microphone in enumerate(self._microphones)
            if talking[j].any() and self._hearers[j]
        }
        change = np.zeros_like(window)
        for i, microphone in enumerate(self._microphones):
            if microphone.cleaned and sources.keys() & self._others[i]:
                bleed = self._bleed(low, i, sources, alone)[: len(window)]
                change[:, microphone.columns] = self._taken_out(
                    i, window[:, microphone.columns], bleed, heard, talking, alone
                )
        return change, talking

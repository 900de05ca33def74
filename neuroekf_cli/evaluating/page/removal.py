"""What another tool removed, though it may also have changed the level and the tone.

With N the noisy spectrum and E the enhanced one, that is N − a(t) H(f) E. Both a and H are fitted
by least squares to the bins that the guide gives to the voice, so the voice that was kept cancels.
Programme music gets an a and an H of its own, since a tool may treat it apart from the voice.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.dsp.runs import closed
from neuroekf_cli.dsp.smoothing import moving_sum
from neuroekf_cli.dsp.stft import Stft, hop_size
from neuroekf_cli.networks.mask_estimator import Masks
from neuroekf_cli.scene.voice_level import shipped_estimator
from neuroekf_cli.scoring.alignment import Replayable, side_by_side
from neuroekf_cli.scoring.timeline import Span, Timeline

_VOICE_GAIN = 0.9  # A bin that the guide keeps so well is the voice's.
# Of the enhanced voice's usual power: a voice, or music alone, that is so loud was surely kept.
_KEPT_VOICE, _KEPT_MUSIC = 10 ** (-12 / 10), 10 ** (-30 / 10)
_LOST = 10 ** (6 / 20)  # Elsewhere, a sound that falls by more than this is lost, not turned down.
_MOST_TONE = 10 ** (12 / 20)  # A band that falls by more was removed.
_LEAK, _LOCAL_LEAK = 10 ** (-20 / 10), 10 ** (-10 / 10)  # Of the kept sound, left in the result.
_LOCAL_FRAMES, _SECOND_FRAMES = 300, 62
_OVER_HISS = 10  # A bin with so many times the power of the hiss is the music's.
_JOINT_FRAMES = 3  # Beside a cut, these hold a crossfade and some of what was cut.
_TINY = 1e-300


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(frames, bins), summed over the channels."""
    return (first * second.conj()).sum(1)


def _power(spectra: np.ndarray) -> np.ndarray:
    return (spectra.real**2 + spectra.imag**2).sum(1)


def _neighbours(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each frame: the marked frame before it, the one after it, and the nearer of these."""
    places, frames = np.flatnonzero(marked), np.arange(len(marked))
    before = places[np.maximum(np.searchsorted(places, frames, "right") - 1, 0)]
    after = places[np.minimum(np.searchsorted(places, frames), len(places) - 1)]
    return before, after, np.where(abs(frames - before) <= abs(after - frames), before, after)


class _Frames(NamedTuple):
    span: slice
    noisy: np.ndarray  # (frames, channels, bins)
    enhanced: np.ndarray
    voice: np.ndarray  # (frames, bins): true in the voice's bins.


_Bins = Callable[[_Frames], np.ndarray]  # Marks those of one sound, as (frames, bins).


class _Powers(NamedTuple):
    """Of one sound in each frame, summed with the frame on either side."""

    before: np.ndarray
    after: np.ndarray
    shared: np.ndarray
    heard: np.ndarray  # The frames that hold it in both versions.

    @property
    def fall(self) -> np.ndarray:
        return np.sqrt(self.before) / np.sqrt(self.after + _TINY)


class _Fit(NamedTuple):
    gain: np.ndarray  # a(t)
    tone: np.ndarray  # H(f)
    kept: np.ndarray  # The frames in which the tool kept the sound.
    sure: np.ndarray  # Those in which it is loud.
    usual: float  # The enhanced voice's usual power.

    @classmethod
    def of(cls, powers: _Powers, tone: np.ndarray, sure: np.ndarray, usual: float) -> _Fit:
        """A leveller leaves a sound at about the usual level, and a loss leaves it far under."""
        fall = powers.fall
        earlier, later, nearest = _neighbours(sure)
        kept = powers.heard & (fall <= _LOST * np.maximum(fall[earlier], fall[later]))
        gain = powers.shared / (powers.after + _TINY)
        return cls(np.where(kept, gain, gain[nearest]), tone, kept, sure, usual)

    def removed(self, frames: _Frames) -> np.ndarray:
        span, noisy, enhanced = frames.span, frames.noisy, frames.enhanced * self.tone
        # Up to this gain, what is left of a frame is never louder than the frame.
        most = _products(noisy, enhanced).real.sum(1) / (_power(enhanced).sum(1) + _TINY)
        most = np.where(self.kept[span], 2 * most, most)
        gain = np.clip(self.gain[span], np.minimum(most, 0), np.maximum(most, 0))
        return noisy - gain[:, None, None] * enhanced

    def gains_db(self, frames: np.ndarray) -> tuple[float, float]:
        """The tool's usual least and most in these frames."""
        least, most = np.percentile(-20 * np.log10(abs(self.gain[frames]) + _TINY), [10, 90])
        return float(least), float(most)


class Finding(NamedTuple):
    doubt: str | None  # Why what was removed cannot be told, if it cannot.
    gains_db: dict[str, tuple[float, float]]  # The tool's least and most on each sound it kept.


class Removal:
    """Of two aligned versions in one format. `scene` is the noisy one's.

    The enhanced one has silence in the place of its `cuts`.
    """

    def __init__(
        self, noisy: Replayable, enhanced: Replayable, scene: Timeline, cuts: Sequence[Span] = ()
    ) -> None:
        assert noisy.rate
        self._noisy, self._enhanced, self._rate = noisy, enhanced, noisy.rate
        self._voice, self._noise = self._listen()
        self._flat = np.ones(len(self._noise), complex)
        times = np.arange(len(self._voice)) * hop_size(self._rate) / self._rate
        steps = scene.at(times)
        self._voice[~steps["speech"]] = 0
        for cut in cuts:
            start, end = np.searchsorted(times, cut)
            self._voice[max(0, start - _JOINT_FRAMES) : end + _JOINT_FRAMES] = 0
        self._music = scene.kept(times) > 0  # With its fades.
        self._music_alone = steps["music"] & ~closed(steps["speech"], _SECOND_FRAMES)

    def _pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return side_by_side(self._noisy.blocks(), self._enhanced.blocks(), self._noisy.channels)

    def _listen(self) -> tuple[np.ndarray, np.ndarray]:
        """The voice's bins, packed as bits, and the mean power of the noise in each bin."""
        estimator = shipped_estimator(self._rate, self._noisy.channels)
        packed = []
        noise, weight = np.zeros((2, estimator.stft.hop + 1))

        def hear(ready: list[Masks]) -> None:
            for spectra, voice, dry in ready:
                packed.append(np.packbits(dry > _VOICE_GAIN, 1))
                noise[:] += (_power(spectra) * (voice < 0.3)).sum(0)
                weight[:] += (voice < 0.3).sum(0)

        for block, _ in self._pairs():
            hear(estimator.push(block))
        hear(estimator.flush())
        return np.concatenate(packed), noise / np.maximum(weight, 1)

    def _frames(self, stft: Stft | None = None) -> Iterator[_Frames]:
        first, second = (Stft(self._rate, self._noisy.channels) for _ in range(2))
        first, done = stft or first, 0

        def frames(before: np.ndarray, after: np.ndarray, last: bool = False) -> _Frames:
            nonlocal done
            noisy, enhanced = first.analyse(before, last), second.analyse(after, last)
            span, done = slice(done, done + len(noisy)), done + len(noisy)
            voice = np.unpackbits(self._voice[span], 1, len(self._noise))
            return _Frames(span, noisy, enhanced, voice)

        yield from (frames(*pair) for pair in self._pairs())
        nothing = np.empty((0, self._noisy.channels))
        yield frames(nothing, nothing, last=True)

    def _powers(self, bins: _Bins, tone: np.ndarray) -> _Powers:
        sums = np.zeros((3, len(self._voice)))
        for frames in self._frames():
            noisy, enhanced, weight = frames.noisy, frames.enhanced * tone, bins(frames)
            products = (_power(noisy), _power(enhanced), _products(noisy, enhanced).real)
            sums[:, frames.span] = [(weight * each).sum(1) for each in products]
        before, after, shared = (moving_sum(row, 3) for row in sums)
        return _Powers(before, after, shared, (sums[0] > 0) & (after > 0))

    def _tone(self, bins: _Bins, fit: _Fit, noise: np.ndarray) -> np.ndarray:
        shared, power = np.zeros(len(noise), complex), np.zeros(len(noise))
        for frames in self._frames():
            weight = bins(frames) * fit.kept[frames.span, None]
            enhanced = frames.enhanced * fit.gain[frames.span, None, None]
            shared += (weight * _products(frames.noisy, enhanced)).sum(0)
            power += (weight * _power(enhanced)).sum(0)
        doubt = 30 * noise + _TINY  # A bin with little of the sound stays near 1.
        tone = (shared + doubt) / (power + doubt)
        return np.where(abs(tone) < _MOST_TONE, tone, 1)

    def _fit_voice(self, tone: np.ndarray) -> _Fit | None:
        powers = self._powers(lambda frames: frames.voice, tone)
        after, heard = powers.after, powers.heard
        if not heard.any():
            return None
        usual = float(np.percentile(after[heard & (after > after[heard].max() * 1e-6)], 75))
        return _Fit.of(powers, tone, heard & (after >= _KEPT_VOICE * usual), usual)

    def _hiss(self) -> np.ndarray:
        """The steady power under the music: in each bin, that of its quietest half second."""
        powers = (_power(each.noisy[self._music_alone[each.span]]) for each in self._frames())
        hiss = np.full(len(self._noise), np.inf)
        for stretch in rechunk(powers, _SECOND_FRAMES // 2):
            if len(stretch) == _SECOND_FRAMES // 2 or np.isinf(hiss).all():
                hiss = np.minimum(hiss, stretch.mean(0))
        return 2 * hiss  # The least of many means is about half of the true one.

    def _fit_music(self, voice: _Fit) -> _Fit | None:
        """None unless some was kept: it is still audible, and a gain and a tone explain it."""
        if not self._music_alone.any():
            return None
        hiss = self._hiss()

        def playing(frames: _Frames) -> np.ndarray:
            return self._music[frames.span, None]

        def over_hiss(frames: _Frames) -> np.ndarray:
            return self._music_alone[frames.span, None] & (_power(frames.noisy) > _OVER_HISS * hiss)

        powers = self._powers(playing, self._flat)
        loud = self._music_alone & powers.heard & (powers.after >= _KEPT_MUSIC * voice.usual)
        if not loud.any():
            return None
        # By the powers alone, since a filter's phase would pass for a change of level.
        level = np.copysign(np.where(powers.heard, powers.fall, 0), powers.shared)
        rough = _Fit.of(powers, self._flat, loud, voice.usual)._replace(gain=level)
        tone = self._tone(over_hiss, rough, hiss)
        powers = self._powers(playing, tone)
        left = powers.before - powers.shared**2 / (powers.after + _TINY) - 3 * hiss.sum()
        left, before = (
            moving_sum(row * powers.heard, _SECOND_FRAMES) for row in (left, powers.before)
        )
        cancels = left < _LOCAL_LEAK * before
        if not (loud & cancels).any():
            return None
        sure = (loud & cancels) | (voice.sure & powers.heard)  # A bed goes with its voice.
        fit = _Fit.of(powers, tone, sure, voice.usual)
        return fit._replace(kept=fit.kept & cancels, sure=loud & cancels)

    def subtract(self, take: Callable[[np.ndarray], object]) -> Finding:
        """Hands what was removed to `take`, in blocks. They mean nothing if there is a doubt."""
        voice = None
        if rough := self._fit_voice(self._flat):
            voice = self._fit_voice(self._tone(lambda frames: frames.voice, rough, self._noise))
        if not rough or not voice:
            return Finding("no speech was found in both versions to compare their levels by", {})
        music = self._fit_music(voice)
        stft = Stft(self._rate, self._noisy.channels)
        sums = np.zeros((2, len(self._voice)))
        for frames in self._frames(stft):
            span, removed = frames.span, voice.removed(frames)
            if music:
                as_music = music.removed(frames)
                better = music.kept[span] & (_power(as_music).sum(1) < _power(removed).sum(1))
                removed[better] = as_music[better]
            take(stft.synthesise(removed))
            powers = (_power(frames.noisy), _power(removed) - 2 * self._noise)
            sums[:, span] = [(frames.voice * each).sum(1) * voice.kept[span] for each in powers]
        spoken, left = (moving_sum(row, _LOCAL_FRAMES) for row in sums)
        leaks = left > _LOCAL_LEAK * np.maximum(spoken, spoken.mean())
        if sums[1].sum() > _LEAK * sums[0].sum() or leaks.any():
            doubt = (
                "the voice does not cancel between the two versions. One may have been "
                "rearranged, resynthesised or coded at a low bit rate"
            )
            return Finding(doubt, {})
        gains_db = {"voice": rough.gains_db(rough.sure)}
        if music:
            gains_db["music"] = music.gains_db(music.sure)
        return Finding(None, gains_db)

"""What another tool removed, though it may also have changed the level and the tone.

With N the noisy spectrum and E the enhanced one, that is N − a(t) H(f) E. Both a and H are fitted
by least squares to the bins that the guide gives to the voice, so the voice that was kept cancels.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.stft import Stft
from neuroekf_cli.networks.listener import Heard
from neuroekf_cli.scene.voice_level import guide_listener
from neuroekf_cli.scoring.alignment import Recording, side_by_side
from neuroekf_cli.scoring.timeline import Timeline

_VOICE_GAIN = 0.9  # A bin that the guide keeps so well is the voice's.
_SURELY_KEPT = 10 ** (-12 / 10)  # Of the enhanced voice's usual power.
_LOST = 10 ** (6 / 20)  # Elsewhere, a voice that falls by more than this is lost, not turned down.
_MOST_TONE = 10 ** (12 / 20)  # A band that falls by more was removed.
_LEAK, _LOCAL_LEAK = 10 ** (-20 / 10), 10 ** (-10 / 10)  # Of the kept voice, left in the result.
_LOCAL_FRAMES = 300  # 5 s.
_TINY = 1e-300


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(frames, bins), summed over the channels."""
    return (first * second.conj()).sum(1)


def _power(spectra: np.ndarray) -> np.ndarray:
    return (spectra.real**2 + spectra.imag**2).sum(1)


def _around(values: np.ndarray, size: int) -> np.ndarray:
    return np.convolve(values, np.ones(size))[size // 2 :][: len(values)]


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


class _Fit(NamedTuple):
    gain: np.ndarray  # a(t)
    kept: np.ndarray  # The frames that hold a voice which the tool kept.
    sure: np.ndarray  # Those in which it is loud.


class Finding(NamedTuple):
    doubt: str | None  # Why what was removed cannot be told, if it cannot.
    gains_db: tuple[float, float] = (0.0, 0.0)  # The tool's usual least and most, on the voice.


class Removal:
    """Of two aligned versions in one format. `scene` is the noisy one's."""

    def __init__(self, noisy: Recording, enhanced: Recording, scene: Timeline) -> None:
        assert noisy.rate
        self._noisy, self._enhanced, self._rate = noisy, enhanced, noisy.rate
        self._voice, self._noise = self._listen(scene)
        self._tone = np.ones(len(self._noise), complex)

    def _pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return side_by_side(self._noisy.blocks(), self._enhanced.blocks(), self._noisy.channels)

    def _listen(self, scene: Timeline) -> tuple[np.ndarray, np.ndarray]:
        """The voice's bins, packed as bits, and the mean power of the noise in each bin."""
        listener = guide_listener(self._rate, self._noisy.channels)
        hop, packed = listener.stft.hop, []
        noise, weight = np.zeros((2, hop + 1))

        def hear(ready: list[Heard]) -> None:
            for spectra, voice, dry in ready:
                packed.append(np.packbits(dry > _VOICE_GAIN, 1))
                noise[:] += (_power(spectra) * (voice < 0.3)).sum(0)
                weight[:] += (voice < 0.3).sum(0)

        for block, _ in self._pairs():
            hear(listener.push(block))
        hear(listener.flush())
        bits = np.concatenate(packed)
        bits[~scene.at(np.arange(len(bits)) * hop / self._rate)["speech"]] = 0
        return bits, noise / np.maximum(weight, 1)

    def _frames(self, stft: Stft | None = None) -> Iterator[_Frames]:
        """The enhanced spectra come with the change of tone undone, once that is known."""
        first, second = (Stft(self._rate, self._noisy.channels) for _ in range(2))
        first, done = stft or first, 0

        def frames(before: np.ndarray, after: np.ndarray, last: bool = False) -> _Frames:
            nonlocal done
            noisy, enhanced = first.analyse(before, last), second.analyse(after, last)
            span, done = slice(done, done + len(noisy)), done + len(noisy)
            voice = np.unpackbits(self._voice[span], 1, len(self._tone))
            return _Frames(span, noisy, enhanced * self._tone, voice)

        yield from (frames(*pair) for pair in self._pairs())
        nothing = np.empty((0, self._noisy.channels))
        yield frames(nothing, nothing, last=True)

    def _fit_gain(self) -> _Fit | None:
        """A leveller leaves the voice at about its usual level, and a loss leaves it far under."""
        sums = np.zeros((3, len(self._voice)))
        for span, noisy, enhanced, voice in self._frames():
            products = (_power(noisy), _power(enhanced), _products(noisy, enhanced).real)
            sums[:, span] = [(voice * each).sum(1) for each in products]
        before, after, shared = (_around(row, 3) for row in sums)
        spoken = sums[0] > 0
        if not (heard := spoken & (after > 0)).any():
            return None
        usual = np.percentile(after[heard & (after > after.max() * 1e-6)], 75)
        sure, fall = heard & (after >= _SURELY_KEPT * usual), np.sqrt(before / (after + _TINY))
        earlier, later, nearest = _neighbours(sure)
        kept = heard & (fall <= _LOST * np.maximum(fall[earlier], fall[later]))
        gain = shared / (after + _TINY)
        return _Fit(np.where(kept, gain, gain[nearest]), kept, sure)

    def _fit_tone(self, fit: _Fit) -> None:
        shared, power = np.zeros(len(self._tone), complex), np.zeros(len(self._tone))
        for span, noisy, enhanced, voice in self._frames():
            weight = voice * fit.kept[span, None]
            enhanced = enhanced * fit.gain[span, None, None]
            shared += (weight * _products(noisy, enhanced)).sum(0)
            power += (weight * _power(enhanced)).sum(0)
        doubt = 30 * self._noise + _TINY  # A bin with little of the voice stays near 1.
        tone = (shared + doubt) / (power + doubt)
        self._tone = np.where(abs(tone) < _MOST_TONE, tone, 1)

    def subtract(self, take: Callable[[np.ndarray], object]) -> Finding:
        """Hands what was removed to `take`, in blocks. They mean nothing if there is a doubt."""
        if rough := self._fit_gain():
            self._fit_tone(rough)
        if not rough or not (fit := self._fit_gain()):
            return Finding("no speech was found in both versions to compare their levels by")
        stft = Stft(self._rate, self._noisy.channels)
        sums = np.zeros((2, len(self._voice)))
        for span, noisy, enhanced, voice in self._frames(stft):
            # Up to this gain, what is left of a frame is never louder than the frame.
            most = _products(noisy, enhanced).real.sum(1) / (_power(enhanced).sum(1) + _TINY)
            most = np.where(fit.kept[span], 2 * most, most)
            gain = np.clip(fit.gain[span], np.minimum(most, 0), np.maximum(most, 0))
            removed = noisy - gain[:, None, None] * enhanced
            take(stft.synthesise(removed))
            powers = (_power(noisy), _power(removed) - 2 * self._noise)
            sums[:, span] = [(voice * each).sum(1) * fit.kept[span] for each in powers]
        spoken, left = (_around(row, _LOCAL_FRAMES) for row in sums)
        leaks = left > _LOCAL_LEAK * np.maximum(spoken, spoken.mean())
        if sums[1].sum() > _LEAK * sums[0].sum() or leaks.any():
            return Finding(
                "the voice does not cancel between the two versions. One may have been cut, "
                "resynthesised or coded at a low bit rate"
            )
        least, most = np.percentile(-20 * np.log10(abs(rough.gain[rough.sure]) + _TINY), [10, 90])
        return Finding(None, (float(least), float(most)))

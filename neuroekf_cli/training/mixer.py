"""Endless examples of noisy speech, mixed on the fly.

The clean side decides what the guide keeps: every sound of every distinct voice, however quiet
or distant, with its room. Dense babble and the singing in a pub count as noise, and no noise is too
faint to go.
Only an example that tells the main voice's level has distant talkers on the noisy side.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft

from neuroekf_cli.training import channels, spectra, synthetic
from neuroekf_cli.training.corpus import RATE, Clips, Corpus
from neuroekf_cli.training.spectra import HZ, OCTAVES, SIZE, curve, level, ripple, spectrum_of

_SNR_RANGES = ((-4, 8), (3, 21), (18, 32), (28, 55), (55, 80))
_SNR_SHARES = (0.18, 0.57, 0.11, 0.11, 0.03)
_OTHER_SOUNDS = 0.14  # The share of talkers who laugh, sing, whisper or shout.
_HELD_NOTES = 0.015
_STAMMERED, _OVER_RADIO = 0.04, 0.04
_CHOPPED = 0.03  # Real laughs are scarce, and without these a short burst is taken for a clap.
_BRIEF = 0.07  # A file of one word or one laugh gives no context, and starts in mid-sound.
_BRIEF_SECONDS, _OTHER_IF_BRIEF = (0.45, 1.5), 0.6
_GIVEN_TREBLE = 0.65
_BRIGHT_NOISES = 0.2  # Close by, a tap or cutlery has more treble than most recordings of noise.
_ABOVE_4_KHZ = np.clip((OCTAVES - 7) / 1.6, 0, 1)
_LATE_STARTS = 0.4  # A real stream opens with noise alone, and a live guide must expect that.
_NEAR_DB, _DISTANT_DB = (-9, 3), (-30, -11)  # Against the main voice.
# Each kind of noise, and its share among all noises and among steady ones.
_KINDS = {
    "recorded": (0.63, 0.15),
    "babble": (0.12, 0.25),
    "revellers": (0.035, 0),
    "white": (0.05, 0.30),
    "swell": (0.035, 0.13),
    "wind": (0.03, 0.10),
    "hum": (0.025, 0.07),
    "clicks": (0.03, 0),
    "chirps": (0.015, 0),
    "thumps": (0.01, 0),
    "chimes": (0.01, 0),
    "horns": (0.01, 0),
}


class Example(NamedTuple):
    """Samples at 48 kHz, with the speech at about unit rms. They wrap around."""

    noisy: np.ndarray
    voice: np.ndarray
    dry: np.ndarray
    narrow: bool  # To be treated as a file at 16 kHz.
    main: float | None = None  # The main voice's power, if only the near talkers are wanted.
    wordless: np.ndarray | float = 0  # The part of the voice that laughs, sings or shouts.


class Mixer:
    def __init__(self, corpus: Corpus, live: bool = False, isolated: float = 0) -> None:
        """`isolated` is the share of examples in which only the near talkers are wanted."""
        self._live, self._isolated = live, isolated
        self._speech, self._voices = Clips(corpus.speech, treble_weight=2), Clips(corpus.voices)
        self._noise, self._rooms = Clips(corpus.noise), Clips(corpus.rooms)
        self._rng = np.random.default_rng(0)
        self._treble = False  # Whether this example's voices have any.
        self._brief = False

    def _chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def _utterance(self) -> tuple[np.ndarray, bool]:
        """The samples, and whether they are wordless."""
        rng, kind = self._rng, self._rng.random()
        if kind < _HELD_NOTES:
            return synthetic.held_note(rng, SIZE), True
        chopped = kind > 1 - _CHOPPED
        share = _OTHER_IF_BRIEF if self._brief else _OTHER_SOUNDS
        other = self._voices and (kind < _HELD_NOTES + share or kind > 1 - _CHOPPED / 2)
        clip = (self._voices if other else self._speech).draw(rng)
        self._treble |= clip.rate > 16000
        if chopped:
            samples = spectra.samples_for(clip, rng, rng.uniform(1, 1.4))
            return samples * synthetic.pulses(rng, samples.size), True
        if other:  # They are few, so each must stand for many: higher, lower, faster and slower.
            samples = spectra.samples_for(clip, rng, 2 ** rng.uniform(-0.4, 0.6))
            return spectra.warped(samples, rng) if self._chance(0.5) else samples, True
        samples = spectra.samples_for(clip, rng, rng.uniform(0.8, 1.15) if self._chance(0.6) else 1)
        rate = samples.size * RATE // SIZE
        if self._chance(_STAMMERED):
            samples = channels.stammered(rng, samples, rate)
        elif self._chance(_OVER_RADIO) and rate >= 8000:
            samples = channels.over_radio(rng, samples, rate)
        return samples, False

    def _talker(self, reverberant: bool, turn: tuple[float, float] = (-1, 2)) -> np.ndarray:
        """The spectra of the voice, the dry voice and the wordless one, in that part of a clip."""
        rng, (samples, wordless) = self._rng, self._utterance()
        if turn != (-1, 2):
            time = np.linspace(0, 1, samples.size, dtype=np.float32)
            samples *= np.clip(80 * np.minimum(time - turn[0], turn[1] - time), 0, 1)
        if self._chance(0.25):
            samples *= np.exp(0.45 * synthetic.wander(rng, samples.size, 1.5 * SIZE / samples.size))
        bass = rng.uniform(-6, 12) * np.clip((3.4 - OCTAVES) / 1.6, 0, 1)
        bass -= 20 * np.clip(1.5 - OCTAVES, 0, 1)  # Below any voice's pitch.
        tilt = rng.normal(-0.2, 1.2) * np.maximum(OCTAVES - 4, 0)
        plain = spectrum_of(samples)
        if self._chance(_GIVEN_TREBLE):
            wider = spectra.with_treble(plain, rng)
            self._treble, plain = self._treble or wider is not plain, wider
        shaped = plain * curve(ripple(rng, 2.5) + bass + tilt)
        if self._chance(0.08):  # A voice that has been through a codec can sit in full-band hiss.
            shaped *= spectra.low_pass(rng.uniform(7000, 20000))
        voice = dry = shaped
        if reverberant:
            voice, dry = (shaped * response for response in spectra.room(rng, self._rooms))
        return np.stack([voice, dry, voice * wordless]) * (level(plain) / level(voice))

    def _talkers(self, reverberant: bool, faintest_db: float = -24) -> np.ndarray:
        rng = self._rng
        if self._live and self._chance(_LATE_STARTS):
            return self._talker(reverberant, (rng.uniform(0.05, 0.45), 2.0))
        if self._chance(0.5):
            return self._talker(reverberant)
        change, overlap = rng.uniform(0.15, 0.65), rng.uniform(-0.08, 0.04)
        turns = [(change, 2.0), (-1.0, change + overlap)]
        turns = turns if self._chance(0.5) else [(1 - end, 1 - start) for start, end in turns]
        first = self._talker(reverberant, turns[0])
        if self._chance(0.5):
            return first
        second = self._talker(reverberant or self._chance(0.3), turns[1])
        return first + second * 10 ** (rng.uniform(faintest_db, 0) / 20)

    def _distant(self) -> np.ndarray:
        """People at the next table, or an announcement, beside a main voice at unit level."""
        rng, count = self._rng, self._rng.choice([1, 1, 2, 3])
        sound = np.zeros(HZ.size, np.complex64)
        for _ in range(count):
            start = rng.uniform(-0.3, 0.7)
            turn = (start, start + rng.uniform(0.3, 1)) if self._chance(0.5) else (-1, 2)
            sound += self._talker(self._chance(0.8), turn)[0] / count**0.5
        if self._chance(0.15):  # A loudspeaker.
            sound *= np.minimum(HZ / rng.uniform(300, 700), 1) ** 2 * spectra.low_pass(5000, 0.05)
        return sound * 10 ** (rng.uniform(*_DISTANT_DB) / 20)

    def _babble(self) -> np.ndarray:
        rng, by_size = self._rng, dict[int, np.ndarray]()
        for _ in range(rng.integers(5, 14)):
            voice = spectra.samples_for(self._speech.draw(rng), rng)
            voice /= np.sqrt(voice @ voice / voice.size) + 0.1
            by_size[voice.size] = by_size.get(voice.size, 0) + voice
        return np.sum([spectrum_of(voices) for voices in by_size.values()], 0)

    def _revellers(self) -> np.ndarray:
        """Song and laughter from the room, over its music or its other noise."""
        rng = self._rng
        pools = (self._voices or self._noise, self._noise)
        parts = (spectra.samples_for(p.draw(rng), rng, 2 ** rng.uniform(-0.4, 0.6)) for p in pools)
        voice, rest = map(spectrum_of, parts)
        return voice / level(voice) + rest / level(rest) * 10 ** (rng.uniform(-12, 3) / 20)

    def _source(self, kind: str) -> np.ndarray:
        """The spectrum of one noise, at unit level."""
        rng = self._rng
        spread, tilt, wet = 5.0, rng.normal(-0.7, 2), self._chance(0.25)
        if kind == "recorded":
            speed = 2 ** rng.uniform(-1, 0.5) if self._chance(0.5) else 1
            samples = spectra.samples_for(self._noise.draw(rng), rng, speed)
            spectrum = spectrum_of(samples[::-1] if self._chance(0.1) else samples)
        elif kind == "babble":
            spectrum, spread, wet = self._babble(), 3.0, self._chance(0.8)
        elif kind == "revellers":
            spectrum, wet = self._revellers(), self._chance(0.7)
        else:
            spectrum = spectrum_of(getattr(synthetic, kind)(rng, SIZE))
            if kind in ("white", "swell"):
                tilt, wet = rng.uniform(-9, 1), False
            if kind == "white" and self._chance(0.35):  # The hiss of tape or an amplifier.
                spread, tilt = 1.0, rng.uniform(-3, 0.5)
        shelf = self._chance(_BRIGHT_NOISES) * rng.uniform(0, 22) * _ABOVE_4_KHZ
        spectrum *= curve(ripple(rng, spread) + tilt * OCTAVES + shelf)
        if wet:
            spectrum *= spectra.room(rng, self._rooms)[0]
        return spectrum / level(spectrum)

    def _kind(self, steady: bool) -> str:
        return self._rng.choice(list(_KINDS), p=[shares[steady] for shares in _KINDS.values()])

    def _disturbance(self, faint: bool) -> np.ndarray:
        spectrum = self._source("white" if faint and self._chance(0.6) else self._kind(False))
        for chance, steady in ((0.5, True), (0.3, False), (0.15, True)):
            if self._chance(chance / (1 + faint)):
                spectrum += self._source(self._kind(steady)) * 10 ** (
                    self._rng.uniform(-25, 3) / 20
                )
        return spectrum / level(spectrum)

    def _channel(self) -> tuple[np.ndarray | float, bool]:
        """What limits the whole recording's band, and whether that ends by 8 kHz."""
        rng = self._rng
        if self._chance(0.11):
            top = rng.choice([3400, 3800, 4000, rng.uniform(4000, 7800), 7600])
            band = spectra.low_pass(top, rng.choice([0, 1e-3]))
            if top < 3900 and self._chance(0.6):  # A telephone has no bass either.
                band *= np.minimum(HZ / 300, 1) ** 3
            return band, self._chance(0.8)
        if self._chance(0.05 if self._treble else 0.65):
            return spectra.low_pass(rng.uniform(7700, 8150)), self._chance(0.8)
        tops = (11025, 12000, 16000, 16000, 20000, 20000, 22050, 22050)
        return spectra.low_pass(rng.choice(tops)) if self._chance(0.5) else 1.0, False

    def _around_the_loudest(self, signals: np.ndarray) -> np.ndarray:
        """A brief stretch of the voice, with digital silence after it."""
        size = int(RATE * self._rng.uniform(*_BRIEF_SECONDS))
        start = np.abs(signals[1]).argmax() - self._rng.integers(size)
        return np.roll(signals, -start, 1) * (np.arange(SIZE) < size)

    def example(self, seed: Sequence[int], snr: float | None = None) -> Example:
        """The same seed gives the same example."""
        self._rng = rng = np.random.default_rng(seed)
        self._treble = False
        isolated, main = self._isolated and self._chance(self._isolated), None
        self._brief = brief = snr is None and not isolated and self._chance(_BRIEF)
        if brief:
            snr = rng.uniform(15, 50)
        if isolated:  # The talkers keep their level, which is 1 over a whole recording.
            shift = rng.uniform(*_NEAR_DB) * self._chance(0.4)
            voices = self._talkers(self._chance(0.15), min(0, _NEAR_DB[0] - shift))
            main = 1.3 * 10 ** (rng.normal(0, 1.2) / 10)
            voices *= 10 ** (shift / 20)
        else:
            voices = self._talkers(self._chance(0.22))
            voices /= level(voices[0]) + 0.02
        if snr is None:
            snr = rng.uniform(*_SNR_RANGES[rng.choice(len(_SNR_RANGES), p=_SNR_SHARES)])
            voices *= not self._chance(0.2 if isolated else 0.02)  # Pauses can fill whole windows.
        noise = self._disturbance(faint=snr > 28) * 10 ** (-snr / 20)
        if isolated and self._chance(0.85):  # The other noise must often leave them audible.
            noise = noise * 10 ** (min(0, rng.uniform(-30, 20)) / 20) + self._distant()
        band, narrow = self._channel()
        signals = irfft(np.vstack([voices[0] + noise, voices], dtype="F") * band, norm="forward")
        if brief:
            signals = self._around_the_loudest(signals)
        elif self._chance(0.06):  # Dropouts and edits, often at the start.
            start = rng.integers(SIZE) * self._chance(0.6)
            signals[:, start : start + int(RATE * 10 ** rng.uniform(-1.2, 0.1))] = 0
        return Example(signals[0], signals[1], signals[2], narrow, main, signals[3])

"""Endless scenes for the classifier: talk, songs, music, noise, and their changes.

Sounds are rendered once, as band powers, and mixed as such, which is a hundred times as fast.
Speech is any sound of a distinct voice, but a voice that sings to an accompaniment is music.
Babble, animals, horns, sirens and chimes are neither.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import soxr
from numpy.random import Generator
from scipy.ndimage import binary_closing, maximum_filter1d, uniform_filter1d
from scipy.signal import fftconvolve

from neuroekf_cli.scene import bands
from neuroekf_cli.scene.bands import BANDS, FRAMES_PER_STEP, HZ, WEIGHTS, WIDTHS
from neuroekf_cli.training import synthetic
from neuroekf_cli.training.corpus import RATE, Clip, Clips, Corpus, excerpt

FRAMES = 256
_RATE, _SIZE = 16000, FRAMES * 512
_OCTAVES = np.log2(HZ / 500)
_SYNTHETIC = ("white", "swell", "wind", "hum", "clicks", "chirps", "thumps", "chimes", "horns")
UNKNOWN = -1  # A label where the sound is too faint to blame either answer.


def _played(clip: Clip, rng: Generator, octaves: float) -> np.ndarray:
    """At 16 kHz, and at a speed within so many octaves of its own."""
    rate = clip.rate * 2 ** rng.uniform(-octaves, octaves)
    samples = excerpt(clip, rng, int(_SIZE * rate / _RATE) + 16)
    return soxr.resample(samples, rate, _RATE, "LQ")[:_SIZE]


class SceneMixer:
    def __init__(self, corpus: Corpus, music: list[Clip], sounds: int, seed: int) -> None:
        """`sounds` is how many of the commonest kind are rendered."""
        self._rng = rng = np.random.default_rng(seed)
        self._rooms = Clips(corpus.rooms)
        speech, noise, pieces = Clips(corpus.speech), Clips(corpus.noise), Clips(music)
        is_sung = {c: "sung" in c.folder.name or "song" in c.folder.name for c in corpus.voices}
        sung, other = (Clips([c for c in is_sung if is_sung[c] == s]) for s in (True, False))

        def sung_words() -> np.ndarray:
            return synthetic.sung(rng, _played(speech.draw(rng), rng, 0.1), _RATE)

        def synthesised() -> np.ndarray:
            made = getattr(synthetic, rng.choice(_SYNTHETIC))(rng, _SIZE * RATE // _RATE)
            return soxr.resample(np.float32(made), RATE, _RATE, "LQ")

        self._speech = self._pool(sounds, 0.3, lambda: _played(speech.draw(rng), rng, 0.2))
        self._other = self._pool(sounds // 5, 0.3, lambda: _played(other.draw(rng), rng, 0.35))
        self._sung = self._pool(sounds // 6, 0.5, lambda: _played(sung.draw(rng), rng, 0.3))
        self._words = self._pool(sounds // 3, 0.5, sung_words)
        self._music = self._pool(sounds, 0.2, lambda: _played(pieces.draw(rng), rng, 0.35))
        self._noise = self._pool(sounds, 0.2, lambda: _played(noise.draw(rng), rng, 0.6))
        self._made = self._pool(sounds // 3, 0.25, synthesised)

    def _chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def _in_a_room(self, samples: np.ndarray) -> np.ndarray:
        clip = self._rooms.draw(self._rng)
        response = soxr.resample(clip.samples(0, clip.rate), clip.rate, _RATE, "LQ")
        response = response[max(0, np.abs(response).argmax() - 8) :]
        wet = fftconvolve(samples, response / np.linalg.norm(response))[: samples.size]
        return wet + samples * self._rng.choice([0, 1, 3])

    def _pool(self, count: int, wet_share: float, render: Callable[[], np.ndarray]) -> np.ndarray:
        """The logs of the band powers, (count, FRAMES, BANDS)."""
        pool = np.empty((count, FRAMES, BANDS), np.float16)
        for sound in pool:
            samples = self._in_a_room(render()) if self._chance(wet_share) else render()
            power = bands.Bands(_RATE, 1)(samples[:, None])[:FRAMES]
            sound[:] = np.log(power / ((power @ WEIGHTS).mean() + 1e-20) + 1e-18)
        return pool

    def _drawn(self, pool: np.ndarray, spread_db: float) -> np.ndarray:
        """With another tone, at unit power."""
        rng = self._rng
        knots = rng.normal(0, spread_db, rng.integers(4, 14))
        tone = np.interp(_OCTAVES, np.linspace(_OCTAVES[0], _OCTAVES[-1], knots.size), knots)
        tone += rng.normal(0, spread_db / 2) * _OCTAVES
        if self._chance(0.1):  # A small loudspeaker.
            tone += 12 * np.minimum(_OCTAVES + rng.uniform(0, 1.5), 0)
        power = np.exp(pool[rng.integers(len(pool))] + np.float32(tone * np.log(10) / 10))
        return power / np.float32((power @ WEIGHTS).mean() + 1e-6)

    def _during(self, whole: float, fades: bool = False) -> np.ndarray:
        """(FRAMES, 1): a power gain that is on throughout, at that chance, or for a part."""
        rng, time = self._rng, np.arange(FRAMES, dtype=np.float32)
        if self._chance(whole):
            return np.ones((FRAMES, 1), np.float32)
        start = rng.uniform(-0.5, 0.9) * FRAMES
        end = max(start, 0) + rng.uniform(0.08, 1) * FRAMES
        fade = rng.uniform(1, 60) if fades and self._chance(0.5) else 1
        gain = np.clip(np.minimum(time - start, end - time) / fade, 0, 1)[:, None] ** 2
        return 1 - gain if self._chance(0.25) else gain

    def _decibels(self, low: float, high: float) -> float:
        return 10 ** (self._rng.uniform(low, high) / 10)

    def _talk(self) -> np.ndarray:
        pool = self._other if self._chance(0.15) else self._speech
        turn = self._during(0.4)
        talk = self._drawn(pool, 3) * turn
        if self._chance(0.3):
            talk += self._drawn(self._speech, 3) * (1 - turn) * self._decibels(-22, 3)
        return talk

    def _piece(self) -> np.ndarray:
        piece = self._drawn(self._music, 3)
        if self._chance(0.25):
            piece += self._drawn(self._music, 3) * self._decibels(-10, 0)
        if self._chance(0.4):
            singer = self._drawn(self._words if self._chance(0.75) else self._sung, 3)
            piece += singer * self._during(0.6) * self._decibels(-6, 7)
        return piece / np.float32((piece @ WEIGHTS).mean() + 1e-6)

    def _disturbance(self) -> np.ndarray:
        kind = self._rng.random()
        if kind < 0.1:
            crowd = [self._drawn(self._speech, 3) for _ in range(self._rng.integers(7, 16))]
            return self._summed(*crowd) / len(crowd)
        return self._drawn(self._made if kind < 0.4 else self._noise, 5)

    def _summed(self, total: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """Sounds interfere at a random phase, the less the more bins a band has."""
        for part in more:
            phase = np.cos(np.float32(np.pi) * self._rng.random(part.shape, np.float32))
            total = total + part + np.sqrt(total * part / np.float32(WIDTHS / 3.8)) * phase
        return total

    def _sources(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        talk, music, rest = np.zeros((3, FRAMES, BANDS), np.float32)
        kind = self._rng.random()
        if kind < 0.03:
            talk = self._drawn(self._sung, 3) * self._during(0.5)
        elif kind < 0.55:
            talk = self._talk()
        if 0.3 < kind < 0.78:
            music = self._piece() * self._during(0.6, fades=True)
            if kind < 0.55:
                speaking = maximum_filter1d(talk.any(1).astype(np.float32), 9)
                ducked = uniform_filter1d(speaking, 9)[:, None] if self._chance(0.5) else 1
                music *= self._decibels(-26, -3) ** ducked
        loud = kind >= 0.78 or self._chance(0.6 if kind < 0.3 else 0.2)
        for chance in (0.9, 0.5, 0.2):
            if self._chance(chance):
                gain = self._decibels(-20, 3) if loud else self._decibels(-55, -18)
                rest = self._summed(rest, self._disturbance() * self._during(0.75) * gain)
        return talk, music, rest

    def example(self, frames: int = FRAMES) -> tuple[np.ndarray, np.ndarray]:
        """The features, and (steps, 5) in the order of the classifier's outputs."""
        rng, band = self._rng, np.ones(BANDS, np.float32)
        if self._chance(0.15):
            band[rng.choice([3400, 4000, rng.uniform(4000, 7500)]) < HZ] = rng.choice([0, 1e-5])
            band *= np.minimum(HZ / 300, 1) ** rng.choice([0, 6])
        sources = [source[:frames] * band for source in self._sources()]
        powers = [(s @ WEIGHTS).reshape(-1, FRAMES_PER_STEP).mean(1) + 1e-20 for s in sources]
        talk, music, rest = powers
        near = maximum_filter1d(talk, 17)
        speaking = binary_closing(np.pad(talk > np.maximum(near / 300, 1e-4), 4), np.ones(4))[4:-4]
        buried = near < uniform_filter1d(music + rest, 9) / 2
        lasting = uniform_filter1d(music, 17)
        playing = np.minimum(lasting, maximum_filter1d(music, 9)) > 1e-4
        masked = lasting < uniform_filter1d(talk / 300 + rest / 2, 17)
        labels = [
            np.where(speaking & buried, UNKNOWN, speaking),
            np.where(playing & masked, UNKNOWN, playing),
            *(np.log(power / sum(powers)) for power in powers),
        ]
        return bands.features(self._summed(*sources)), np.column_stack(labels).astype(np.float32)

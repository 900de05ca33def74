"""Sounds of every kind, rendered once as band powers. Mixed as such, they cost a hundredth."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import soxr
from scipy.ndimage import binary_closing, maximum_filter1d
from scipy.signal import fftconvolve

from neuroekf_cli.scene.bands import BANDS, WEIGHTS, Spectrum, in_bands
from neuroekf_cli.training import channels, spectra, synthetic
from neuroekf_cli.training.corpus import RATE, Clip, Clips, Corpus, excerpt

FRAMES = 256
_RATE, _HOP = 16000, 512
_SIZE = FRAMES * _HOP
_SYNTHETIC = ("white", "swell", "wind", "hum", "clicks", "chirps", "thumps", "chimes", "horns")


class Pool(NamedTuple):
    powers: np.ndarray  # (sounds, FRAMES, BANDS), each at unit power.
    sounding: np.ndarray  # (sounds, FRAMES)


def _named(clips: list[Clip], *words: str) -> list[Clip]:
    return [clip for clip in clips if any(word in clip.folder.name for word in words)]


def _sounding(samples: np.ndarray) -> np.ndarray:
    """The frames within 25 dB of the loudest nearby, and the gaps within words."""
    power = np.square(np.diff(samples, prepend=0) + 0.2 * samples).reshape(FRAMES, -1).mean(1)
    loud = power > np.maximum(maximum_filter1d(power, 33) / 300, power.mean() / 500)
    return binary_closing(np.pad(loud, 8), np.ones(7))[8:-8]


class _Renderer:
    def __init__(self, corpus: Corpus, seed: int) -> None:
        self._rng, self._rooms = np.random.default_rng(seed), Clips(corpus.rooms)
        self._speech = Clips(corpus.speech)

    def _chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def played(self, clips: Clips, octaves: float, warp: float = 0) -> np.ndarray:
        """At 16 kHz, and at a speed within so many octaves of its own."""
        clip = clips.draw(self._rng)
        rate = clip.rate * 2 ** self._rng.triangular(-octaves, 0, octaves)
        samples = excerpt(clip, self._rng, int(_SIZE * rate / _RATE) + 16)
        samples = soxr.resample(samples, rate, _RATE, "LQ")[:_SIZE]
        return spectra.warped(samples, self._rng) if self._chance(warp) else samples

    def spoken(self) -> np.ndarray:
        samples = self.played(self._speech, 0.35)
        return channels.stammered(self._rng, samples, _RATE) if self._chance(0.1) else samples

    def chopped(self) -> np.ndarray:
        """Speech in a laugh's bursts."""
        envelope = np.concatenate([synthetic.pulses(self._rng, 3 * _RATE) for _ in range(3)])
        return self.played(self._speech, 0.6) * envelope[:_SIZE]

    def sung_words(self) -> np.ndarray:
        return synthetic.sung(self._rng, self.played(self._speech, 0.15), _RATE)

    def synthesised(self, *kinds: str) -> np.ndarray:
        made = getattr(synthetic, self._rng.choice(kinds))(self._rng, _SIZE * RATE // _RATE)
        return soxr.resample(np.float32(made), RATE, _RATE, "LQ")

    def tune(self) -> np.ndarray:
        return synthetic.tune(self._rng, _SIZE, _RATE)

    def _in_a_room(self, samples: np.ndarray) -> np.ndarray:
        if self._chance(0.6):
            clip = self._rooms.draw(self._rng)
            response, rate = clip.samples(0, clip.rate), clip.rate
        else:
            response, rate = synthetic.room(self._rng), RATE
        response = soxr.resample(response, rate, _RATE, "LQ")
        response = response[max(0, np.abs(response).argmax() - 8) :]
        wet = fftconvolve(samples, response / np.linalg.norm(response))[: samples.size]
        return wet + samples * self._rng.choice([0, 0, 1, 3])

    def _transmitted(self, samples: np.ndarray) -> np.ndarray:
        rng, kind = self._rng, self._rng.random()
        if kind < 0.45:
            samples = channels.over_radio(rng, samples, _RATE, 10 ** rng.uniform(-2, -0.2))
        elif kind < 0.6:
            samples = channels.clipped(rng, samples)
        if kind >= 0.6 or self._chance(0.2):
            samples = channels.coded(rng, samples, _RATE)
        return samples

    def pool(
        self, wet_share: float, poor_share: float, *kinds: tuple[int, Callable[[], np.ndarray]]
    ) -> Pool:
        """`kinds` are (how many, what makes one)."""
        makers = [make for count, make in kinds for _ in range(count)]
        pool = Pool(
            np.empty((len(makers), FRAMES, BANDS), "f"), np.empty((len(makers), FRAMES), "?")
        )
        for index, make in enumerate(makers):
            samples = self._in_a_room(make()) if self._chance(wet_share) else make()
            pool.sounding[index] = _sounding(samples)
            if self._chance(poor_share):
                samples = self._transmitted(samples)
            power = in_bands(Spectrum(_RATE, 1)(samples[:, None]))[:FRAMES]
            pool.powers[index] = power / ((power @ WEIGHTS).mean() + 1e-20)
        return pool


def rendered(corpus: Corpus, music: list[Clip], count: int, seed: int) -> dict[str, Pool]:
    """`count` is how many sounds of the commonest kind there are. Kinds go by folders' names."""
    make = _Renderer(corpus, seed)

    def recorded(
        share: float, clips: list[Clip], octaves: float, warp: float = 0
    ) -> tuple[int, Callable[[], np.ndarray]]:
        return int(share * count), partial(make.played, Clips(clips), octaves, warp)

    laughs, whispers = _named(corpus.voices, "laugh"), _named(corpus.voices, "whisper")
    songs, spoken = _named(corpus.voices, "sung", "song", "ballad"), _named(corpus.voices, "announ")
    cries = sorted({*corpus.voices} - {*laughs, *whispers, *songs, *spoken})
    animals, notes = _named(corpus.noise, "animals"), _named(corpus.noise, "notes")
    signals, places = _named(corpus.noise, "signals"), _named(corpus.noise, "places", "crowd")
    noises = sorted({*corpus.noise} - {*animals, *notes, *signals, *places, *music})
    return {
        "words": make.pool(0.35, 0.22, (count, make.spoken), recorded(0.06, whispers, 0.3)),
        "laughs": make.pool(
            0.45,
            0.06,
            recorded(0.22, laughs, 0.6, 0.4),
            recorded(0.07, cries, 0.5, 0.3),
            (count // 40, make.chopped),
        ),
        "songs": make.pool(
            0.55,
            0.08,
            recorded(0.22, songs, 0.45),
            (count // 25, make.sung_words),
            (count // 16, partial(make.synthesised, "held_note")),
        ),
        "music": make.pool(0.25, 0.08, recorded(0.4, music, 0.5), (count // 12, make.tune)),
        "notes": make.pool(0.4, 0.03, recorded(0.1, notes, 0.7)),
        "animals": make.pool(0.45, 0.06, recorded(0.4, animals, 1, 0.3)),
        "signals": make.pool(
            0.4,
            0.05,
            recorded(0.15, signals, 0.9),
            (count // 25, partial(make.synthesised, "chimes", "horns", "chirps")),
        ),
        "bells": make.pool(0.4, 0.05, (count // 16, partial(make.synthesised, "bells"))),
        "places": make.pool(0.2, 0.05, recorded(0.12, places, 0.4)),
        "noise": make.pool(
            0.2,
            0.04,
            recorded(0.4, noises, 0.8),
            (count // 10, partial(make.synthesised, *_SYNTHETIC)),
        ),
        "hum": make.pool(0, 0.1, (count // 40, partial(make.synthesised, "hum"))),
        "hiss": make.pool(0, 0.1, (count // 80, partial(make.synthesised, "white"))),
    }

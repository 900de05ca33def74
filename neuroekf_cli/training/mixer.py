"""Endless pairs of clean and noisy speech, mixed on the fly.

The clean side decides what the guide keeps: every distinct voice, however quiet or distant,
with its room's reverberation. Only dense babble counts as noise.
"""

from __future__ import annotations

import numpy as np
from scipy.fft import irfft, rfft

from neuroekf_cli.training import synthetic
from neuroekf_cli.training.corpus import RATE, Clips, Corpus


def _rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.vdot(x, x).real / x.size)) + 1e-9


class Mixer:
    def __init__(self, corpus: Corpus, size: int, seed: int) -> None:
        self._speech, self._noise, self._size = Clips(corpus.speech), Clips(corpus.noise), size
        self._rng = np.random.default_rng(seed)
        self._hz = np.fft.rfftfreq(size, 1 / RATE).astype(np.float32)
        self._octaves = np.log2(1 + self._hz[::16] / 30)  # Curves are drawn on a coarse grid.
        responses = [*corpus.rooms, *(synthetic.room(self._rng) for _ in range(40))]
        spectra = [rfft(np.float32(h[: RATE * 3 // 4]), size) for h in responses]
        self._rooms = [h / _rms(h[size // 160 : size // 4]) for h in spectra]

    def _chance(self, probability: float) -> bool:
        return self._rng.random() < probability

    def _curve(self, decibels: np.ndarray) -> np.ndarray:
        return np.repeat(np.float32(10 ** (decibels / 20)), 16)[: self._hz.size]

    def _ripple(self, spread: float) -> np.ndarray:
        knots = self._rng.normal(0, spread, self._rng.integers(5, 16))
        return np.interp(self._octaves, np.linspace(0, self._octaves[-1], knots.size), knots)

    def _room(self, wettest: float = 1.0) -> np.ndarray:
        wet = self._rng.uniform(0.1, wettest)
        return (1 - wet) + wet * self._rooms[self._rng.integers(len(self._rooms))]

    def _talker(self, reverberant: bool, gate: np.ndarray | float) -> np.ndarray:
        rng = self._rng
        speed = rng.uniform(0.78, 1.15) if self._chance(0.6) else 1
        dry = self._speech.excerpt(rng, self._size, speed)
        if self._chance(0.25):
            dry *= np.exp(0.45 * synthetic.wander(rng, self._size, 1.5))
        bass = rng.uniform(-6, 12) * np.clip((3.4 - self._octaves) / 1.6, 0, 1)
        bass -= 20 * np.clip(1.5 - self._octaves, 0, 1)  # Below any voice's pitch.
        tilt = rng.normal(-0.3, 1.2) * np.maximum(self._octaves - 4, 0)
        shaping = self._curve(self._ripple(2.5) + bass + tilt)
        spectrum = rfft(dry * gate)
        shaped = spectrum * (shaping * self._room() if reverberant else shaping)
        return irfft(shaped * (_rms(spectrum) / _rms(shaped)))

    def _voices(self) -> np.ndarray:
        rng, reverberant = self._rng, self._chance(0.2)
        if self._chance(0.45):
            return self._talker(reverberant, 1.0)
        time = np.arange(self._size, dtype=np.float32)
        turn = rng.uniform(0.15, 0.65) * self._size
        time = time if self._chance(0.5) else time[::-1]
        first = self._talker(reverberant, np.clip((time - turn) / 600, 0, 1))
        if self._chance(0.55):
            return first
        answer = np.clip((turn - rng.uniform(-2000, 4000) - time) / 600, 0, 1)
        second = self._talker(reverberant or self._chance(0.3), answer)
        return first + second * 10 ** (rng.uniform(-24, 0) / 20)

    def _babble(self) -> np.ndarray:
        rng = self._rng
        voices = (self._speech.excerpt(rng, self._size) for _ in range(rng.integers(5, 14)))
        return np.sum([voice / (_rms(voice) + 0.1) for voice in voices], 0)

    def _source(self, steady: bool) -> np.ndarray:
        """The spectrum of one noise, at unit rms."""
        rng, size = self._rng, self._size
        kind = rng.uniform(0.62, 0.93) if steady else rng.random()
        spread, tilt, wet = 5.0, rng.normal(-1, 2), self._chance(0.25)
        if kind < 0.62:
            speed = 2 ** rng.uniform(-1.2, 0.5) if self._chance(0.5) else 1
            noise = self._noise.excerpt(rng, size, speed)
            noise = noise[::-1] if self._chance(0.1) else noise
        elif kind < 0.74:
            noise, spread, wet = self._babble(), 3.0, self._chance(0.8)
        elif kind < 0.88:
            noise = (synthetic.white if kind < 0.81 else synthetic.swell)(rng, size)
            tilt = rng.uniform(-9, 1)
        else:
            make = (
                synthetic.wind
                if kind < 0.93
                else synthetic.hum
                if kind < 0.965
                else synthetic.clicks
            )
            noise = make(rng, size)
        shaping = self._curve(self._ripple(spread) + tilt * self._octaves)
        spectrum = rfft(noise) * (shaping * self._room() if wet else shaping)
        return spectrum / _rms(spectrum)

    def _disturbance(self) -> np.ndarray:
        spectrum = self._source(steady=False)
        for chance, steady in ((0.55, True), (0.35, False), (0.2, True)):
            if self._chance(chance):
                spectrum += self._source(steady) * 10 ** (self._rng.uniform(-20, 3) / 20)
        noise = irfft(spectrum)
        return noise / _rms(noise)

    def pair(self, snr: float | None = None) -> np.ndarray:
        """Clean and noisy, (2, size), with the speech at about unit rms."""
        rng = self._rng
        clean = self._voices()
        clean /= _rms(clean) + 0.02
        if snr is None:
            low, high = ((-4, 8), (3, 21), (18, 32), (32, 70))[
                rng.choice(4, p=(0.2, 0.64, 0.09, 0.07))
            ]
            snr = rng.uniform(low, high)
            clean *= not (snr < 25 and self._chance(0.025))  # Long pauses fill whole windows.
        noise = self._disturbance() * 10 ** (-snr / 20)
        kept = min(max((snr - 32) / 12, 0), 1)  # A clean recording is left as it is.
        both = np.stack([clean + kept * noise, clean + noise])
        if self._chance(0.16):
            top = rng.choice([3400, 3800, 4000, rng.uniform(4000, 7800), 7600])
            band = np.clip((top - self._hz) / 150, rng.choice([0, 1e-3]), 1)
            if top < 3900 and self._chance(0.6):  # A telephone has no bass either.
                band *= np.minimum(self._hz / 300, 1) ** 3
            both = irfft(rfft(both) * np.float32(band))
        if self._chance(0.06):  # Dropouts and edits, often at the start.
            start = rng.integers(self._size) * self._chance(0.6)
            both[:, start : start + int(10 ** rng.uniform(3, 4.3))] = 0
        return both.astype(np.float32)

"""Whispers, song and laughter made from read speech with WORLD, since real ones are scarce."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyworld
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

_FRAME_MS = 5.0
_PER_SECOND = round(1000 / _FRAME_MS)


class Voice(NamedTuple):
    envelopes: np.ndarray  # (frames, bins) of power.
    vowels: np.ndarray  # The frames that are loud and voiced.
    voiced: np.ndarray  # For each frame, whether it has a pitch.
    hz: np.ndarray
    rate: int


def analyse(samples: np.ndarray, rate: int) -> Voice:
    pitch, times = pyworld.dio(samples, rate, frame_period=2 * _FRAME_MS, speed=4)
    envelopes = pyworld.cheaptrick(samples, pitch, times, rate).repeat(2, 0)
    loudness = envelopes.sum(1)
    voiced = pitch.repeat(2) > 0
    vowels = np.flatnonzero(voiced & (loudness > np.percentile(loudness, 70)))
    return Voice(envelopes, vowels, voiced, np.linspace(0, rate / 2, envelopes.shape[1]), rate)


def _sound(voice: Voice, pitch: np.ndarray, envelopes: np.ndarray, air: np.ndarray) -> np.ndarray:
    air = np.clip(np.broadcast_to(air, envelopes.shape), 1e-3, 1 - 1e-9)
    parts = (np.ascontiguousarray(part, float) for part in (pitch, envelopes + 1e-16, air))
    return pyworld.synthesize(*parts, voice.rate, _FRAME_MS)


def _drift(rng: Generator, frames: int, smoothness: float) -> np.ndarray:
    curve = gaussian_filter1d(rng.standard_normal(frames), smoothness)
    return curve / (curve.std() + 1e-9)


def _stretched(voice: Voice, envelopes: np.ndarray, factor: float) -> np.ndarray:
    """Formants moved up by `factor`."""
    return envelopes[
        :, np.minimum(np.arange(voice.hz.size) / factor, voice.hz.size - 1).astype(int)
    ]


def repitched(rng: Generator, samples: np.ndarray, rate: int, copies: int) -> Iterator[np.ndarray]:
    """A real sound as others might make it: pitch, formants and tempo each change on their own."""
    pitch, times = pyworld.harvest(samples, rate, f0_ceil=1000, frame_period=_FRAME_MS)
    whole = pyworld.cheaptrick(samples, pitch, times, rate)
    hz = np.linspace(0, rate / 2, whole.shape[1])
    voice = Voice(whole, np.flatnonzero(pitch), pitch > 0, hz, rate)
    air = pyworld.d4c(samples, pitch, times, rate, threshold=0)
    for _ in range(copies):
        frames = np.arange(0, len(pitch), 2 ** rng.uniform(-0.3, 0.5)).astype(int)
        bend = rng.uniform(-0.4, 1) + 0.15 * _drift(rng, len(frames), 30)
        envelopes = _stretched(voice, whole[frames], rng.uniform(0.88, 1.2))
        yield _sound(voice, pitch[frames] * 2**bend, envelopes, air[frames] ** rng.uniform(1, 2.5))


def whisper(rng: Generator, voice: Voice) -> np.ndarray:
    """No pitch, little bass, higher formants, and vowels no louder than consonants."""
    bass = np.minimum(1, (voice.hz + 30) / rng.uniform(500, 1600)) ** rng.uniform(2, 5)
    envelopes = _stretched(voice, voice.envelopes, rng.uniform(1, 1.12)) * bass
    loudness = envelopes.sum(1, keepdims=True)
    envelopes *= np.minimum(1, np.percentile(loudness, 60) / loudness) ** rng.uniform(0.1, 0.5)
    return _sound(voice, np.zeros(len(envelopes)), envelopes, np.ones(1))


def song(rng: Generator, voice: Voice) -> np.ndarray:
    """Vowels held at up to 1 kHz, straight or with vibrato."""
    notes, centre = [], 2 ** rng.uniform(np.log2(130), np.log2(800))
    envelopes = voice.envelopes
    for _ in range(4):
        frames = int(_PER_SECOND * rng.choice([rng.uniform(0.3, 1.2), rng.uniform(1.5, 5)]))
        time = np.arange(frames) / _PER_SECOND
        vibrato = rng.choice([0, rng.uniform(0.003, 0.05)], p=(0.35, 0.65))
        bend = vibrato * np.sin(2 * np.pi * rng.uniform(4.5, 7) * time)
        bend += rng.uniform(0, 0.006) * _drift(rng, frames, rng.uniform(3, 30))
        pitch = min(1000, centre * 2 ** (rng.integers(-5, 6) / 12)) * np.exp(bend)
        first, second = np.log(envelopes[rng.choice(voice.vowels, 2)])
        glide = np.linspace(0, rng.random() ** 2, frames)[:, None]
        vowel = np.exp(first + glide * (second - first))
        fade = np.clip(np.minimum(time, time[::-1]) / rng.uniform(0.02, 0.2), 0.01, 1) ** 2
        swell = fade * np.exp(rng.uniform(0, 0.5) * _drift(rng, frames, 40))
        rest = int(_PER_SECOND * rng.choice([0, rng.uniform(0.1, 0.7)]))
        held = vowel * (swell / vowel.sum(1))[:, None]
        notes.append((np.pad(pitch, (0, rest), "edge"), np.pad(held, ((0, rest), (0, 0)))))
    pitch, held = (np.concatenate(part) for part in zip(*notes, strict=True))
    air = (voice.hz / rng.uniform(5000, 18000)) ** 2
    return _sound(voice, gaussian_filter1d(pitch, rng.uniform(1, 6)), held, air)


def ballad(rng: Generator, voice: Voice) -> np.ndarray:
    """The words themselves, sung: each syllable is held on a note, which an amateur slides into."""
    loudness = gaussian_filter1d(voice.envelopes.sum(1), 2)
    nucleus = voice.voiced & (loudness > 0.4 * maximum_filter1d(loudness, 31))
    syllable = np.cumsum(np.diff(nucleus, prepend=False) & nucleus)
    held = rng.uniform(1.5, 5) * rng.choice([0.7, 1, 1, 2, 4], syllable[-1] + 1)
    places = np.cumsum(np.where(nucleus, held[syllable], 1.2))
    frames = np.searchsorted(places, np.arange(min(places[-1], 10 * _PER_SECOND)))
    note = syllable[frames] + np.cumsum(rng.random(len(frames)) < 0.004)  # Some have several.
    degrees = np.cumsum(rng.choice([-3, -1, -1, 0, 1, 1, 2], note[-1] + 1)).clip(-4, 5)
    semitones = gaussian_filter1d(np.round(degrees * 12 / 7)[note], rng.uniform(3, 12))
    vibrato = np.sin(2 * np.pi * rng.uniform(4.5, 7) * np.arange(len(frames)) / _PER_SECOND)
    semitones += rng.choice([0, rng.uniform(0.1, 0.8)]) * vibrato
    semitones += rng.uniform(0.05, 0.35) * _drift(rng, len(frames), rng.uniform(5, 30))
    semitones += rng.uniform(0.02, 0.12) * _drift(rng, len(frames), 1)
    pitch = 2 ** (rng.uniform(np.log2(110), np.log2(480)) + semitones / 12)
    envelopes = np.exp(gaussian_filter1d(np.log(voice.envelopes[frames] + 1e-16), 2, axis=0))
    level = envelopes.sum(1, keepdims=True)
    envelopes *= np.minimum(1, np.percentile(level, 30) / level) ** rng.uniform(0.3, 0.9)
    air = rng.uniform(0, 0.1) + (voice.hz / rng.uniform(3500, 12000)) ** 2
    return _sound(voice, pitch * maximum_filter1d(voice.voiced[frames], 5), envelopes, air)


def laugh(rng: Generator, voice: Voice) -> np.ndarray:
    """Bouts of breathy syllables at 4 to 6 Hz, which fall in pitch and level."""
    bouts = []
    for _ in range(4):
        speed, count = rng.uniform(3.8, 6.8), rng.integers(3, 12)
        frames = int(_PER_SECOND * count / speed)
        progress = np.linspace(0, 1, frames, endpoint=False)
        beats = np.maximum(progress * count + 0.07 * _drift(rng, frames, 25), 0)
        syllable, within = beats.astype(int), beats % 1 / rng.uniform(0.3, 0.75)
        pulse = np.where(within < 1, np.sin(np.pi * np.minimum(within, 1) ** 0.6), 0) ** 2
        arch = rng.uniform(0, 0.3) * pulse - rng.uniform(-0.1, 0.6) * progress
        leaps = rng.normal(0, 0.08, count + 2)[syllable] + 0.02 * _drift(rng, frames, 1.5)
        pitch = 2 ** rng.uniform(np.log2(140), np.log2(650)) * np.exp(arch + leaps)
        voiced = (pulse > 0.1) & (rng.random(count + 2) < rng.choice([0, 0.8, 1, 1]))[syllable]
        frame = np.clip(rng.choice(voice.vowels) + 3 * _drift(rng, frames, 20), 0, None)
        vowel = voice.envelopes[np.minimum(frame.astype(int), len(voice.envelopes) - 1)]
        vowel = _stretched(voice, vowel, rng.uniform(1, 1.2))
        vowel = vowel * np.where(voiced[:, None], 1, np.minimum(1, voice.hz / 900) ** 3 + 1e-3)
        level = (pulse + 10 ** rng.uniform(-2.5, -0.8)) * np.exp(-rng.uniform(0, 3) * progress)
        level *= np.exp(rng.normal(0, 0.5, count + 2))[syllable] * np.where(voiced, 1, 0.4)
        air = rng.uniform(0.02, 0.4) + voice.hz / rng.uniform(2500, 9000)
        bout = _sound(voice, pitch * voiced, vowel * (level / vowel.sum(1))[:, None], air)
        bouts += [bout, np.zeros(int(voice.rate * rng.uniform(0.1, 0.7)))]
    return np.concatenate(bouts)

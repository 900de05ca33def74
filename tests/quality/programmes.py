"""Recordings that are more than one voice in noise, built from seeds and `samples/`."""

import numpy as np
from scipy.signal import lfilter

from tests.support import sample, white

RATE = 16000
TALK = sample("clean")


def at(samples, db):
    """At so many dB against the sample's speech."""
    return samples * (TALK.std() / samples.std()) * 10 ** (db / 20)


def silence(seconds):
    return np.zeros(round(seconds * RATE))


def tune(seconds, seed=0):
    """Plucked chords, a bass, a melody and a hi-hat."""
    rng, beat = np.random.default_rng(seed), RATE // 4
    out, time = silence(seconds + 2), np.arange(2 * RATE) / RATE

    def pluck(start, note, ring, level):
        hz = 110 * 2 ** ((12 * (note // 7) + (0, 2, 4, 5, 7, 9, 11)[note % 7]) / 12)
        orders = np.arange(1, min(12, 7000 / hz))[:, None]
        partials = np.sin(2 * np.pi * hz * orders * time) * np.exp(-(orders**0.7) * time / ring)
        out[start : start + len(time)] += level * (partials / orders).sum(0)

    for number, start in enumerate(range(0, round(seconds * RATE), beat)):
        root = (0, 4, 5, 3)[number // 8 % 4]
        pluck(start, 14 + root + rng.choice([0, 1, 2, 4, 7]), 0.5, 0.6)
        for note in (root - 7, root + 7, root + 9, root + 11) if number % 4 == 0 else ():
            pluck(start, note, 1.0, 0.6)
        out[start : start + 800] += 0.2 * np.diff(rng.normal(size=801)) * np.exp(-time[:800] * 90)
    return at(out[: round(seconds * RATE)], 0)


def episode(intro_db=0.0, seed=0):
    """An intro of 8 s, its bed under one sentence, and two sentences without it.

    Returns the speech, the music and a faint hiss.
    """
    speech = np.r_[silence(8), np.tile(TALK, 3)]
    seconds = np.arange(len(speech)) / RATE
    shape = np.interp(seconds, [0, 8, 8.4, 13, 14], [10 ** (intro_db / 20)] * 2 + [0.2, 0.2, 0])
    return speech, tune(len(speech) / RATE, seed) * shape, at(white(speech, 1), -30)


def rumble(seconds, db, seed=0):
    return at(lfilter([1], [1, -0.9], white(silence(seconds), 1, seed)), db)


def levels(samples, seconds=1.0):
    """In dB, for each whole stretch of that length."""
    size = round(seconds * RATE)
    rows = samples[: len(samples) // size * size].reshape(-1, size)
    return 10 * np.log10(np.mean(rows**2, 1) + 1e-30)

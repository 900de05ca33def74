"""Noises and rooms made from random numbers, for what recorded collections are thin on."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from neuroekf_cli.training.corpus import RATE


def white(rng: Generator, size: int) -> np.ndarray:
    return rng.standard_normal(size, np.float32)


def wander(rng: Generator, size: int, per_second: float) -> np.ndarray:
    """A smooth random curve of about unit spread."""
    knots = rng.standard_normal(int(size / RATE * per_second) + 2)
    coarse = np.interp(np.linspace(0, knots.size - 1, size // 32 + 1), range(knots.size), knots)
    return np.repeat(coarse.astype(np.float32), 32)[:size]


def swell(rng: Generator, size: int) -> np.ndarray:
    """Passing traffic when slow, rustling when fast."""
    depth = rng.uniform(0.1, 0.9)
    return white(rng, size) * np.exp(depth * wander(rng, size, 10 ** rng.uniform(-0.4, 1.1)))


def wind(rng: Generator, size: int) -> np.ndarray:
    """Gusts or road rumble on a microphone: the stronger, the brighter."""
    pole = rng.uniform(0.9, 0.99)
    bright = lfilter([1 - pole], [1, -pole], white(rng, size))
    dull = lfilter([1 - pole], [1, -pole], bright)
    gust = np.exp(rng.uniform(0.1, 0.7) * wander(rng, size, rng.uniform(1, 10)))
    return (gust * (dull + rng.uniform(0, 0.3) * gust * bright)).astype(np.float32)


def hum(rng: Generator, size: int) -> np.ndarray:
    """Mains hum, an engine whose speed drifts, or a whine."""
    pitch = rng.choice([50, 60, 100, 120, rng.uniform(20, 140), 10 ** rng.uniform(2.4, 3.8)])
    orders = np.arange(1, max(2, min(int(7000 / pitch), int(rng.integers(3, 90)))))
    series = np.zeros(1025, complex)
    strength = orders ** -rng.uniform(0, 1.5) * np.exp(rng.normal(0, 1, orders.size))
    series[orders] = strength * np.exp(2j * np.pi * rng.random(orders.size))
    drift = 1 + rng.choice([0, 0.004, 0.025]) * wander(rng, size, 0.6).astype(float)
    phase = np.cumsum(drift * (pitch * 8192 / RATE)).astype(np.int64) % 8192
    return np.fft.irfft(series, 8192).astype(np.float32)[phase]


def clicks(rng: Generator, size: int) -> np.ndarray:
    """Crackle, keys and crockery: bursts and ringing partials that die away."""
    out = np.zeros(size, np.float32)
    decay = 10 ** rng.uniform(0.5, 3)
    time = np.arange(int(6 * decay), dtype=np.float32)
    ringing = rng.random() < 0.5
    for start in rng.integers(size - time.size, size=rng.integers(1, 4 + int(80 / decay**0.4))):
        burst = white(rng, time.size) * np.exp(-time * (6 if ringing else 1) / decay)
        if ringing:
            partials = rng.uniform(0.3, 3, (3, 1)).astype(np.float32)
            burst += np.sin(partials * time).sum(0) * np.exp(-time / decay)
        out[start : start + time.size] += burst * np.exp(rng.normal(0, 0.7))
    return out


def room(rng: Generator) -> np.ndarray:
    """A diffuse impulse response whose treble dies first."""
    time = np.arange(RATE * 3 // 4) / RATE
    rt60 = rng.uniform(0.15, 1.0)
    low = lfilter([0.3], [1, -0.7], rng.standard_normal(time.size))
    high = rng.standard_normal(time.size) * rng.uniform(0.2, 0.6)
    tail = low * 10 ** (-3 * time / rt60) + high * 10 ** (-4.5 * time / rt60)
    return tail * (time > rng.uniform(0.001, 0.01))

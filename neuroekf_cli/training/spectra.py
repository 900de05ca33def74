"""A clip as one long spectrum, in which speed, tone, room and bandwidth are all cheap to change."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.fft import next_fast_len, rfft

from neuroekf_cli.training import synthetic
from neuroekf_cli.training.corpus import RATE, Clip, Clips, excerpt

FRAMES, HOP = 192, 768
SIZE = FRAMES * HOP
HZ = np.fft.rfftfreq(SIZE, 1 / RATE).astype(np.float32)
OCTAVES = np.log2(1 + HZ[::16] / 30)  # Curves are drawn on a coarse grid.
_LOW = SIZE // 6  # Up to 8 kHz.
_BLOCK = SIZE // 192  # 250 Hz.
_EARLY_SECONDS = 0.05


def level(spectrum: np.ndarray) -> float:
    """The rms of its samples, with the treble counting less, as it does to the ear."""
    low, high = (np.vdot(part, part).real for part in (spectrum[:_LOW], spectrum[_LOW:]))
    return float(np.sqrt(2 * (low + 0.3 * high))) + 1e-9


def spectrum_of(samples: np.ndarray, size: int | None = None) -> np.ndarray:
    """Any number of samples is taken to last as long as a clip, which resamples them."""
    found = rfft(np.float32(samples), size, norm="forward")[: HZ.size]
    return np.pad(found, (0, HZ.size - found.size))


def samples_for(clip: Clip, rng: Generator, speed: float = 1) -> np.ndarray:
    return excerpt(clip, rng, next_fast_len(round(SIZE * speed * clip.rate / RATE), real=True))


def warped(samples: np.ndarray, rng: Generator) -> np.ndarray:
    """The same sound at a speed that wanders, which bends its pitch and its rhythm."""
    bend = rng.uniform(0.02, 0.15) * synthetic.wander(rng, samples.size, rng.uniform(0.5, 4))
    places = np.cumsum(np.exp(bend), dtype=float)
    places *= (samples.size - 1) / places[-1]
    return np.interp(places, np.arange(samples.size), samples).astype(np.float32)


def curve(decibels: np.ndarray) -> np.ndarray:
    return np.repeat(np.float32(10 ** (decibels / 20)), 16)[: HZ.size]


def ripple(rng: Generator, spread: float) -> np.ndarray:
    knots = rng.normal(0, spread, rng.integers(6, 19))
    return np.interp(OCTAVES, np.linspace(0, OCTAVES[-1], knots.size), knots)


def low_pass(top: float, leak: float = 0) -> np.ndarray:
    return np.clip((np.float32(top) - HZ) / 150, np.float32(leak), 1)


def with_treble(spectrum: np.ndarray, rng: Generator) -> np.ndarray:
    """A narrow voice, continued to 24 kHz with shifted copies of its top, which keep its rhythm.

    Real treble is scarce, and a guide that seldom hears any learns to doubt it.
    """
    blocks = spectrum[:-1].reshape(-1, _BLOCK)
    rms = np.sqrt((blocks.real**2 + blocks.imag**2).mean(1)) + np.float32(1e-12)
    edge = int(np.flatnonzero(rms > 0.06 * np.median(rms[16:26]))[-1]) - 3  # Under the roll-off.
    if not 26 <= edge < 72:
        return spectrum
    tops = np.concatenate([np.arange(edge - width, edge) for width in rng.integers(5, 12, 14)])
    sources = tops[: len(blocks) - edge]
    slope = rng.uniform(-0.55, -0.05) + rng.normal(0, 0.7, len(sources))
    wanted = rms[edge - 4 : edge].mean() * 10 ** (np.cumsum(slope) / 20)
    added = blocks[sources] * (wanted / rms[sources]).astype(np.float32)[:, None]
    return np.concatenate([spectrum[: edge * _BLOCK], added.ravel(), spectrum[-1:]])


def room(rng: Generator, measured: Clips) -> tuple[np.ndarray, np.ndarray]:
    """The response of a whole room, and that of its direct sound and first 50 ms."""
    if measured and rng.random() < 0.7:
        clip = measured.draw(rng)
        response, rate = clip.samples(0, 2 * clip.rate), clip.rate
        direct = int(np.argmax(np.abs(response) > 0.5 * np.abs(response).max()))
        response = response[max(0, direct - 8) :]
    else:
        response, rate = synthetic.room(rng), RATE
    size = next_fast_len(round(SIZE * rng.uniform(0.85, 1.15) * rate / RATE), real=True)
    whole = spectrum_of(response, size)
    early = spectrum_of(response[: int(_EARLY_SECONDS * RATE * size / SIZE)], size)
    wet = 1.0 if rng.random() < 0.5 else rng.uniform(0.1, 1)
    scale = wet / (float(np.sqrt(np.mean(np.abs(whole[300:12000]) ** 2))) + 1e-12)
    return (1 - wet) + scale * whole, (1 - wet) + scale * early

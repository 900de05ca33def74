"""Noises, notes and rooms made from random numbers, for what recorded collections are thin on."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.ndimage import uniform_filter1d
from scipy.signal import istft, lfilter, stft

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
    pole = rng.uniform(0.965, 0.997)
    bright = lfilter([1 - pole], [1, -pole], white(rng, size))
    dull = lfilter([1 - pole], [1, -pole], bright)
    gust = np.exp(rng.uniform(0.1, 0.7) * wander(rng, size, rng.uniform(1, 10)))
    return (gust * (dull + rng.uniform(0, 0.3) * gust * bright)).astype(np.float32)


def hum(rng: Generator, size: int) -> np.ndarray:
    """Mains hum, an engine whose speed drifts, or a whine."""
    pitch = rng.choice([50, 60, 100, 120, rng.uniform(20, 140), 10 ** rng.uniform(2.4, 4.25)])
    most = 3 if 140 < pitch < 1100 else int(rng.integers(3, 90))  # More would be a sung note.
    orders = np.arange(1, max(2, min(int(20000 / pitch), most)))
    series = np.zeros(1025, complex)
    strength = orders ** -rng.uniform(0, 1.5) * np.exp(rng.normal(0, 1, orders.size))
    series[orders] = strength * np.exp(2j * np.pi * rng.random(orders.size))
    drift = 1 + rng.choice([0, 0.004, 0.025]) * wander(rng, size, 0.6).astype(float)
    phase = np.cumsum(drift * (pitch * 8192 / RATE)).astype(np.int64) % 8192
    return np.fft.irfft(series, 8192).astype(np.float32)[phase]


def clicks(rng: Generator, size: int) -> np.ndarray:
    """Crackle, keys and crockery: bursts and ringing partials that die away."""
    out = np.zeros(size, np.float32)
    decay = 10 ** rng.uniform(0.7, 3.5)
    time = np.arange(int(6 * decay), dtype=np.float32)
    ringing = rng.random() < 0.5
    for start in rng.integers(size - time.size, size=rng.integers(1, 4 + int(120 / decay**0.4))):
        burst = white(rng, time.size) * np.exp(-time * (6 if ringing else 1) / decay)
        if ringing:
            partials = 10 ** rng.uniform(-1, 0.3, (3, 1)).astype(np.float32)
            burst += np.sin(partials * time).sum(0) * np.exp(-time / decay)
        out[start : start + time.size] += burst * np.exp(rng.normal(0, 0.7))
    return out


def chirps(rng: Generator, size: int) -> np.ndarray:
    """Birds and insects: phrases of gliding or trilled tones, above any voice's pitch."""
    out = np.zeros(size, np.float32)
    for _ in range(rng.integers(1, 6)):
        length = int(RATE * 10 ** rng.uniform(-1.7, -0.4))
        time = np.linspace(0, 1, length, dtype=np.float32)
        trill = np.sin(time * np.float32(2 * np.pi * rng.uniform(10, 120) * length / RATE))
        bend = rng.normal(0, 0.3) * (time - 0.5) + rng.normal(0, 0.6) * (time - 0.5) ** 2
        pitch = rng.uniform(1800, 8000) * np.exp(bend + rng.choice([0, 0.1]) * rng.random() * trill)
        phase = np.float32(np.cumsum(np.minimum(pitch, 11500) * (2 * np.pi / RATE)))
        tone = np.sin(phase) + 10 ** rng.uniform(-2.5, -0.5) * np.sin(2 * phase)
        note = tone * np.sin(np.pi * time) ** 2 * np.exp(rng.normal(0, 0.7))
        first, period = rng.integers(size - length), int(length * rng.uniform(1, 3))
        for start in range(first, size - length, period)[: rng.integers(1, 14)]:
            out[start : start + length] += note * np.float32(rng.uniform(0.5, 1))
    return out


def chimes(rng: Generator, size: int) -> np.ndarray:
    """Bleeps, door bells and ring tones: a few pure partials, held or dying away."""
    out = np.zeros(size, np.float32)
    ratios = np.r_[1, rng.uniform(1.2, 5, rng.integers(3))][:, None]
    strengths = np.r_[1, 10 ** rng.uniform(-1.5, 0, len(ratios) - 1)]
    base, dying = 10 ** rng.uniform(2.55, 3.5), rng.choice([0, rng.uniform(2, 6)])
    time = np.arange(min(size - 1, int(RATE * 10 ** rng.uniform(-1, 0.25)))) / RATE
    shape = np.exp(-dying * time / time[-1]) * np.minimum(1, 300 * np.minimum(time, time[::-1]))
    for start in rng.integers(size - time.size, size=rng.integers(1, 2 + size // RATE)):
        pitch = base * 2 ** (rng.choice([0, 0, -4, 3, 5]) / 12)
        note = strengths @ np.sin(np.float32(2 * np.pi * pitch * ratios * time))
        out[start : start + time.size] += note * shape
    return out


def bells(rng: Generator, size: int) -> np.ndarray:
    """Bells, bowls and gongs: many partials that beat, and ring on for seconds after a stroke."""
    time, ringing = np.arange(size, dtype=np.float32) / RATE, np.zeros(size, np.float32)
    lowest, lasting = 10 ** rng.uniform(1.9, 3), 10 ** rng.uniform(0, 1.2)
    ratios = np.cumsum(np.r_[1, rng.uniform(0.3, 1.8, rng.integers(3, 14))])
    for ratio in ratios ** rng.uniform(1, 1.4):
        if lowest * ratio < RATE / 2:
            beating = 1 + rng.uniform(0, 0.6) * np.sin(rng.uniform(2, 40) * time)
            strength = 10 ** rng.uniform(-1.2, 0) * np.exp(-time * float(ratio) ** 0.5 / lasting)
            ringing += strength * beating * np.sin(np.float32(2 * np.pi * lowest * ratio) * time)
    out = ringing.copy()
    for start in rng.integers(size, size=rng.choice([0, 0, 1, 4])):
        out[start:] += ringing[: size - start] * rng.uniform(0.3, 1)
    return out


def horns(rng: Generator, size: int) -> np.ndarray:
    """Car horns, alarms and sirens: one or two buzzing tones, in blasts or gliding up and down."""
    time = np.arange(size) / RATE
    cycle = time * 10 ** rng.uniform(-0.7, 0.6) + rng.random()
    sweep = rng.choice([0, 0, 0.15, 0.4]) * rng.choice([np.sin(2 * np.pi * cycle), cycle % 1 > 0.5])
    phase = np.cumsum(rng.uniform(280, 1100) / RATE * np.exp(sweep))
    series = np.r_[0, np.arange(1, 15) ** -rng.uniform(0.3, 3) * np.exp(rng.normal(0, 0.7, 14))]
    period = np.fft.irfft(series, 4096)
    ratios = (1, rng.uniform(1.15, 1.3))[: rng.integers(1, 3)]
    tone = sum(period[(4096 * ratio * phase).astype(int) % 4096] for ratio in ratios)
    blasts = wander(rng, size, rng.uniform(0.5, 5)) + 3 * sweep.any() * rng.random()
    return (tone * np.clip(40 * (blasts - 0.5), 0, 1)).astype(np.float32)


def sung(rng: Generator, speech: np.ndarray, rate: int) -> np.ndarray:
    """The same words, slower and to a tune: a buzz on the notes takes their spectral envelope."""
    size, hop = speech.size, rate // 50
    beat = int(rate * rng.uniform(0.13, 0.4))
    degrees = np.cumsum(rng.choice([-2, -1, 0, 0, 1, 2], size // beat + 1)).clip(-5, 5)
    notes = np.round(degrees * 12 / 7).repeat(beat * rng.choice([1, 1, 2, 4], degrees.size))[:size]
    glide = np.exp(-1 / (rate * rng.uniform(0.005, 0.05)))
    vibrato = rng.uniform(0, 0.5) * np.sin(np.arange(size) * (2 * np.pi * rng.uniform(5, 7) / rate))
    notes = lfilter([1 - glide], [1, -glide], notes) + vibrato
    notes += rng.uniform(0.05, 0.5) * wander(rng, size, 4 * RATE / rate)
    pitch = rng.uniform(120, 440) * 2 ** (notes / 12)
    phase, orders = np.pi * np.cumsum(pitch) / rate, rate // (2 * pitch)
    buzz = (np.sin((2 * orders + 1) * phase) / np.sin(phase) - 1) / np.sqrt(2 * orders)
    power = np.abs(stft(speech, nperseg=2 * hop)[2]) ** 2
    low, high = (part.sum(0) + 1e-12 for part in np.split(power, [hop // 3]))
    dwelling = np.where(low > np.maximum(high, 0.3 * low.mean()), rng.uniform(1.3, 4), 1)
    taken = np.searchsorted(np.cumsum(dwelling), np.arange(power.shape[1])).clip(max=low.size - 1)
    voiced = (low / (low + 2 * high))[taken]
    buzzing, hissing = (stft(x, nperseg=2 * hop)[2] for x in (buzz, white(rng, size)))
    envelope = uniform_filter1d(power, 9, 0).clip(0) * (low + high) ** -rng.uniform(0, 0.5)
    source = buzzing * voiced + hissing * (1.05 - voiced)
    return istft(source * np.sqrt(envelope[:, taken]), nperseg=2 * hop)[1][:size]


def thumps(rng: Generator, size: int) -> np.ndarray:
    """A handled microphone, and breath that pops on it."""
    envelope = np.zeros(size, np.float32)
    for _ in range(rng.integers(1, 7)):
        time = np.linspace(0, 7, int(RATE * rng.uniform(0.05, 0.4)), dtype=np.float32)
        start, shape = rng.integers(size - time.size), np.minimum(20 * time, np.exp(-time))
        envelope[start : start + time.size] += shape * np.exp(rng.normal(0, 0.6))
    return wind(rng, size) * envelope


def held_note(rng: Generator, size: int) -> np.ndarray:
    """A vowel sung more steadily than any recording has it: harmonics under sharp formants."""
    pitch = 2 ** rng.uniform(np.log2(85), np.log2(1000))
    orders = np.arange(1, int(rng.uniform(6000, 16000) / pitch))
    strength = orders ** -rng.uniform(0.3, 1.5) + 0j
    for low, high in ((300, 900), (900, 2200), (2400, 3200), (3300, 4200))[: rng.integers(3, 5)]:
        centre, hz = rng.uniform(low, high), orders * pitch
        strength /= 1 - (hz / centre) ** 2 + 1j * hz * rng.uniform(70, 250) / centre**2
    period = np.fft.irfft(np.r_[0, strength], 1 << 16).astype(np.float32)
    time = np.arange(size) / RATE
    bend = rng.choice([0, 0.04]) * rng.random() * np.sin(2 * np.pi * rng.uniform(4.5, 7) * time)
    bend += rng.choice([0, 0.004]) * wander(rng, size, 4)
    note = period[
        np.cumsum((1 + bend) * (pitch * period.size / RATE)).astype(np.int64) % period.size
    ]
    fade = np.clip(np.minimum(time, time[::-1]) / rng.uniform(0.02, 0.3), 0, 1)
    return (note * fade / note.std()).astype(np.float32)


def pulses(rng: Generator, size: int) -> np.ndarray:
    """A laugh's envelope over one clip: bursts that start sharply, four to seven a second."""
    beats = np.linspace(0, 3 * rng.uniform(4, 7), size) + 0.1 * wander(rng, size, 1) + 1
    burst, within = beats.astype(int), beats % 1 / rng.uniform(0.25, 0.7)
    shape = np.sin(np.pi * np.minimum(within, 1) ** rng.uniform(0.25, 0.7))
    levels = np.exp(rng.normal(0, 0.4, 24)) * (rng.random(24) < 0.85)
    return (1.5 * shape * levels[burst] + 10 ** rng.uniform(-2.5, -0.8)).astype(np.float32)


def room(rng: Generator) -> np.ndarray:
    """A direct sound, some echoes, and a diffuse tail whose treble dies first."""
    rt60 = 10 ** rng.uniform(-0.75, 0.2)
    time = np.arange(int(RATE * rt60), dtype=np.float32) / RATE
    low = np.float32(lfilter([0.11], [1, -0.89], white(rng, time.size)))
    high = white(rng, time.size) * rng.uniform(0.05, 0.3)
    tail = low * np.exp(-6.9 * time / rt60) + high * np.exp(-rng.uniform(9, 16) * time / rt60)
    tail *= time > rng.uniform(0.001, 0.012)
    tail /= np.linalg.norm(tail)
    tail[rng.integers(RATE // 500, RATE // 25, 6)] += rng.normal(0, 0.2, 6)
    tail[0] = 10 ** rng.uniform(-0.3, 0.7)
    return tail


def tune(rng: Generator, size: int, rate: int) -> np.ndarray:
    """Chords and a melody, plucked or held as on an organ. Recorded music is thin on those."""
    out, beat = np.zeros(size + 4 * rate, np.float32), int(rate * rng.uniform(0.15, 0.6))
    key, scale = rng.uniform(100, 260), np.array([0, 2, 4, 5, 7, 9, 11])
    for chord in ([0, 2, 4], [7], [-7])[: rng.integers(1, 4)]:
        length = beat * (rng.choice([2, 4, 6]) if len(chord) > 1 else rng.choice([1, 1, 2]))
        ring = rng.choice([0, rng.uniform(1, 8)])
        time = np.arange(rate if ring else length, dtype=np.float32) / rate
        edges = np.minimum(time / rng.uniform(0.002, 0.05), time[::-1] / 0.02).clip(max=1)
        bent = time + rng.choice([0, 3e-4 * rng.random()]) * np.sin(rng.uniform(30, 42) * time)
        orders = np.arange(1, rng.integers(3, 13), dtype=np.float32)[:, None]
        strengths = orders ** -rng.uniform(0.5, 1.6) * np.exp(rng.normal(0, 0.4, orders.shape))
        shape = np.float32(strengths * np.exp(-ring * orders**0.6 * time) * edges)
        for start in range(0, size, length):
            for degree in rng.integers(7) + np.array(chord):
                hz = key * 2 ** (degree // 7 + scale[degree % 7] / 12) * orders
                partials = np.sin(np.float32(2 * np.pi * hz * bent)) * (hz < 0.45 * rate)
                out[start : start + len(time)] += (shape * partials).sum(0)
    return out[:size]

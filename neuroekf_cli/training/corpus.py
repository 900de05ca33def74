"""Folders of recordings as 16 kHz clips, decoded once and kept in a cache."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from scipy.ndimage import uniform_filter
from scipy.signal import ShortTimeFFT, get_window

RATE = 16000
_STORED_RMS = 1024.0  # int16 with 30 dB of headroom: half the memory, and quick to convert.


def remove_hiss(speech: np.ndarray) -> np.ndarray:
    """Turn a recording's own steady noise down by up to 15 dB, so the guide does not learn it."""
    if speech.size < RATE:
        return speech
    stft = ShortTimeFFT(np.sqrt(get_window("hann", 512)), 256, RATE)
    spectrum = stft.stft(speech)
    power = np.abs(spectrum) ** 2
    loudness = power[3:].sum(0)
    live = loudness > 1e-8 * loudness.mean()
    pauses = live & (loudness <= np.percentile(loudness[live], 8))
    if loudness[pauses].mean() > 0.01 * loudness.mean():  # No real pause to learn from.
        return speech
    hiss = power[:, pauses].mean(1, keepdims=True)
    gain = np.clip(1 - 2 * hiss / (uniform_filter(power, 3) + 1e-12), 0.18, 1)
    return stft.istft(spectrum * gain, k1=speech.size)


def cache_clip(
    path: Path, cache: Path, decode: Callable[[Path], np.ndarray], *, speech: bool
) -> Path:
    """Where the file now lies as an int16 array at a fixed rms; an empty one if it is silent."""
    status = path.stat()
    key = f"{path.resolve()!r} {status.st_size} {status.st_mtime_ns} {speech}"
    stored = cache / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npy"
    if not stored.exists():
        clip = decode(path)
        if clip.size and clip.std() > 0:
            clip = remove_hiss(clip) if speech else clip
            clip = (clip - clip.mean()) * (_STORED_RMS / clip.std())
        else:
            clip = clip[:0]
        partial = stored.with_suffix(".part.npy")
        np.save(partial, np.clip(np.round(clip), -32767, 32767).astype(np.int16))
        partial.replace(stored)
    return stored


class Clips:
    """Random excerpts at about unit rms. Longer clips are drawn more often, but not pro rata."""

    def __init__(self, cached: Sequence[Path]) -> None:
        self._clips = [clip for clip in map(np.load, cached) if clip.size]
        self._edges = np.cumsum([clip.size**0.6 for clip in self._clips])

    def excerpt(self, rng: np.random.Generator, size: int, speed: float = 1.0) -> np.ndarray:
        clip = self._clips[np.searchsorted(self._edges, rng.uniform(0, self._edges[-1]))]
        needed = int(size * speed) + 4
        if clip.size < needed:  # A short event recurs, after a gap.
            gap = rng.integers(needed - clip.size) if rng.random() < 0.6 else 0
            clip = np.pad(clip, (0, gap))
            piece = np.resize(np.roll(clip, rng.integers(clip.size)), needed)
        else:
            start = rng.integers(clip.size - needed + 1)
            piece = clip[start : start + needed]
        samples = piece * np.float32(1 / _STORED_RMS)
        if speed != 1:
            samples = soxr.resample(samples, RATE * speed, RATE, "MQ")
        return samples[:size]


class Corpus(NamedTuple):
    """Cached clips, and room impulse responses."""

    speech: list[Path]
    noise: list[Path]
    rooms: list[np.ndarray]

    def split(self) -> tuple[Corpus, Corpus]:
        """For training and for validation: one file in 25 is held back, if there are 13."""

        def part(files: list[Path], held: bool) -> list[Path]:
            return [f for i, f in enumerate(files) if (i % 25 == 12) == held] or files

        training, validation = (
            Corpus(part(self.speech, held), part(self.noise, held), self.rooms)
            for held in (False, True)
        )
        return training, validation

"""Folders of recordings as clips that are decoded once, cached, and read through memory maps."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr

from neuroekf_cli.io import atomic
from neuroekf_cli.training.targets import has_treble, remove_hiss

RATE = 48000  # Mixtures have this rate. A clip keeps its own, if that is lower.
WEIGHT_FILE = "weight.txt"  # In a folder: how often its recordings are drawn.
_STORED_RMS = 1024.0  # int16 with 30 dB of headroom: half the memory, and quick to convert.
_CACHE_VERSION = 2
_HELD_BACK_ONE_IN = 25


class Clip(NamedTuple):
    stored: Path
    rate: int
    size: int
    treble: bool  # Whether it has sound of its own above 8 kHz.
    folder: Path
    weight: float = 1  # It is drawn so many times as often.

    def samples(self, start: int = 0, size: int | None = None) -> np.ndarray:
        """At about unit rms."""
        mapped = np.memmap(self.stored, np.int16, "r")
        return np.asarray(mapped[start:][:size]) * np.float32(1 / _STORED_RMS)


def cache_clip(
    path: Path, cache: Path, decode: Callable[[Path], tuple[np.ndarray, int]], role: str
) -> Clip | None:
    """None if the file is silent. `role` is a field of `Corpus`."""
    status = path.stat()
    key = f"{path.resolve()!r} {status.st_size} {status.st_mtime_ns} {role} {RATE} {_CACHE_VERSION}"
    stored = cache / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.pcm"
    facts = stored.with_suffix(".txt")
    if not (stored.exists() and facts.exists()):
        samples, rate = decode(path)
        if not samples.size or not samples.std() > 0:
            return None
        samples = ((samples - samples.mean()) / samples.std()).astype(np.float32)
        if rate > RATE:
            samples, rate = soxr.resample(samples, rate, RATE), RATE
        samples = remove_hiss(samples, rate) if role in ("speech", "voices") else samples
        scale = 32767 / np.abs(samples).max() if role == "rooms" else _STORED_RMS
        rounded = np.clip(np.round(samples * scale), -32767, 32767).astype(np.int16)
        atomic.write_bytes(facts, f"{rate} {has_treble(samples, rate):d}".encode())
        atomic.write_bytes(stored, rounded.tobytes())
    rate, treble = map(int, facts.read_text().split())
    return Clip(stored, rate, stored.stat().st_size // 2, bool(treble), path.parent)


class Clips:
    """Draws clips. A long one and a large folder come more often, but not pro rata."""

    def __init__(self, clips: Sequence[Clip], treble_weight: float = 1) -> None:
        self._clips = clips
        shares = [(clip.size / clip.rate) ** 0.6 for clip in clips]
        totals: Counter[Path] = Counter()
        seconds: Counter[Path] = Counter()
        for clip, share in zip(clips, shares, strict=True):
            totals.update({clip.folder: share})
            seconds.update({clip.folder: clip.size / clip.rate})
        folders = [seconds[clip.folder] ** 0.5 / totals[clip.folder] for clip in clips]
        favour = [clip.weight * treble_weight**clip.treble for clip in clips]
        self._edges = np.cumsum(np.prod([shares, folders, favour], 0))

    def __bool__(self) -> bool:
        return bool(self._clips)

    def draw(self, rng: np.random.Generator) -> Clip:
        return self._clips[np.searchsorted(self._edges, rng.uniform(0, self._edges[-1]))]


def excerpt(clip: Clip, rng: np.random.Generator, size: int) -> np.ndarray:
    if clip.size >= size:
        return clip.samples(int(rng.integers(clip.size - size + 1)), size)
    # A short event recurs, often after a gap.
    gap = int(rng.integers(size - clip.size)) if rng.random() < 0.6 else 0
    samples = np.pad(clip.samples(), (0, gap))
    return np.resize(np.roll(samples, rng.integers(samples.size)), size)


class Corpus(NamedTuple):
    speech: list[Clip]
    noise: list[Clip]
    voices: list[Clip]  # Laughter, song, whispers and shouts.
    rooms: list[Clip]  # Impulse responses.

    @property
    def has_treble(self) -> bool:
        return any(clip.treble for clip in self.speech)

    def split(self) -> tuple[Corpus, Corpus]:
        """For training and for validation. A role with one file has it in both."""

        def part(clips: list[Clip], held: bool) -> list[Clip]:
            first = min(len(clips), _HELD_BACK_ONE_IN) // 2
            chosen = [c for i, c in enumerate(clips) if (i % _HELD_BACK_ONE_IN == first) == held]
            return chosen or clips

        training, validation = (Corpus(*(part(c, held) for c in self)) for held in (False, True))
        return training, validation

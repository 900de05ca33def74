"""What the page plays and shows of one recording."""

from __future__ import annotations

import base64
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import quote

import numpy as np
import soundfile as sf

from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.overview import Overview
from neuroekf_cli.dsp.resample import resample_blocks
from neuroekf_cli.errors import warnings_to
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import extension, library_name
from neuroekf_cli.io.series import Source
from neuroekf_cli.jobs import evaluate, signals
from neuroekf_cli.jobs.pairing import Trio
from neuroekf_cli.plots import speech
from neuroekf_cli.scoring.alignment import Recording, delay_between, openings, side_by_side
from neuroekf_cli.scoring.moments import Moment, MomentFinder

EMBEDDED_SECONDS = 30
_ORDER = ("noisy", "enhanced", "removed", "clean")
_BROWSERS_PLAY = ("wav", "flac", "mp3", "ogg", "opus", "m4a", "mp4", "webm")
_WAV_SUBTYPES = ("PCM_U8", "PCM_16", "PCM_24", "FLOAT")
# `enhance` and `evaluate` pass over *.preview.* files, so these never become inputs.
_COMPANION = re.compile(rf"\d+-({'|'.join(_ORDER)})\.preview\.flac")
_LEAST_GAIN_DB = 1.5


class Track(NamedTuple):
    audio: str  # A URL.
    lead: float  # Seconds by which it is later than the enhanced version.
    image: str
    seconds: float
    rate: int


class Review(NamedTuple):
    tracks: dict[str, Track]
    moments: list[Moment]
    gain_db: float  # Of the enhanced version, undone before it was subtracted.


class Companions:
    """The folder beside the page, for audio that is too long to go inside it."""

    def __init__(self, page: Path) -> None:
        self._page, self._folder = page, page.with_name(f"{page.stem}.files")
        self._written: set[Path] = set()

    def existing(self) -> list[Path]:
        return [path for path in self._folder.glob("*") if _COMPANION.fullmatch(path.name)]

    def url(self, path: Path) -> str:
        """Relative, so that the page and the recordings can move together."""
        try:
            relative = os.path.relpath(path.resolve(), self._page.resolve().parent)
        except ValueError:  # On another drive.
            return path.resolve().as_uri()
        return quote(os.fsencode(Path(relative).as_posix()))

    def store(self, name: str, recording: Recording) -> str:
        path = self._folder / f"{name}.preview.flac"
        with atomic.writing(path) as partial:
            _encode(recording, library_name(partial))
        self._written.add(path)
        return self.url(path)

    def remove_stale(self) -> None:
        for path in set(self.existing()) - self._written:
            path.unlink()


def _embedded(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _encode(recording: Recording, file: IO[bytes] | str | bytes) -> None:
    """FLAC, since a lossy codec would add artefacts of its own to the comparison."""
    assert recording.rate
    rate, channels = min(recording.rate, 48000), 2 if recording.channels == 2 else 1
    blocks = (b if channels == 2 else b.mean(1, keepdims=True) for b in recording.blocks())
    try:
        with sf.SoundFile(file, "w", rate, channels, "PCM_16", format="FLAC") as flac:
            for block in resample_blocks(blocks, channels, recording.rate, rate):
                flac.write(np.clip(block, -1, 1))
    except sf.SoundFileError as error:
        raise OSError(str(error)) from error


def _browsers_play(source: Source) -> bool:
    flaws: list[str] = []
    with warnings_to(flaws.append), signals.stream(source) as signal:
        info = signal.info
    if flaws or source.columns or not info or info.channels > 2:
        return False
    if extension(source.path) == "wav":
        return info.container in ("WAV", "WAVEX") and info.subtype in _WAV_SUBTYPES
    return extension(source.path) in _BROWSERS_PLAY and not info.subtype.startswith("ALAC")


def _gain_db(noisy: np.ndarray, enhanced: np.ndarray, delay: int, rate: int) -> float:
    """A denoiser leaves the strongest bins alone, so their ratio shows a change of level."""
    noisy, enhanced = noisy[max(0, delay) :], enhanced[max(0, -delay) :]
    before, after = (
        stft.power_spectra(x[: min(len(noisy), len(enhanced))], stft.hop_size(rate))
        for x in (noisy, enhanced)
    )
    strong = (after > after.max() / 100) & (before > 0)
    gain = 10 * np.log10(np.percentile(after[strong] / before[strong], 75)) if strong.any() else 0
    return float(gain) if abs(gain) > _LEAST_GAIN_DB else 0.0


def _picture(recording: Recording, delay: int) -> speech.Picture:
    assert recording.rate
    view = Overview(recording.rate, recording.channels)
    for block in recording.between(delay):
        view.add(block)
    return view.picture()


def review(number: int, trio: Trio, companions: Companions) -> Review:
    versions = {role: evaluate.recording(source) for role, source in trio.versions.items()}
    enhanced, rate = versions["enhanced"], versions["enhanced"].rate
    assert rate
    delays, moments, gain_db = dict.fromkeys(_ORDER, 0), [], 0.0
    matched = {role: version.at_rate(rate) for role, version in versions.items()}
    for role in sorted(versions.keys() - {"enhanced"}):
        ours, theirs = openings(enhanced, matched[role])
        delays[role] = delay_between(ours, theirs, rate)
        if role == "noisy":
            gain_db = _gain_db(theirs, ours, delays[role], rate)

    def pairs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        noisy = matched["noisy"].between(delays["noisy"])
        for before, after in side_by_side(noisy, enhanced.blocks(), enhanced.channels):
            yield before, after * 10 ** (-gain_db / 20)

    if "noisy" in versions:
        finder = MomentFinder(rate)
        for pair in pairs():
            finder.add(*pair)
        moments = finder.moments()
        removed = enhanced._replace(blocks=lambda: (before - after for before, after in pairs()))
        versions["removed"] = matched["removed"] = removed
    roles = [role for role in _ORDER if role in versions]
    pictures = {role: _picture(matched[role], delays[role]) for role in roles}

    def audio(role: str) -> str:
        if pictures[role].seconds <= EMBEDDED_SECONDS:
            _encode(versions[role], buffer := io.BytesIO())
            return _embedded("audio/flac", buffer.getvalue())
        if (source := trio.versions.get(role)) and _browsers_play(source):
            return companions.url(source.path)
        return companions.store(f"{number}-{role}", versions[role])

    tracks = {
        role: Track(
            audio(role),
            delays[role] / rate,
            _embedded("image/jpeg", image),
            pictures[role].seconds,
            rate,
        )
        for role, image in speech.strips(pictures).items()
    }
    return Review(tracks, moments, gain_db)

"""What the page plays and shows of one recording: a copy and a spectrogram of each version."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import soundfile as sf

from neuroekf_cli.dsp.overview import Overview
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import library_name
from neuroekf_cli.plots import speech
from neuroekf_cli.review.companions import Companions
from neuroekf_cli.scene.analysis import timeline_of
from neuroekf_cli.scoring.alignment import Replayable
from neuroekf_cli.scoring.loudness import LoudnessMeter
from neuroekf_cli.scoring.timeline import Timeline

Spans = Sequence[Sequence[float]]  # Each from and to, in seconds and in order.
MOST_PLAYERS = 50
_MOST_RATE = 48000
_ROWS = 256  # Of a spectrogram, about.
_FAINT_PEAK = 0.03  # Under this, 16 bits would add a noise of their own.
_UNGATED_PEAK = 10  # A recording is measured as if it peaked here, far over the meter's gate.


class Recorded(TypedDict):
    audio: str  # A name among the companions.
    image: str
    seconds: float  # Of the picture, which has silence where the audio is cut.
    volume: float  # The gain, at most 1, that matches it to the other versions.


class Media(TypedDict):
    tracks: dict[str, Recorded]
    rate: int


def folded(block: np.ndarray) -> np.ndarray:
    """Mono or stereo, which every browser plays."""
    return block if block.shape[1] <= 2 else block.mean(1, keepdims=True)


def playable(recording: Replayable, rate: int | None = None) -> Replayable:
    assert recording.rate
    channels = 2 if recording.channels == 2 else 1
    narrow = Replayable(lambda: map(folded, recording.blocks()), recording.rate, channels)
    return narrow.at_rate(min(rate or recording.rate, _MOST_RATE))


def scene_of(recording: Replayable) -> Timeline:
    assert recording.rate
    return timeline_of(recording.blocks(), recording.rate, recording.channels)


def uncut(recording: Replayable, cuts: Spans) -> Replayable:
    """With silence in the place of each cut, so that it lines up with the other versions."""
    assert recording.rate
    rate = recording.rate

    def silence(start: int, end: int) -> Iterator[np.ndarray]:
        for at in range(start, end, rate):
            yield np.zeros((min(rate, end - at), recording.channels))

    def blocks() -> Iterator[np.ndarray]:
        ahead = [(round(start * rate), round(end * rate)) for start, end in reversed(cuts)]
        position = 0
        for block in recording.blocks():
            while ahead and ahead[-1][0] <= position + len(block):
                start, end = ahead.pop()
                head, block = np.split(block, [max(0, start - position)])
                yield head
                yield from silence(start, end)
                position = end
            position += len(block)
            yield block

    return recording._replace(blocks=lambda: filter(len, blocks()))


def _survey(
    recording: Replayable, cuts: Spans, spoken: Spans
) -> tuple[speech.Picture, float | None]:
    """Its spectrogram, and its loudness however faint it is.

    Only the `spoken` stretches count, if any do: noise in the pauses would pull the figure down.
    """
    assert recording.rate
    view = Overview(recording.rate, recording.channels)
    meter = LoudnessMeter(recording.rate, recording.channels)
    edges, done = np.ravel(spoken if len(spoken) else (0, np.inf)) * recording.rate, 0
    for block in uncut(recording, cuts).blocks():
        view.add(block)
        inside = np.searchsorted(edges, np.arange(done, done + len(block)), "right") % 2 == 1
        meter.add(block[inside])
        done += len(block)
    picture = view.picture()
    step = max(1, picture.power.shape[1] // _ROWS)
    rows = np.arange(0, picture.power.shape[1], step)
    picture = picture._replace(power=np.add.reduceat(picture.power, rows, 1))
    lift = 20 * np.log10(_UNGATED_PEAK / (picture.peaks.max() or 1))
    if (loudness := meter.loudness(lift)) is None:
        return picture, None
    if recording.channels == 1:
        loudness += 3.01  # A browser plays it on both sides.
    return picture, float(loudness - lift)


def _volumes(known: Mapping[str, float], matched: bool) -> dict[str, float]:
    """All come down to the quietest. What was removed keeps its level beside the original."""
    compared = {role: lufs for role, lufs in known.items() if matched and role != "removed"}
    gains = {role: min(compared.values()) - lufs for role, lufs in compared.items()}
    excess = known.get("removed", -np.inf) - known.get("noisy", np.inf)
    gains["removed"] = gains.get("noisy", 0) - max(0, excess)
    return {role: float(10 ** (gain / 20)) for role, gain in gains.items()}


def _encode(recording: Replayable, path: Path, gain: float, faint: bool) -> None:
    """FLAC adds no artefacts to the comparison, and a browser seeks in it to the sample."""
    assert recording.rate
    file, subtype = library_name(path), "PCM_24" if faint else "PCM_16"
    try:
        with sf.SoundFile(
            file, "w", recording.rate, recording.channels, subtype, format="FLAC"
        ) as flac:
            for block in recording.blocks():
                flac.write(np.clip(gain * block, -1, 1))
    except sf.SoundFileError as error:
        atomic.check_room(path)
        raise OSError(str(error)) from error


def store(
    companions: Companions,
    number: int,
    versions: Mapping[str, Replayable],
    scene: Mapping[str, Any],
    cuts: Spans = (),
    offset: float = 0.0,
) -> Media:
    """The versions are aligned, but for the enhanced one's `cuts`.

    `scene` is as in the JSON, where the audio starts at `offset` seconds.
    """
    passages = (passage for passage in scene["passages"] if passage["kind"] == "speech")
    spoken = [(passage["start"] - offset, passage["end"] - offset) for passage in passages]
    rate = min(_MOST_RATE, max(version.rate or 0 for version in versions.values()))
    versions = {role: playable(version, rate) for role, version in versions.items()}
    found = {r: _survey(v, cuts if r == "enhanced" else (), spoken) for r, v in versions.items()}
    peaks = {role: float(picture.peaks.max()) for role, (picture, _) in found.items()}
    # A float file may pass full scale. What was removed comes down with its original.
    gains = {role: 1 / max(1, peak) for role, peak in peaks.items()}
    if "removed" in gains:
        gains["removed"] = min(gains["removed"], gains["noisy"])
    levels = {
        r: lufs + 20 * np.log10(gains[r]) for r, (_, lufs) in found.items() if lufs is not None
    }
    # Without speech, matching would only turn the original down to what is left of it.
    volumes = dict.fromkeys(versions, 1.0) | _volumes(levels, matched=bool(spoken))
    pictures = {
        role: picture._replace(power=picture.power * (gains[role] * volumes[role]) ** 2)
        for role, (picture, _) in found.items()
    }
    faint = any(0 < peak < _FAINT_PEAK for role, peak in peaks.items() if role != "removed")
    tracks = {}
    with atomic.explained(companions.folder):
        companions.folder.mkdir(parents=True, exist_ok=True)
        for role, content in speech.strips(pictures).items():
            audio, image = (f"{number}-{role}.preview.{kind}" for kind in ("flac", "jpg"))
            companions.waiting(image).write_bytes(content)
            _encode(versions[role], companions.waiting(audio), gains[role], faint)
            seconds = pictures[role].seconds
            tracks[role] = Recorded(audio=audio, image=image, seconds=seconds, volume=volumes[role])
    return Media(tracks=tracks, rate=rate)

"""What an audio file is, and which container and encoding an output gets."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass, field
from pathlib import Path

from neuroekf_cli.errors import NeuroEKFError

PIPE = Path("-")  # Standard input or output.

# libsndfile's name for a container, by file extension.
CONTAINERS = {"wav": "WAV", "wave": "WAV", "bwf": "WAV", "rf64": "RF64", "w64": "W64"}
CONTAINERS |= {"flac": "FLAC", "aif": "AIFF", "aiff": "AIFF", "aifc": "AIFF", "caf": "CAF"}
CONTAINERS |= {"ogg": "OGG", "oga": "OGG", "opus": "OGG", "mp3": "MP3", "au": "AU"}
# ffmpeg's muxer and the encoder for its audio.
FFMPEG_MUXERS = {
    "m4a": ("mp4", "aac"),
    "m4b": ("mp4", "aac"),
    "aac": ("adts", "aac"),
    "wma": ("asf", "wmav2"),
    "mka": ("matroska", "flac"),
    "mp4": ("mp4", "aac"),
    "m4v": ("mp4", "aac"),
    "3gp": ("3gp", "aac"),
    "mov": ("mov", "aac"),
    "mkv": ("matroska", "flac"),
    "webm": ("webm", "libopus"),
    "avi": ("avi", "pcm_s16le"),
    "mts": ("mpegts", "aac"),
}
EXTENSIONS = (*CONTAINERS, *FFMPEG_MUXERS)
_OPUS_RATES = (8000, 12000, 16000, 24000, 48000)
_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_NEXT_BEST = {
    "PCM_U8": ("PCM_S8", "PCM_16"),
    "PCM_S8": ("PCM_U8", "PCM_16"),
    **dict.fromkeys(("FLOAT", "DOUBLE", "PCM_32", "ALAC_32"), ("FLOAT", "PCM_24")),
    **dict.fromkeys(("ALAC_20", "ALAC_24"), ("PCM_24",)),
}

Chunk = tuple[bytes, bytes]  # Name and body.


@dataclass(frozen=True)
class AudioInfo:
    rate: int
    channels: int
    container: str = "WAV"  # libsndfile's name, "RAW" or "FFMPEG".
    subtype: str = "FLOAT"
    frames: int | None = None  # What the header claims. Trust only what can be read.
    tags: dict[str, str] = field(default_factory=dict)  # Those that any container can take.
    chunks: tuple[Chunk, ...] = ()  # Metadata as the container stores it.
    channel_mask: int | None = None
    path: Path | None = None


@dataclass(frozen=True)
class Encoding:
    container: str  # libsndfile's name, "RAW", or an extension that ffmpeg writes.
    subtype: str
    rate: int


def extension(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def library_name(path: Path) -> str | bytes:
    """A name that soundfile can open even if it is not valid UTF-8."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)


def family(container: str) -> str:
    """Containers of one family store metadata alike."""
    return "WAV" if container in ("WAVEX", "RF64") else container


def _container(source: AudioInfo, kind: str | None) -> str:
    if source.container == "RAW" and kind in ("raw", "pcm"):
        return "RAW"
    if kind is None:
        if source.container != "FFMPEG":
            return source.container
        kind = extension(source.path) if source.path else ""
    if kind in FFMPEG_MUXERS:
        return kind
    if kind not in CONTAINERS:
        raise NeuroEKFError(
            f"cannot write the format '{kind}'. Add --format wav, or use one of: "
            f"{', '.join(EXTENSIONS)}."
        )
    same = family(source.container) == CONTAINERS[kind]
    return source.container if same else CONTAINERS[kind]


def _subtype(source: AudioInfo, container: str, kind: str | None, asked: str | None) -> str:
    import soundfile as sf

    if container in FFMPEG_MUXERS:
        if asked:
            raise NeuroEKFError(f"--subtype does not apply to {container}. Leave it out.")
        return "FLOAT"
    if container == "RAW":
        offered = ["PCM_16", "PCM_24", "PCM_32", "FLOAT"]
    elif container == "MP3":
        offered = ["MPEG_LAYER_III"]
    elif container == "OGG":
        offered = ["OPUS"] if kind == "opus" else ["VORBIS", "OPUS"]
    else:
        offered = [s for s in sf.available_subtypes(container) if not s.startswith("MPEG")]
    if asked and asked not in offered:
        raise NeuroEKFError(f"{container} cannot hold {asked}. Use one of: {', '.join(offered)}.")
    wishes = (asked, source.subtype, *_NEXT_BEST.get(source.subtype, ()), "PCM_16")
    return next((wish for wish in wishes if wish and wish in offered), offered[0])


def choose_encoding(
    source: AudioInfo, kind: str | None, subtype: str | None = None, rate: int | None = None
) -> Encoding:
    """As near the source as the request allows. `kind` is an extension, or None for no change."""
    container = _container(source, kind)
    subtype, rate = _subtype(source, container, kind, subtype), rate or source.rate
    rates = {"OPUS": _OPUS_RATES, "MPEG_LAYER_III": _MP3_RATES}.get(subtype)
    if rates and rate not in rates:
        raise NeuroEKFError(f"{subtype} cannot hold {rate} Hz. Add --output-rate 48000.")
    most = {"MP3": 2, "FLAC": 8}.get(container)
    if most and source.channels > most:
        raise NeuroEKFError(f"{container} holds at most {most} channels. Write WAV instead.")
    return Encoding(container, subtype, rate)

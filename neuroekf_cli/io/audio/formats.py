"""What an audio file is, and which container and encoding an output gets."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path

from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.io.audio import bitrate as bitrates

PIPE = Path("-")  # Standard input or output.

# libsndfile's name for a container, by file extension.
CONTAINERS = {"wav": "WAV", "wave": "WAV", "bwf": "WAV", "rf64": "RF64", "w64": "W64"}
CONTAINERS |= {"flac": "FLAC", "aif": "AIFF", "aiff": "AIFF", "aifc": "AIFF", "caf": "CAF"}
CONTAINERS |= {"ogg": "OGG", "oga": "OGG", "opus": "OGG", "mp3": "MP3", "au": "AU"}
# ffmpeg's muxer and the codec for its audio.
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
    "webm": ("webm", "opus"),
    "avi": ("avi", "pcm_s16le"),
    "mts": ("mpegts", "aac"),
}
EXTENSIONS = (*CONTAINERS, *FFMPEG_MUXERS)
_OPUS_RATES = (8000, 12000, 16000, 24000, 48000)
_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_AAC_RATES = (*_MP3_RATES, 64000, 88200, 96000)
_AC3_RATES = (32000, 44100, 48000)
_FFMPEG_RATES = {"opus": _OPUS_RATES, "aac": _AAC_RATES, "ac3": _AC3_RATES, "eac3": _AC3_RATES}
LIBRARY_CODECS = {"MPEG_LAYER_III": "mp3", "OPUS": "opus", "VORBIS": "vorbis"}
_PCM_SUBTYPES = {"s16": "PCM_16", "s24": "PCM_24", "s32": "PCM_32", "f32": "FLOAT", "f64": "FLOAT"}
_PCM_CODECS = {f"pcm_{k}{end}": v for k, v in _PCM_SUBTYPES.items() for end in ("le", "be")}
_MOST_CHANNELS = {"mp3": 2, "wmav2": 2, "flac": 8, "alac": 8, "aac": 8}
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
    channel_mask: int | None = None  # WAVE's, whatever the format. See `layout`.
    path: Path | None = None
    codec: str = ""  # ffmpeg's name, if it is lossy or ffmpeg reads it.
    bitrate: int | None = None  # If it is lossy.


@dataclass(frozen=True)
class Encoding:
    container: str  # libsndfile's name, "RAW", or an extension that ffmpeg writes.
    subtype: str
    rate: int
    codec: str = ""  # ffmpeg's name, if it is lossy or ffmpeg writes it.
    bitrate: int | None = None  # If it is lossy.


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


def _for_library(
    source: AudioInfo, container: str, kind: str | None, subtype: str | None, rate: int
) -> Encoding:
    subtype = _subtype(source, container, kind, subtype)
    rates = {"OPUS": _OPUS_RATES, "MPEG_LAYER_III": _MP3_RATES}.get(subtype)
    if rates and rate not in rates:
        raise NeuroEKFError(f"{subtype} cannot hold {rate} Hz. Add --output-rate 48000.")
    return Encoding(container, subtype, rate, LIBRARY_CODECS.get(subtype, ""))


def is_same_kind(source: AudioInfo, kind: str) -> bool:
    return source.container == "FFMPEG" and extension(source.path or Path()) == kind


def _for_ffmpeg(source: AudioInfo, kind: str, subtype: str | None, rate: int) -> Encoding:
    if subtype:
        raise NeuroEKFError(f"--subtype does not apply to {kind}. Leave it out.")
    muxer, codec = FFMPEG_MUXERS[kind]
    kept = ["alac", "flac", *_PCM_CODECS, *(("ac3", "eac3") if codec == "aac" else ())]
    if is_same_kind(source, kind) and source.codec in kept:
        codec = source.codec
    if muxer == "matroska" and source.channels > _MOST_CHANNELS.get(codec, source.channels):
        codec = "pcm_s24le"
    subtype = _PCM_CODECS.get(codec, "FLOAT")
    if codec in ("alac", "flac"):
        subtype = "PCM_16" if source.subtype == "PCM_16" else "PCM_24"
    rates = _FFMPEG_RATES.get(codec, (min(rate, 48000) if codec == "wmav2" else rate,))
    return Encoding(kind, subtype, next((r for r in rates if r >= rate), rates[-1]), codec)


def choose_encoding(
    source: AudioInfo,
    kind: str | None,
    subtype: str | None = None,
    rate: int | None = None,
    bitrate: int | None = None,
) -> Encoding:
    """As near the source as the request allows. `kind` is an extension, or None for no change."""
    container, rate = _container(source, kind), rate or source.rate
    if container in FFMPEG_MUXERS:
        chosen = _for_ffmpeg(source, container, subtype, rate)
    else:
        chosen = _for_library(source, container, kind, subtype, rate)
    codec = chosen.codec or container.lower()
    if source.channels > (most := _MOST_CHANNELS.get(codec, source.channels)):
        raise NeuroEKFError(f"{codec.upper()} holds at most {most} channels. Write WAV instead.")
    if codec not in bitrates.LOSSY:
        if bitrate:
            warn(f"--bitrate is ignored, since {codec.upper()} has no bit rate to choose.")
        return chosen
    known = (bitrate, source.bitrate, source.codec == codec)
    return replace(chosen, bitrate=bitrates.choose(codec, chosen.rate, source.channels, *known))

"""What an audio file is, and which container and encoding an output gets."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from neuroekf_cli.errors import NeuroEKFError, flag, warn
from neuroekf_cli.io.audio import bitrate as bitrates
from neuroekf_cli.io.audio import layout

PIPE = Path("-")  # Standard input or output.

# Containers of one audio track, by file extension. --subtype chooses their encoding.
CONTAINERS = {"wav": "WAV", "wave": "WAV", "bwf": "WAV", "rf64": "RF64", "w64": "W64"}
CONTAINERS |= {"flac": "FLAC", "aif": "AIFF", "aiff": "AIFF", "aifc": "AIFF", "caf": "CAF"}
CONTAINERS |= {"ogg": "OGG", "oga": "OGG", "opus": "OGG", "mp3": "MP3", "au": "AU"}
# The others: FFmpeg's muxer, and the codec for its audio.
MEDIA = dict.fromkeys(("m4a", "m4b", "mp4", "m4v"), ("mp4", "aac"))
MEDIA |= {"mov": ("mov", "aac"), "3gp": ("3gp", "aac"), "aac": ("adts", "aac")}
MEDIA |= {"mka": ("matroska", "flac"), "mkv": ("matroska", "flac"), "webm": ("webm", "opus")}
MEDIA |= {"wma": ("asf", "wmav2"), "avi": ("avi", "pcm_s16le"), "mts": ("mpegts", "aac")}
MEDIA |= {"wmv": ("asf", "wmav2"), "ts": ("mpegts", "aac"), "m2ts": ("mpegts", "aac")}
MEDIA |= {"flv": ("flv", "aac")}
VIDEO = ("mp4", "m4v", "3gp", "mov", "mkv", "webm", "avi", "mts", "m2ts", "ts", "wmv", "flv")
MP4_MUXERS = ("mp4", "mov", "3gp")
EXTENSIONS = (*CONTAINERS, *MEDIA)
PCM_KINDS = (*(k for k, name in CONTAINERS.items() if name not in ("OGG", "MP3")), "raw", "pcm")
# What is read but not written, and the format that stands in for it.
STAND_INS = dict.fromkeys(("amr", "awb", "ac3", "eac3", "mp2", "wv", "ape", "sph", "voc"), "wav")
STAND_INS |= dict.fromkeys(("mpg", "mpeg", "vob", "ogv"), "mkv")
STAND_INS |= {"asf": "wmv", "3g2": "3gp", "3gpp": "3gp", "weba": "webm", "snd": "au"}

# FFmpeg's codec for each of libsndfile's subtypes.
CODECS = {"PCM_S8": "pcm_s8", "PCM_16": "pcm_s16be", "PCM_24": "pcm_s24be", "PCM_32": "pcm_s32be"}
CODECS |= {"FLOAT": "pcm_f32be", "DOUBLE": "pcm_f64be", "ULAW": "pcm_mulaw", "ALAW": "pcm_alaw"}
_PLAIN = tuple(CODECS)
_WAVE = ("PCM_U8", *_PLAIN[1:], "IMA_ADPCM", "MS_ADPCM", "GSM610")
CODECS |= {"IMA_ADPCM": "adpcm_ima_wav", "MS_ADPCM": "adpcm_ms", "GSM610": "gsm_ms"}
CODECS |= {"PCM_U8": "pcm_u8", "MPEG_LAYER_III": "mp3", "OPUS": "opus", "VORBIS": "vorbis"}
SUBTYPES = {c.replace("be", end): s for s, c in CODECS.items() for end in ("be", "le")}
_OFFERED = {
    **dict.fromkeys(("WAV", "W64"), _WAVE),
    **dict.fromkeys(("WAVEX", "RF64"), _WAVE[:-3]),
    **dict.fromkeys(("AIFF", "AU"), _PLAIN),
    "RAW": ("PCM_16", "PCM_24", "PCM_32", "FLOAT"),
    "CAF": (*_PLAIN, "ALAC_16", "ALAC_24"),
    "FLAC": ("PCM_16", "PCM_24"),
    "MP3": ("MPEG_LAYER_III",),
    "OGG": ("VORBIS", "OPUS"),
}
_NEXT_BEST = {"PCM_U8": "PCM_S8", "PCM_S8": "PCM_U8"}
_NEXT_BEST |= dict.fromkeys(("FLOAT", "DOUBLE", "PCM_32", "ALAC_24"), "PCM_24")
_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
RATES = {"mp3": _MP3_RATES, "aac": (*_MP3_RATES, 64000, 88200, 96000)}
RATES |= {"opus": (8000, 12000, 16000, 24000, 48000), "ac3": _MP3_RATES[6:], "eac3": _MP3_RATES[6:]}
_MOST_CHANNELS = {"mp3": 2, "wmav2": 2, "flac": 8, "alac": 8, "aac": 8, "ac3": 6, "eac3": 6}

Chunk = tuple[bytes, bytes]  # Name and body.


class Chapter(NamedTuple):
    start: float  # In seconds.
    end: float  # A marker ends where it starts.
    title: str


class Cover(NamedTuple):
    data: bytes
    mime: str
    kind: int = 3  # ID3's picture type, which FLAC and WMA share. 3 is the front cover.
    description: str = ""
    size: tuple[int, int] = (0, 0)  # Width and height, if they are known.


class Picture(NamedTuple):
    """A video's picture track, which a cover is not."""

    rate: Fraction  # Frames a second.
    size: tuple[int, int]
    time_code: str | None = None  # Of its first frame.

    @property
    def grid(self) -> Fraction | None:
        """The rate at which cuts fall between its frames, unless that would be too coarse."""
        return self.rate if self.rate >= 10 else None


@dataclass(frozen=True)
class AudioInfo:
    rate: int
    channels: int
    container: str = "WAV"  # One of `CONTAINERS`, "RAW" or "FFMPEG".
    subtype: str = "FLOAT"
    frames: int | None = None  # What the header claims. Trust only what can be read.
    tags: dict[str, str] = field(default_factory=dict)  # Those that any container can take.
    chunks: tuple[Chunk, ...] = ()  # A WAV's metadata, as it is stored.
    channel_mask: int | None = None  # WAVE's, whatever the format. See `layout`.
    path: Path | None = None
    codec: str = ""  # FFmpeg's name, if FFmpeg reads it.
    bitrate: int | None = None  # If it is lossy.
    chapters: tuple[Chapter, ...] = ()
    covers: tuple[Cover, ...] = ()
    picture: Picture | None = None
    tracks: tuple[int, ...] = ()  # The audio tracks that FFmpeg reads, counted from 1.
    track_channels: tuple[int, ...] = ()  # The channels of each, which stand side by side.

    @property
    def has_video(self) -> bool:
        return self.picture is not None


@dataclass(frozen=True)
class Encoding:
    container: str  # One of `CONTAINERS`, "RAW", or an extension in `MEDIA`.
    subtype: str
    rate: int
    codec: str = ""  # FFmpeg's name, if it is lossy or FFmpeg writes it.
    bitrate: int | None = None  # If it is lossy.
    track_channels: tuple[int, ...] = ()  # If the channels go back into several tracks.

    @property
    def muxer(self) -> str:
        """FFmpeg's name for the container."""
        muxer = MEDIA[self.container][0] if self.container in MEDIA else family(self.container)
        # Cameras put QuickTime's PCM into MP4, and more programs read that than MP4's own.
        return "mov" if muxer in MP4_MUXERS and self.codec.startswith("pcm") else muxer.lower()


def extension(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def library_name(path: Path) -> str | bytes:
    """A name that soundfile can open even if it is not valid UTF-8."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)


def family(container: str) -> str:
    """Containers of one family store metadata alike."""
    return "WAV" if container in ("WAVEX", "RF64") else container


def is_same_kind(source: AudioInfo, kind: str) -> bool:
    return source.container == "FFMPEG" and extension(source.path or Path()) == kind


def nearest_rate(codec: str, rate: int) -> int:
    """The next that the codec has, or its highest."""
    rates = RATES.get(codec, (min(rate, 48000) if codec == "wmav2" else rate,))
    return next((offered for offered in rates if offered >= rate), rates[-1])


def _container(source: AudioInfo, kind: str | None) -> str:
    if source.container == "RAW" and kind in ("raw", "pcm"):
        return "RAW"
    if kind is None:
        if source.container != "FFMPEG":
            return source.container
        kind = extension(source.path) if source.path else ""
    if kind in MEDIA:
        return kind
    if kind not in CONTAINERS:
        raise NeuroEKFError(
            f"cannot write the format '{kind}'. Add {flag('format', 'wav')}, or use one of: "
            f"{', '.join(EXTENSIONS)}."
        )
    if source.has_video and is_same_kind(source, kind) and CONTAINERS[kind] == "OGG":
        raise NeuroEKFError(
            f"it is a video, and its picture cannot be written to Ogg. Add {flag('format', 'mkv')} "
            f"to keep it, or {flag('format', 'wav')} for the sound alone."
        )
    same = family(source.container) == CONTAINERS[kind]
    return source.container if same else CONTAINERS[kind]


def _for_audio(
    source: AudioInfo, container: str, kind: str | None, asked: str | None, rate: int
) -> Encoding:
    offered = ("OPUS",) if kind == "opus" else _OFFERED[container]
    if container == "OGG" and layout.lacks_subwoofer(source.channel_mask, source.channels):
        offered, rate = ("OPUS",), nearest_rate("opus", rate)  # Vorbis would assume one.
    flac = container == "FLAC"
    if container == "OGG" and kind != "opus" and source.codec == "flac" and asked not in offered:
        flac = kind == "oga" or source.container == "OGG"
    offered = _OFFERED["FLAC"] if flac else offered
    if asked and asked not in offered:
        raise NeuroEKFError(
            f"{container} cannot hold this audio as {asked}. Use one of: {', '.join(offered)}."
        )
    wishes = (asked, source.subtype, _NEXT_BEST.get(source.subtype), "PCM_16")
    subtype = next((wish for wish in wishes if wish and wish in offered), offered[0])
    codec = "flac" if flac else CODECS.get(subtype, "alac")
    if rate != nearest_rate(codec, rate):
        raise NeuroEKFError(f"{subtype} cannot hold {rate} Hz. Add {flag('output_rate', 48000)}.")
    by_others = family(container) in ("WAV", "RAW", "W64", "AU")
    return Encoding(container, subtype, rate, "" if by_others else codec)


def _for_media(source: AudioInfo, kind: str, subtype: str | None, rate: int) -> Encoding:
    if subtype:
        raise NeuroEKFError(f"{flag('subtype')} does not apply to {kind}. Leave it out.")
    (muxer, codec), split = MEDIA[kind], source.track_channels
    if len(split) < 2 or sum(split) != source.channels or muxer in ("adts", "asf", "flv"):
        split = ()
    linear = source.codec in SUBTYPES and source.codec.startswith(("pcm_s", "pcm_f"))
    kept = ("alac", "flac", *(("ac3", "eac3") if codec == "aac" else ()))
    if is_same_kind(source, kind) and (linear or source.codec in kept):
        codec = source.codec
    if muxer == "matroska" and max(split or [source.channels]) > _MOST_CHANNELS.get(codec, 64):
        codec = "pcm_s24le"
    subtype = SUBTYPES[codec] if codec.startswith("pcm") else "FLOAT"
    if codec in ("alac", "flac"):
        subtype = "PCM_16" if source.subtype == "PCM_16" else "PCM_24"
    return Encoding(kind, subtype, nearest_rate(codec, rate), codec, track_channels=split)


def choose_encoding(
    source: AudioInfo,
    kind: str | None,
    subtype: str | None = None,
    rate: int | None = None,
    bitrate: int | None = None,
) -> Encoding:
    """As near the source as the options allow. `kind` is an extension, or None for no change."""
    container, rate = _container(source, kind), rate or source.rate
    if container in MEDIA:
        chosen = _for_media(source, container, subtype, rate)
    else:
        chosen = _for_audio(source, container, kind, subtype, rate)
    codec, widest = chosen.codec, max(chosen.track_channels or [source.channels])
    if widest > (most := _MOST_CHANNELS.get(codec, widest)):
        raise NeuroEKFError(
            f"{codec.upper()} holds at most {most} channels. "
            f"Add {flag('mixdown', True)} or {flag('mono', True)}, or write WAV instead."
        )
    if codec not in bitrates.LOSSY:
        if bitrate:
            warn(
                f"{flag('bitrate')} is ignored, since this {container.upper()} has no bit rate to "
                "choose."
            )
        return chosen
    # The source's rate was for all its channels, of which a mixdown has fewer.
    share = source.channels / (sum(source.track_channels) or source.channels)
    known = (bitrate, source.bitrate and round(source.bitrate * share))
    return replace(chosen, bitrate=bitrates.choose(codec, chosen.rate, source.channels, *known))

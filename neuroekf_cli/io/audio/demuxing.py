"""A file's streams and packets through PyAV, on one clock, and what FFmpeg has to say of them."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.stream import Discard, Disposition
from mutagen.id3 import BitPaddedInt

from neuroekf_cli.io.audio.wav_header import is_wav

# No playlists: a file must not be able to make FFmpeg open other files or the network.
_DEMUXERS = "mov,matroska,avi,aac,asf,mpegts,mpeg,flv,ogg,mp3,flac,wav,w64,caf,aiff,au,amr,ac3,eac3"
_DEMUXERS += ",wv,ape,nistsphere,voc,ircam"
_OPTIONS = {"format_whitelist": _DEMUXERS, "protocol_whitelist": "file,subfile"}
_PROBED_BYTES = 1 << 19
# PyAV 18, the last for Python 3.11, fails on tags that are not UTF-8 unless it is told not to.
_LENIENT: Any = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}

# Demuxers step over damage, and only their log tells. `av.logging.Capture` collects it.
av.logging.set_level(av.logging.WARNING)
av.logging.set_skip_repeated(False)
logging.getLogger("libav").addHandler(logging.NullHandler())


def open_file(path: Path, span: range | None = None) -> InputContainer:
    """`span` is the bytes to take for the file. A WAV's audio reaches to their end."""
    part = f"subfile,,start,{span.start},end,{span.stop},,:" if span else ""
    with path.open("rb") as file:
        start = file.seek(span.start if span else 0)
        opening, end = file.read(12), span.stop if span else file.seek(0, os.SEEK_END)
    options, demuxer = _OPTIONS | ({"ignore_length": "1"} if is_wav(opening) else {}), None
    # Behind a large cover FFmpeg does not look for the format, and goes by the file's name.
    tag_bytes = 10 + BitPaddedInt(opening[6:10]) if opening.startswith(b"ID3") else 0
    if _PROBED_BYTES < tag_bytes < end - start:
        rest = range(start + tag_bytes, end)
        with suppress(av.FFmpegError), open_file(path, rest) as behind:
            demuxer = kind(behind)
    url = f"{part}file:{path.absolute()}"
    return av.open(url, "r", demuxer, container_options=options, **_LENIENT)


def printable(text: str) -> str:
    """PyAV passes on bytes that are not UTF-8, which mutagen would refuse."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def kind(file: InputContainer) -> str:
    return file.format.name.partition(",")[0]


def is_cover(stream: Any) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


def pictures(file: InputContainer) -> list[Any]:
    return [stream for stream in file.streams.video if not is_cover(stream)]


def frame_rate(stream: Any) -> Fraction:
    """The rate that a variable one keeps to, or else its mean."""
    usual = [rate for rate in (stream.guessed_rate, stream.average_rate) if rate and rate <= 240]
    return Fraction(usual[0] if usual else 25)


def has_video(file: InputContainer) -> bool:
    return bool(pictures(file))


def codec(stream: Any) -> str:
    return stream.codec_context.codec.canonical_name if stream.codec_context else ""


def names(sound: Any) -> list[str]:
    """Of the channels of a decoded frame, or of a codec's context."""
    return [channel.name for channel in sound.layout.channels]


def origin(file: InputContainer) -> Fraction:
    """When the file begins. Matroska counts in an encoder's delay, which the decoder drops."""
    start = Fraction(file.start_time or 0, av.time_base)
    return max(Fraction(0), start) if kind(file) == "matroska" else start


def packets(file: InputContainer, wanted: Sequence[Any]) -> Iterator[av.Packet]:
    """Of the wanted streams. Where a transport stream's clock is set anew, it runs on."""
    indices, resets = {stream.index for stream in wanted}, kind(file) in ("mpegts", "mpeg")
    for stream in file.streams:
        stream.discard = Discard.default if resets or stream.index in indices else Discard.all
    offsets = [Fraction(0)]  # After each reset. All streams take the same, and so stay in sync.
    clocks: dict[int, tuple[int, Fraction]] = {}  # The resets that a stream has met, and its time.
    for packet in file.demux():
        index, base = packet.stream.index, packet.time_base
        if resets and packet.dts is not None and packet.pts is not None:
            met, due = clocks.get(index, (len(offsets) - 1, packet.dts * base + offsets[-1]))
            if packet.stream.type not in ("audio", "video"):
                met = len(offsets) - 1
            elif not -0.5 < packet.dts * base + offsets[met] - due < 10:
                met += 1
                if met == len(offsets):
                    offsets.append(due - packet.dts * base)
            packet.dts += round(offsets[met] / base)
            packet.pts += round(offsets[met] / base)
            clocks[index] = met, (packet.dts + (packet.duration or 0)) * base
        if packet.size and index in indices:
            yield packet

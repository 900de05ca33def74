"""Whether a container can take a stream without encoding it again, found out by trying."""

from __future__ import annotations

import io
from contextlib import suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer, OutputContainer

from neuroekf_cli.io.audio import demuxing
from neuroekf_cli.io.audio.formats import MP4_MUXERS

# Dolby Vision's and 360° video's boxes are "unofficial".
OPTIONS = {"fflags": "+bitexact", "strict": "unofficial"}
_MOST_PACKETS_TO_A_KEY_FRAME = 600


def add(stream: Any, output: OutputContainer, tagged: bool = False) -> Any:
    """`tagged`: with the source's codec tag. Otherwise the muxer gives the codec's usual one."""
    copy = output.add_stream_from_template(stream, opaque=True)
    if stream.type == "video":
        copy.codec_context.framerate = rate = stream.average_rate or stream.guessed_rate or 25
        copy.codec_context.sample_aspect_ratio = stream.sample_aspect_ratio or Fraction(0)
        if output.format.name == "avi":  # It has a frame for each tick.
            copy.time_base = 1 / Fraction(rate)
    if tagged:
        copy.codec_context.codec_tag = stream.codec_context.codec_tag
    return copy


def _trial(
    muxer: str, stream: Any, tagged: bool = False, packet: av.Packet | None = None
) -> bytes | None:
    """A file with a copy of the stream, or None if the muxer refuses."""
    with suppress(ValueError, av.FFmpegError):
        with av.open(content := io.BytesIO(), "w", muxer, container_options=OPTIONS) as trial:
            copy = add(stream, trial, tagged)
            trial.add_stream("libopus" if muxer == "webm" else "aac")  # Some refuse to be empty.
            trial.start_encoding()
            if packet is not None:
                packet.stream, packet.pts, packet.dts = copy, 0, 0
                trial.mux(packet)
        return content.getvalue()
    return None


def is_held(muxer: str, stream: Any) -> bool:
    """MPEG-TS, AVI and ASF take anything, as bytes without meaning."""
    same = demuxing.kind(stream.container) == muxer
    if muxer in ("mpegts", "avi", "asf") and not same and stream.type not in ("audio", "video"):
        return False
    return _trial(muxer, stream) is not None and (stream.type != "data" or bool(stream.name))


def _key_frame(file: InputContainer, stream: Any) -> av.Packet | None:
    packets = islice(demuxing.packets(file, [stream]), _MOST_PACKETS_TO_A_KEY_FRAME)
    with suppress(av.FFmpegError):
        return next((p for p in packets if p.is_keyframe and not p.is_discard), None)
    return None


def _decoded(stream: Any, packet: av.Packet | None) -> tuple[int, bytes] | None:
    """The bits of a pixel, and the pixels, whatever the container says of their colours."""
    if packet is None or not stream.codec_context:
        return None
    with suppress(ValueError, av.FFmpegError):
        for frame in (*stream.decode(packet), *stream.decode(None)):
            colours = {"src_colorspace": "ITU601", "src_color_range": "MPEG"}
            pixels = frame.to_ndarray(format="rgb24", threads=1, **colours)
            return frame.format.bits_per_pixel, np.ascontiguousarray(pixels).tobytes()
    return None


def _picture_in(content: bytes, muxer: str) -> tuple[int, bytes] | None:
    with suppress(av.FFmpegError), av.open(io.BytesIO(content), "r", muxer) as file:
        for stream in file.streams.video:
            return _decoded(stream, next(demuxing.packets(file, [stream]), None))
    return None


def needs_tag(muxer: str, path: Path, index: int) -> bool | None:
    """Whether a picture track's copy must have the source's codec tag. None if no copy will do.

    The tag can be all that names the pixel format, as with raw video, Ut Video and ProRes, and
    muxers accept much that they cannot describe. So a key frame is sent through and compared.
    """
    with demuxing.open_file(path) as file:
        stream, kind = file.streams[index], demuxing.kind(file)
        picture = _decoded(stream, _key_frame(file, stream))
    alike = kind == muxer or (kind == "mov" and muxer in MP4_MUXERS)
    for tagged in (alike, not alike):
        with demuxing.open_file(path) as file:  # Muxing uses a packet up.
            stream = file.streams[index]
            content = _trial(muxer, stream, tagged, _key_frame(file, stream) if picture else None)
        if content is not None and (not picture or _picture_in(content, muxer) == picture):
            return tagged
    return None

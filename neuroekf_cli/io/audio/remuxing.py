"""A source's picture, other tracks and tags, copied around the new sound."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer, OutputContainer
from av.stream import Discard

from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.io.audio import demuxing
from neuroekf_cli.io.audio.edit import Edit
from neuroekf_cli.io.audio.formats import MP4_MUXERS

# Dolby Vision's and 360° video's boxes are "unofficial".
OPTIONS = {"fflags": "+bitexact", "strict": "unofficial"}
_TEXT_CODECS = {"matroska": "subrip", "webm": "webvtt"} | dict.fromkeys(MP4_MUXERS, "mov_text")
_MILLISECOND = Fraction(1, 1000)


def label(copy: Any, stream: Any, edit: Edit, new_sound: bool = False) -> None:
    kept = (tag for tag in stream.metadata.items() if not new_sound or edit.keeps(tag[0]))
    copy.metadata.update(kept)
    copy.disposition = stream.disposition


def _copy_of(stream: Any, output: OutputContainer) -> Any:
    copy, muxer = output.add_stream_from_template(stream, opaque=True), output.format.name
    if stream.type == "video":
        copy.codec_context.framerate = rate = stream.average_rate or stream.guessed_rate or 25
        copy.codec_context.sample_aspect_ratio = stream.sample_aspect_ratio or Fraction(0)
        if muxer == "avi":  # It has a frame for each tick.
            copy.time_base = 1 / Fraction(rate)
        # Apple's players refuse HEVC under FFmpeg's default name, and ProRes's is its profile.
        if muxer in MP4_MUXERS and stream.codec_context.codec_tag.startswith(
            ("hvc1", "dvh1", "ap")
        ):
            copy.codec_context.codec_tag = stream.codec_context.codec_tag
    return copy


def _holds(muxer: str, stream: Any) -> bool:
    """Whether the muxer takes a copy. MPEG-TS and AVI take anything, as bytes without meaning."""
    same = demuxing.kind(stream.container) == muxer
    if muxer in ("mpegts", "avi") and not same and stream.type not in ("audio", "video"):
        return False
    with suppress(ValueError, av.FFmpegError):
        with av.open(io.BytesIO(), "w", muxer, container_options=OPTIONS) as trial:
            _copy_of(stream, trial)
            trial.add_stream("libopus" if muxer == "webm" else "aac")  # Some refuse to be empty.
            trial.start_encoding()
        return stream.type != "data" or bool(stream.name)
    return False


class Copier:
    def __init__(self, file: InputContainer, output: OutputContainer, edit: Edit) -> None:
        self._file, self._output, self._edit = file, output, edit
        self._copies: dict[int, Any] = {}  # By the source's index.
        self._converted: set[int] = set()
        self._packets, self._time = self._shifted(), -math.inf
        self.lost: list[str] = []

    def add(self, stream: Any) -> None:
        muxer, codec = self._output.format.name, demuxing.codec(stream)
        # The muxer makes the tracks of chapters and of the time code anew.
        remade = stream.discard == Discard.all or "timecode" in stream.metadata
        if demuxing.is_cover(stream) or (stream.type == "data" and remade):
            return
        if _holds(muxer, stream):
            copy: Any = _copy_of(stream, self._output)
        elif (
            stream.type == "subtitle"
            and codec
            and stream.codec_context.codec.text_sub
            and muxer in _TEXT_CODECS
        ):
            stream.codec_context.open()
            copy = self._output.add_stream(_TEXT_CODECS[muxer], time_base=_MILLISECOND)
            copy.codec_context.subtitle_header = stream.codec_context.subtitle_header
            self._converted.add(stream.index)
        elif stream.type == "video":
            raise NeuroEKFError(
                f"{self._edit.target.container} cannot hold this video's picture "
                f"({codec or 'of an unknown codec'}). Choose another {flag('format')}."
            )
        else:
            kin = [other.index for other in self._file.streams if other.type == stream.type]
            self.lost.append(f"{stream.type} track {kin.index(stream.index) + 1}")
            return
        label(copy, stream, self._edit)
        self._copies[stream.index] = copy

    def _shifted(self) -> Iterator[av.Packet]:
        origin, last = demuxing.origin(self._file), dict[int, int]()
        wanted = [self._file.streams[index] for index in self._copies]
        for packet in demuxing.packets(self._file, wanted) if wanted else ():
            index, shift = packet.stream.index, round(origin / packet.time_base)
            pts, dts = (time if time is None else time - shift for time in (packet.pts, packet.dts))
            if index in self._converted:
                text = self._file.streams[index].codec_context.decode2(packet)
                if not text:
                    continue
                old, packet = packet, self._copies[index].codec_context.encode_subtitle(text)
                packet.time_base, packet.duration = old.time_base, old.duration
            if dts is not None:  # Muxers refuse a time that repeats.
                last[index] = dts = max(dts, last.get(index, dts - 1) + 1)
            packet.pts, packet.dts = pts if pts is None or dts is None else max(pts, dts), dts
            packet.stream = self._copies[index]
            yield packet

    def finish(self) -> None:
        if self._edit.cuts and any(copy.type != "attachment" for copy in self._copies.values()):
            raise NeuroEKFError(
                f"cuts would put its other tracks out of step. Add {flag('format', 'wav')}."
            )
        self.copy_until(math.inf)

    def copy_until(self, seconds: float) -> None:
        """In step with the sound, so that the muxer need not hold much."""
        while self._time <= seconds and (packet := next(self._packets, None)) is not None:
            if packet.dts is not None and packet.stream.type != "subtitle":
                self._time = float(packet.dts * packet.time_base)
            self._output.mux(packet)

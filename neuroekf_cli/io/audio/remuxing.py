"""A source's picture, other tracks and tags, copied around the new sound."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer, OutputContainer
from av.stream import Discard

from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.io.audio import demuxing, picture, retiming, stream_copy
from neuroekf_cli.io.audio.edit import Edit
from neuroekf_cli.io.audio.formats import MP4_MUXERS

_TEXT_CODECS = {"matroska": "subrip", "webm": "webvtt"} | dict.fromkeys(MP4_MUXERS, "mov_text")
_MILLISECOND = Fraction(1, 1000)


def label(copy: Any, stream: Any, edit: Edit, new_sound: bool = False) -> None:
    kept = (tag for tag in stream.metadata.items() if not new_sound or edit.keeps(tag[0]))
    copy.metadata.update(kept)
    copy.disposition = stream.disposition


class Copier:
    def __init__(self, file: InputContainer, output: OutputContainer, edit: Edit) -> None:
        self._file, self._output, self._edit = file, output, edit
        self._copies: dict[int, Any] = {}  # By the source's index.
        self._converted: set[int] = set()
        self._retimers: dict[int, retiming.Retimer] = {}
        self._recoded: set[int] = set()
        moved = edit.time_map
        spans = [(start + moved.lead, end + moved.lead) for start, end in moved.cuts]
        self._cuts = retiming.Cuts(spans, moved.trimmed_end) if spans else None
        self._packets, self._time = self._copied(), -math.inf
        self.lost: list[str] = []

    def add(self, stream: Any) -> None:
        muxer, codec = self._output.format.name, demuxing.codec(stream)
        # The muxer makes the tracks of chapters and of the time code anew.
        remade = stream.discard == Discard.all or "timecode" in stream.metadata
        if demuxing.is_cover(stream) or (stream.type == "data" and remade):
            return
        if stream.type == "video":
            copy: Any = self._add_picture(stream)
        elif stream_copy.is_held(muxer, stream):
            copy = stream_copy.add(stream, self._output)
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
        else:
            kin = [other.index for other in self._file.streams if other.type == stream.type]
            self.lost.append(f"{stream.type} track {kin.index(stream.index) + 1}")
            return
        label(copy, stream, self._edit)
        self._copies[stream.index] = copy
        if self._cuts and stream.type not in ("video", "attachment"):
            kind = retiming.SoundRetimer if stream.type == "audio" else retiming.Retimer
            self._retimers[stream.index] = kind(self._cuts, stream.time_base)

    def _add_picture(self, stream: Any) -> Any:
        path, shown = self._edit.source.path, self._edit.source.picture
        assert path and shown
        if self._cuts and picture.needs_encoding(stream):
            recoder = picture.Recoder(self._output, path, stream, self._cuts, shown.grid)
            self._retimers[stream.index] = recoder
            self._recoded.add(stream.index)
            return recoder.copy
        if self._cuts:
            retimer = retiming.PictureRetimer(self._cuts, stream.time_base, shown.grid)
            self._retimers[stream.index] = retimer
        tagged = stream_copy.needs_tag(self._output.format.name, path, stream.index)
        if tagged is None:
            raise NeuroEKFError(
                f"{self._edit.target.container} cannot hold this video's picture "
                f"({demuxing.codec(stream) or 'of an unknown codec'}). "
                f"Choose another {flag('format')}."
            )
        return stream_copy.add(stream, self._output, tagged)

    def _as_played(self, packets: Iterable[av.Packet]) -> Iterator[av.Packet]:
        """A trim without encoding only hides frames. Those behind the end are left out.

        Those that later frames are decoded from must stay, and only at the start of an MP4 can
        they be hidden again.
        """
        hidden: dict[int, list[av.Packet]] = defaultdict(list)
        origin, hides = demuxing.origin(self._file), self._output.format.name in MP4_MUXERS
        for packet in packets:
            held = hidden[packet.stream.index]
            copied = packet.stream.type == "video" and packet.stream.index not in self._recoded
            if not copied or packet.pts is None:
                yield packet
            elif not packet.is_discard:
                if any(old.is_keyframe and (old.pts or 0) < packet.pts for old in held):
                    keeping = "" if hides else f"Add {flag('format', 'mp4')}, or "
                    raise NeuroEKFError(
                        "the video was cut without encoding, and the frames that were cut out "
                        f"would show again. {(keeping + 'export it anew').capitalize()}."
                    )
                yield from (*held, packet)
                held.clear()
            elif hides and packet.pts * packet.time_base < origin:
                yield packet
            else:
                held.append(packet)

    def _moved(self) -> Iterator[tuple[int, av.Packet]]:
        """Each packet at its new time, with the index of its stream in the source."""
        origin = demuxing.origin(self._file) - Fraction(self._edit.delay + self._edit.time_map.lead)
        wanted = [self._file.streams[index] for index in self._copies]
        for packet in self._as_played(demuxing.packets(self._file, wanted) if wanted else ()):
            index, shift = packet.stream.index, round(origin / packet.time_base)
            packet.pts, packet.dts = (
                t if t is None else t - shift for t in (packet.pts, packet.dts)
            )
            retimer = self._retimers.get(index)
            yield from ((index, moved) for moved in (retimer(packet) if retimer else [packet]))
        for index, retimer in self._retimers.items():
            yield from ((index, moved) for moved in retimer.flush())

    def _copied(self) -> Iterator[av.Packet]:
        last: dict[int, int] = {}
        for index, packet in self._moved():
            pts, dts = packet.pts, packet.dts
            if index in self._converted:
                decoder: Any = self._file.streams[index].codec_context
                text = decoder.decode2(packet)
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
        self.copy_until(math.inf)

    def copy_until(self, seconds: float) -> None:
        """In step with the sound, so that the muxer need not hold much."""
        while self._time <= seconds and (packet := next(self._packets, None)) is not None:
            if packet.dts is not None and packet.stream.type != "subtitle":
                self._time = float(packet.dts * packet.time_base)
            self._output.mux(packet)

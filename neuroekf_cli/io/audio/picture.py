"""A picture that is cut between its key frames, and so must be encoded again."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import OutputContainer
from av.sidedata.sidedata import Type
from av.video.frame import PictureType

from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.io.audio import demuxing
from neuroekf_cli.io.audio.formats import MP4_MUXERS
from neuroekf_cli.io.audio.retiming import Cuts, PictureRetimer

# Without B-frames, since muxers misjudge the length of those at a variable rate.
_SETTINGS = {
    "libx264": {"crf": "14", "preset": "veryfast", "bf": "0"},
    "libx265": {"crf": "15", "preset": "veryfast", "x265-params": "bframes=0:log-level=none"},
    "libvpx-vp9": {"crf": "14", "b": "0", "cpu-used": "5", "row-mt": "1", "auto-alt-ref": "0"},
    "mpeg4": {"qmin": "1", "qmax": "1", "g": "50"},
}
_ONLY_ENCODER = {"webm": "libvpx-vp9", "avi": "mpeg4"}  # By muxer.
_WOULD_BE_LOST = {
    Type.DOVI_RPU_BUFFER: "Dolby Vision",
    Type.DOVI_METADATA: "Dolby Vision",
    Type.MASTERING_DISPLAY_METADATA: "HDR mastering data",
    Type.DYNAMIC_HDR_PLUS: "HDR10+",
    Type.SPHERICAL: "360° projection",
    Type.STEREO3D: "3D layout",
}
_COLOURS = ("color_range", "color_primaries", "color_trc", "colorspace")


def needs_encoding(stream: Any) -> bool:
    """A picture of whole frames, such as ProRes, is cut without."""
    return not (stream.codec_context and stream.codec_context.codec.intra_only)


def _refusal(cause: str) -> NeuroEKFError:
    return NeuroEKFError(
        f"its picture cannot be cut without harm, since {cause}. Add {flag('format', 'wav')} for "
        f"the sound alone, and {flag('edit_list', 'cuts.otio')} to cut the picture in an editor."
    )


def _first_frame(path: Path, index: int) -> av.VideoFrame:
    with demuxing.open_file(path) as file:
        stream: Any = file.streams[index]
        for packet in (demuxing.packets(file, [stream]), [None]) if stream.codec_context else ():
            for frame in _decoded(stream, packet):
                return frame
    raise _refusal("it cannot be decoded")


def _decoded(stream: Any, packets: Iterable[av.Packet | None]) -> Iterator[av.VideoFrame]:
    for packet in packets:
        with suppress(av.InvalidDataError):  # As in a player, the frame before stands in.
            yield from stream.decode(packet)


def _encoder_for(muxer: str, stream: Any, frame: av.VideoFrame) -> str:
    name = "libx265" if demuxing.codec(stream) == "hevc" else "libx264"
    name = _ONLY_ENCODER.get(muxer, name)
    if muxer == "asf":
        raise _refusal("WMV has no good encoder")
    for kind, what in _WOULD_BE_LOST.items():
        if frame.side_data.get(kind):
            raise _refusal(f"its {what} would be lost")
    if stream.metadata.get("alpha_mode") or any(c.is_alpha for c in frame.format.components):
        raise _refusal("its transparency would be lost")
    if frame.format.name not in (form.name for form in av.Codec(name, "w").video_formats or ()):
        raise _refusal(f"its pixel format {frame.format.name} would be lost")
    if frame.interlaced_frame and name != "libx264":
        raise _refusal("its interlacing would be lost")
    return name


def _add_encoder(output: OutputContainer, path: Path, stream: Any) -> Any:
    frame, muxer = _first_frame(path, stream.index), output.format.name
    name, rate = _encoder_for(muxer, stream, frame), demuxing.frame_rate(stream)
    settings = _SETTINGS[name] | ({"flags": "+ildct+ilme"} if frame.interlaced_frame else {})
    copy: Any = output.add_stream(name, rate, settings, time_base=stream.time_base)
    encoder = copy.codec_context
    encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, frame.format.name
    encoder.sample_aspect_ratio = stream.sample_aspect_ratio or Fraction(0)
    encoder.thread_type, encoder.field_order = "AUTO", stream.codec_context.field_order
    for colour in _COLOURS:
        setattr(encoder, colour, getattr(frame, colour))
    if name == "libx265" and muxer in MP4_MUXERS:  # Apple's players know it by no other tag.
        encoder.codec_tag = "hvc1"
    if matrix := frame.side_data.get(Type.DISPLAYMATRIX):
        copy.set_display_matrix(np.frombuffer(bytes(matrix), np.int32).tolist())
    if muxer == "avi":  # It has a frame for each tick.
        copy.time_base = encoder.time_base = 1 / rate
    return copy


def check(path: Path, muxer: str) -> None:
    """Refuses a video whose picture could not be cut, before any work."""
    with demuxing.open_file(path) as file:
        for stream in filter(needs_encoding, demuxing.pictures(file)):
            try:
                with av.open(io.BytesIO(), "w", muxer) as trial:
                    _add_encoder(trial, path, stream).codec_context.open()
            except av.FFmpegError:
                codec = stream.codec_context
                size = f"{codec.width} by {codec.height}"
                raise _refusal(f"the encoder refuses this picture of {size}") from None


class Recoder(PictureRetimer):
    """Takes the source's packets, and gives those of `copy`, its new stream."""

    def __init__(
        self, output: OutputContainer, path: Path, stream: Any, cuts: Cuts, grid: Fraction | None
    ) -> None:
        super().__init__(cuts, stream.time_base, grid)
        self._stream, self.copy = stream, _add_encoder(output, path, stream)
        self._lengths: list[Fraction] = []  # Of the frames that are in the encoder.
        stream.thread_type = "AUTO"

    def _encoded(self, frames: Iterable[av.VideoFrame | None]) -> Iterator[av.Packet]:
        for frame in frames:
            if frame is not None:
                frame.time_base, frame.pict_type = self._stream.time_base, PictureType.NONE
                self._lengths.append(frame.duration * self._stream.time_base)
            for packet in self.copy.encode(frame):
                packet.duration = round(self._lengths.pop(0) / packet.time_base)
                yield packet

    def __call__(self, packet: av.Packet | None) -> Iterator[av.Packet]:
        for frame in _decoded(self._stream, [packet]):
            yield from self._encoded(super().__call__(frame))

    def flush(self) -> Iterator[av.Packet]:
        yield from self(None)
        yield from self._encoded([*super().flush(), None])

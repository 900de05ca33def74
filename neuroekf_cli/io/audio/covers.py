"""The pictures that a file carries with its tags, as FFmpeg finds them."""

from __future__ import annotations

from itertools import islice

import av
from av.container import InputContainer
from av.stream import Disposition

from neuroekf_cli.io.audio import demuxing
from neuroekf_cli.io.audio.formats import Cover

# ID3's picture types in their order, which FFmpeg hands over by name.
_KINDS = (
    *("Other", "32x32 pixels 'file icon'", "Other file icon", "Cover (front)", "Cover (back)"),
    *("Leaflet page", "Media (e.g. label side of CD)", "Lead artist/lead performer/soloist"),
    *("Artist/performer", "Conductor", "Band/Orchestra", "Composer", "Lyricist/text writer"),
    *("Recording Location", "During recording", "During performance", "Movie/video screen capture"),
    *(
        "A bright coloured fish",
        "Illustration",
        "Band/artist logotype",
        "Publisher/Studio logotype",
    ),
)


def _cover(packet: av.Packet) -> Cover:
    stream, kind = packet.stream, packet.stream.metadata.get("comment")
    context = stream.codec_context
    return Cover(
        bytes(packet),
        "image/" + demuxing.codec(stream).replace("mjpeg", "jpeg"),
        _KINDS.index(kind if kind in _KINDS else "Cover (front)"),
        demuxing.printable(stream.metadata.get("title", "")),
        (getattr(context, "width", 0), getattr(context, "height", 0)),
    )


def read(file: InputContainer) -> tuple[Cover, ...]:
    """This uses up the file's first packets."""
    pictures = [picture for picture in file.streams.video if demuxing.is_cover(picture)]
    pictures = [p for p in pictures if not p.disposition & Disposition.timed_thumbnails]
    return tuple(map(_cover, islice(demuxing.packets(file, pictures), len(pictures))))

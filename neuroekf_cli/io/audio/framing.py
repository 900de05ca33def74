"""Where a file begins again or ends early, which FFmpeg does not tell."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import IO

from mutagen import MutagenError
from mutagen.ogg import OggPage

# How files begin, of which FFmpeg would read only the first, or not cleanly, if they were joined.
OPENINGS = {
    "flac": rb"fLaC[\0\x80]\0\0\x22",
    "ogg": rb"OggS\0\x02\0{8}",
    "aiff": rb"FORM....AIF[FC]",
    "caf": rb"caff\0\x01\0\0desc",
    "au": rb"\.snd\0\0\0.....\0\0\0",
    "w64": rb"riff\x2e\x91\xcf\x11\xa5\xd6",
    "asf": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    "mp3": rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]..\0{9,32}(?:Xing|Info)",
}
_CHUNK = re.compile(rb"\0{0,7}(ID3|[ -~]{4}(\0|\xf3\xac|/\x91)|Vb\xf7\xab|\xbc\x94_\x92)")
_LARGEST_OGG_PAGE = 65307


def is_cut_off(kind: str, file: IO[bytes], span: range) -> bool:
    """For the formats whose length FFmpeg takes from what is there."""
    if kind == "w64":
        file.seek(span.start + 16)
        return len(span) + 8 < int.from_bytes(file.read(8), "little") < 2**63 - 1
    if kind == "aiff":
        file.seek(span.start + 4)
        return len(span) < int.from_bytes(file.read(4), "big")
    if kind != "ogg":
        return False
    # Only within a page: WhatsApp's voice notes, for one, never mark their last page as such.
    tail = file.read(span.stop - file.seek(max(span.start, span.stop - _LARGEST_OGG_PAGE)))
    try:
        page = OggPage(io.BytesIO(tail[tail.rfind(b"OggS\0") :]))
    except (MutagenError, EOFError):
        return True
    return not (page.last or page.complete)


def ogg_links(file: IO[bytes], later: Sequence[int]) -> list[int]:
    """Of the later streams' first pages, those that begin a new recording.

    The streams of one recording, such as its tracks and a Skeleton, open one right after another.
    """
    ends = set()
    for start in (0, *later):
        file.seek(start)
        with suppress(MutagenError, EOFError):
            ends.add(start + OggPage(file).size)
    return [start for start in later if start not in ends]


def hides_audio(kind: str, file: IO[bytes], unread: range) -> bool:
    """Whether what follows the stated end of the audio is not metadata."""
    file.seek(unread.start)
    return kind in ("aiff", "caf", "w64") and len(unread) > 4096 and not _CHUNK.match(file.read(16))


def is_single_page(file: IO[bytes], span: range) -> bool:
    """Whether all of an Ogg stream's audio is on one page. FFmpeg trims such Vorbis wrongly."""
    file.seek(span.start)
    content = file.read(len(span)) if len(span) < 2 * _LARGEST_OGG_PAGE else b""
    timed = re.findall(rb"OggS\0(.)(?!\0{8}|\xff{8})", content, re.DOTALL)
    return timed == [b"\4"] and not is_cut_off("ogg", file, span)

"""ID3v2 tags, which stand before MP3, inside AIFF and WAV, and wrongly before FLAC."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from typing import IO

from neuroekf_cli.io.audio.survey import read_at

_FRAMES = {"title": b"TIT2", "artist": b"TPE1", "album": b"TALB", "date": b"TDRC"}
_FRAMES |= {"genre": b"TCON", "copyright": b"TCOP", "tracknumber": b"TRCK", "comment": b"COMM"}
_ENCODINGS = ("latin-1", "utf-16", "utf-16-be", "utf-8")
_UNSYNCHRONISED, _EXTENDED, _FOOTER = 128, 64, 16


def _from_septets(data: bytes) -> int:
    return sum((byte & 127) << (7 * i) for i, byte in enumerate(reversed(data)))


def _septets(number: int) -> bytes:
    return bytes(number >> shift & 127 for shift in (21, 14, 7, 0))


def length(opening: bytes) -> int:
    """Of the whole tag that begins with these ten bytes, or 0 if none does."""
    if not re.match(rb"ID3[\2-\4]\0.[\0-\x7f]{4}", opening, re.DOTALL):
        return 0
    return 10 + _from_septets(opening[6:10]) + (10 if opening[5] & _FOOTER else 0)


def end_of_tags(file: IO[bytes], position: int = 0) -> int:
    while size := length(read_at(file, position, 10)):
        position += size
    return position


def build(tags: Mapping[str, str]) -> bytes:
    """Version 2.4, in UTF-8. libsndfile would label UTF-8 as Latin-1."""
    frames = b""
    for key, name in _FRAMES.items():
        if key in tags:
            body = (b"\3XXX\0" if name == b"COMM" else b"\3") + tags[key].encode(errors="replace")
            frames += name + _septets(len(body)) + b"\0\0" + body
    return frames and b"ID3\4\0\0" + _septets(len(frames)) + frames


def _frames(tag: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
    """Each frame's name, its body, and all of it."""
    version, flags, body = tag[3], tag[5], tag[10 : 10 + _from_septets(tag[6:10])]
    if flags & _UNSYNCHRONISED and version < 4:
        body = body.replace(b"\xff\0", b"\xff")
    width, head = (3, 6) if version == 2 else (4, 10)
    at = _from_septets(body[:4]) + 4 * (version == 3) if flags & _EXTENDED else 0
    while at + head <= len(body) and body[at]:
        stated = body[at + width : at + 2 * width]
        end = at + head + (_from_septets(stated) if version == 4 else int.from_bytes(stated, "big"))
        yield body[at : at + width], body[at + head : end], body[at:end]
        at = end


def read(tag: bytes) -> dict[str, str]:
    """The common tags, but for comments."""
    keys = {name: key for key, name in _FRAMES.items() if key != "comment"} | {b"TYER": "date"}
    return {
        keys[name]: body[1:].decode(_ENCODINGS[body[0] & 3], "replace").partition("\0")[0]
        for name, body, _ in (_frames(tag) if length(tag) else ())
        if name in keys and body
    }


def without(tag: bytes, unwanted: Callable[[bytes, bytes], bool]) -> bytes:
    """The tag, less the frames for whose name and body `unwanted` is true."""
    if not length(tag):
        return tag
    kept = b"".join(whole for name, body, whole in _frames(tag) if not unwanted(name, body))
    flags = tag[5] & _UNSYNCHRONISED if tag[3] == 4 else 0
    return tag[:5] + bytes([flags]) + _septets(len(kept)) + kept

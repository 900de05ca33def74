"""Drop what metadata says about loudness, after the level has changed.

A player would otherwise apply the old correction to the new level.
"""

from __future__ import annotations

import re

from neuroekf_cli.io.audio import comments, flac, id3
from neuroekf_cli.io.audio.formats import Chunk

_KEY = re.compile(rb"replaygain_|r128_|mp3gain_|itunnorm", re.IGNORECASE)
_BEXT_VERSION, _BEXT_LOUDNESS = 346, 412  # EBU Tech 3285: five values, of which 0x7FFF is "unset".


def is_stale(key: str) -> bool:
    return bool(_KEY.search(key.encode(errors="replace")))


def _is_stale_frame(name: bytes, body: bytes) -> bool:
    if name in (b"TXXX", b"COMM", b"TXX", b"COM"):
        return bool(_KEY.search(body[:48].replace(b"\0", b"")))  # Its description may be UTF-16.
    return name in (b"RVA2", b"RVAD", b"RVA", b"RGAD")


def _cleaned(name: bytes, body: bytes) -> bytes:
    if name in (b"tags", flac.COMMENTS):
        vendor, entries = comments.parse(body)
        return comments.pack(vendor, [entry for entry in entries if not _KEY.match(entry)])
    if name.upper() == b"ID3 ":
        return id3.without(body, _is_stale_frame)
    if name == b"iXML":
        return re.sub(rb"<(LOUDNESS|BWF_(?:LOUDNESS|MAX)\w+)>[\s\S]{0,4000}?</\1>", b"", body)
    if name == b"bext" and len(body) >= _BEXT_LOUDNESS + 10 and body[_BEXT_VERSION] >= 2:
        return body[:_BEXT_LOUDNESS] + b"\xff\x7f" * 5 + body[_BEXT_LOUDNESS + 10 :]
    return body


def dropped(chunks: list[Chunk]) -> list[Chunk]:
    return [(name, _cleaned(name, body)) for name, body in chunks]

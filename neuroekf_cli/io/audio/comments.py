"""Vorbis comments, the tags of FLAC and Ogg: a vendor's name and a list of KEY=value."""

from __future__ import annotations

import io
from collections.abc import Sequence


def parse(body: bytes) -> tuple[bytes, list[bytes]]:
    stream = io.BytesIO(body)

    def number() -> int:
        return int.from_bytes(stream.read(4), "little")

    vendor = stream.read(number())
    return vendor, [stream.read(number()) for _ in range(min(number(), len(body) // 4))]


def pack(vendor: bytes, entries: Sequence[bytes]) -> bytes:
    first, *rest = (len(text).to_bytes(4, "little") + text for text in (vendor, *entries))
    return b"".join([first, len(entries).to_bytes(4, "little"), *rest])

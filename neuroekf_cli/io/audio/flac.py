"""FLAC's metadata blocks, and how far its frames reach whatever its header says."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO

from neuroekf_cli.io.audio import id3
from neuroekf_cli.io.audio.formats import Chunk
from neuroekf_cli.io.audio.survey import MAX_PARTS, Survey, find, read_at, size_of, split_at
from neuroekf_cli.io.audio.wav_header import MAX_METADATA_BYTES

COMMENTS = b"\x04"
_OPENINGS = (b"fLaC\0\0\0\x22", b"fLaC\x80\0\0\x22")
_TAIL = 1 << 19  # Holds two of the largest frames in use.


def blocks(file: IO[bytes], start: int = 0) -> Iterator[Chunk]:
    """The file is left at the first frame."""
    start = id3.end_of_tags(file, start)
    last = read_at(file, start, 4) != b"fLaC"
    while not last and len(opening := file.read(4)) == 4:
        if file.tell() - start > MAX_METADATA_BYTES:
            return
        last = opening[0] >= 128
        yield bytes([opening[0] & 127]), file.read(int.from_bytes(opening[1:], "big"))


def pack(chunks: Iterable[Chunk]) -> bytes:
    packed = [kind + len(body).to_bytes(3, "big") + body for kind, body in chunks]
    return b"".join([b"fLaC", *packed[:-1], bytes([packed[-1][0] | 128]), packed[-1][1:]])


def _frame_number(header: bytes) -> int | None:
    """None unless the header's checksum holds (RFC 9639, section 9.1)."""
    header = header.ljust(16, b"\0")
    ones = 8 - (header[4] ^ 255).bit_length()  # The number is coded like UTF-8.
    number, end = header[4] & 127 >> ones, 4 + max(1, ones)
    for byte in header[5:end]:
        number = number << 6 | byte & 63
    end += {6: 1, 7: 2}.get(header[2] >> 4, 0) + {12: 1, 13: 2, 14: 2}.get(header[2] & 15, 0)
    checksum = 0
    for byte in header[: end + 1]:
        checksum ^= byte
        for _ in range(8):
            checksum = checksum << 1 ^ 0x107 * (checksum >> 7)
    return None if checksum else number


def _reach(file: IO[bytes], span: range) -> int:
    """The samples before the last frame, or 0 if that cannot be told."""
    found = list(blocks(file, span.start))
    start, first = file.tell(), file.read(16)
    if not found or not first.startswith(b"\xff\xf8") or (origin := _frame_number(first)) is None:
        return 0
    start = max(start, span.stop - _TAIL)
    tail = read_at(file, start, max(0, span.stop - start))
    numbers = {_frame_number(tail[m.start() :][:16]) for m in re.finditer(b"\xff\xf8", tail)}
    last = max((n for n in numbers if n and n - 1 in numbers), default=origin)
    return (last - origin) * int.from_bytes(found[0][1][2:4], "big")


def survey(file: IO[bytes]) -> Survey | None:
    start = id3.end_of_tags(file)
    if read_at(file, start, 4) != b"fLaC":
        return None
    later = (at for at in find(file, b"fLaC", start + 4) if read_at(file, at, 8) in _OPENINGS)
    found = split_at([0, *islice(later, MAX_PARTS)], size_of(file))
    for part in found.parts:
        assert isinstance(part.pieces[0], range)
        part.least = _reach(file, part.pieces[0])
    return found

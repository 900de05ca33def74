"""The chunks of AIFF, CAF, W64 and MP4, and where joined or misdescribed files keep their audio."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from itertools import islice
from typing import IO, NamedTuple

from neuroekf_cli.io.audio import wav_header
from neuroekf_cli.io.audio.survey import (
    CUT_OFF,
    HARMLESS_BYTES,
    MAX_PARTS,
    Part,
    Survey,
    find,
    read_at,
    size_of,
    split_at,
)

_ASF = bytes.fromhex("3026b2758e66cf11a6d900aa0062ce6c")
_TOO_LITTLE = "its header covers only a part of its audio"
_MAX_CHUNKS = 1000


class _Form(NamedTuple):
    first: int  # Where the first chunk begins.
    name_bytes: int
    size: struct.Struct
    counted: int  # Bytes of a chunk's opening that its size includes.
    align: int


class Box(NamedTuple):
    name: bytes
    body: range  # As claimed: it may pass the file's end.


_FORMS = {
    b"FORM": _Form(12, 4, struct.Struct(">I"), 0, 2),
    b"caff": _Form(8, 4, struct.Struct(">Q"), 0, 1),
    b"riff": _Form(40, 16, struct.Struct("<Q"), 24, 8),
}


def chunks(file: IO[bytes], start: int = 0) -> Iterator[Box]:
    """Of AIFF, CAF or W64, until the end, another such file, or bytes that are no chunk."""
    magic, end = read_at(file, start, 4), size_of(file)
    if not (form := _FORMS.get(magic)):
        return
    position, head = start + form.first, form.name_bytes + form.size.size
    for _ in range(_MAX_CHUNKS):
        opening = read_at(file, min(position, end), head)
        name = opening[:4]
        if len(opening) < head or name == magic or not all(32 <= c < 127 for c in name):
            return
        (stated,) = form.size.unpack_from(opening, form.name_bytes)
        position += head
        size = end - position if stated >= 2**63 - 1 else max(0, stated - form.counted)
        if position + size > end and name not in (b"data", b"SSND"):
            return
        yield Box(name, range(position, position + size))
        position += size + -size % form.align


def bodies(file: IO[bytes], names: tuple[bytes, ...]) -> list[tuple[bytes, bytes]]:
    found, budget = [], wav_header.MAX_METADATA_BYTES
    for name, body in chunks(file):
        if name in names and (budget := budget - len(body)) >= 0:
            found.append((name, read_at(file, body.start, len(body))))
    return found


def _chunked(file: IO[bytes], magic: bytes) -> Survey:
    found, form, start, end = Survey(), _FORMS[magic], 0, size_of(file)
    while True:
        boxes = list(chunks(file, start))
        audio = next((box.body for box in boxes if box.name in (b"data", b"SSND")), None)
        after = boxes[-1].body.stop if boxes and audio is not None else end
        following = read_at(file, min(after, end), 16)
        if following.lstrip(b"\0").startswith(magic):
            found.add(Part([range(start, start := after + following.index(magic))]))
            continue
        loose = end - after > HARMLESS_BYTES and not following.lstrip(b"\0").startswith(b"ID3")
        if audio is None or not (loose or after > end):
            found.add(Part([range(start, end)]))
            return found
        size = min(end - audio.start + form.counted, 256**form.size.size - 1)
        before = range(start, audio.start - form.size.size)
        found.add(Part([before, form.size.pack(size), range(audio.start, end)]))
        found.damage = _TOO_LITTLE if loose else CUT_OFF
        return found


def _au(file: IO[bytes]) -> Survey:
    found, start, end = Survey(), 0, size_of(file)
    while True:
        offset, size = struct.unpack(">II", read_at(file, start + 4, 8).ljust(8, b"\0"))
        after = start + max(24, offset) + size
        if read_at(file, after, 4) == b".snd":
            found.add(Part([range(start, start := after)]))
        elif size == wav_header.UNKNOWN_SIZE or after <= end <= after + HARMLESS_BYTES:
            found.add(Part([range(start, end)]))
            return found
        else:
            found.add(Part([range(start, start + 8), b"\xff" * 4, range(start + 12, end)]))
            found.damage = CUT_OFF if after > end else _TOO_LITTLE
            return found


def _wav_starts(file: IO[bytes]) -> Iterator[int]:
    position, opening = 0, read_at(file, 0, 12)
    while wav_header.is_wav(opening):
        yield position
        size = int.from_bytes(opening[4:8], "big" if opening[:4] == b"RIFX" else "little")
        if read_at(file, position + 12, 4) == b"ds64":
            size = int.from_bytes(read_at(file, position + 20, 8), "little")
        position = min(position + 8 + size, size_of(file))
        position += read_at(file, position, 1) == b"\0"
        opening = read_at(file, position, 12)


def mp4_boxes(file: IO[bytes]) -> Iterator[Box]:
    """The top level. Here `body` includes a box's opening."""
    position, end = 0, size_of(file)
    while position + 8 <= end:
        size, name, long = struct.unpack(">I4sQ", read_at(file, position, 16).ljust(16, b"\0"))
        if (size := long if size == 1 else size or end - position) < 8:
            return
        yield Box(name, range(position, min(position + size, end)))
        position += size


def survey(file: IO[bytes]) -> Survey | None:
    opening = read_at(file, 0, 16)
    if opening[:4] in _FORMS:
        return _chunked(file, opening[:4])
    if opening[:4] == b".snd":
        return _au(file)
    if wav_header.is_wav(opening):
        starts = _wav_starts(file)
    elif opening[4:8] == b"ftyp":
        starts = (box.body.start for box in mp4_boxes(file) if box.name == b"ftyp")
    elif opening == _ASF:
        starts = find(file, _ASF, 0)
    else:
        return None
    return split_at(list(islice(starts, MAX_PARTS + 1)) or [0], size_of(file))

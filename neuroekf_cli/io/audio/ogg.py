"""Ogg's pages: the links of a chain, damage, and the comments, of which libsndfile keeps ten."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

from neuroekf_cli.io.audio.survey import (
    CUT_OFF,
    HARMLESS_BYTES,
    Part,
    Survey,
    find,
    read_at,
    size_of,
)

_PAGE = struct.Struct("<4sBBqIIIB")
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_SERIAL = 0x6E656B66  # libsndfile's is random, so equal runs would give unequal files.
_MAX_HEADER_PAGES = 512
_FIRST, _LAST = 2, 4  # A page's flags.


def _checksum(page: bytes) -> bytes:
    """Ogg's is zlib's with all bits mirrored, and no inversions."""
    blank = page[:22] + bytes(4) + page[26:]
    mirrored = zlib.crc32(blank.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return mirrored.to_bytes(4, "big").translate(_REVERSED_BITS)


class _Page(NamedTuple):
    flags: int
    granule: int
    lacing: bytes
    body: bytes

    def packed(self, number: int) -> bytes:
        fields = (b"OggS", 0, self.flags, self.granule, _SERIAL, number, 0, len(self.lacing))
        page = _PAGE.pack(*fields) + self.lacing + self.body
        return page[:22] + _checksum(page) + page[26:]


def _pages(file: IO[bytes]) -> Iterator[_Page]:
    while len(opening := file.read(_PAGE.size)) == _PAGE.size and opening.startswith(b"OggS"):
        _, _, flags, granule, _, _, _, segments = _PAGE.unpack(opening)
        lacing = file.read(segments)
        yield _Page(flags, granule, lacing, file.read(sum(lacing)))


def _header_packets(pages: Iterator[_Page]) -> list[bytes]:
    """Identification, comments and, in Vorbis, set-up. Audio starts on a page of its own."""
    packets = [bytearray()]
    for _, page in zip(range(_MAX_HEADER_PAGES), pages, strict=False):
        at = 0
        for size in page.lacing:
            packets[-1] += page.body[at : at + size]
            at += size
            if size < 255:
                packets.append(bytearray())
        if len(packets) > (2 if packets[0].startswith(b"OpusHead") else 3):
            return [bytes(packet) for packet in packets[:-1]]
    return []


def read_headers(file: IO[bytes]) -> list[bytes]:
    file.seek(0)
    return _header_packets(_pages(file))


def nominal_bitrate(identification: bytes) -> int | None:
    """What a Vorbis encoder's quality stands for. Its true rate follows the sound."""
    stated = int.from_bytes(identification[20:24], "little", signed=True)
    return stated if identification.startswith(b"\1vorbis") and stated > 0 else None


def names_its_channels(identification: bytes) -> bool:
    """Opus's mapping families past 1 are ambisonics, or channels without a meaning."""
    return not identification.startswith(b"OpusHead") or identification[18:19] <= b"\1"


def _intact_page(file: IO[bytes], position: int) -> bytes:
    page = read_at(file, position, _PAGE.size)
    if len(page) < _PAGE.size or not page.startswith(b"OggS"):
        return b""
    lacing = file.read(page[-1])
    page += lacing + file.read(sum(lacing))
    return page if page[22:26] == _checksum(page) else b""


def survey(file: IO[bytes]) -> Survey | None:
    if read_at(file, 0, 4) != b"OggS":
        return None
    found, end = Survey(), size_of(file)
    position = start = expected = 0
    flags, sounding, holed = _LAST, False, False  # Of the link that is being walked.

    def end_link() -> None:
        found.add(Part([range(start, position)], holed=holed))
        if not flags & _LAST:
            found.damage = found.damage or CUT_OFF

    while position < end:
        if not (page := _intact_page(file, position)):
            later = (at for at in find(file, b"OggS", position + 1) if _intact_page(file, at))
            resumed = next(later, end)
            if resumed < end and not _intact_page(file, resumed)[5] & _FIRST:
                found.damage, holed = f"it is damaged at byte {position:,}", True
            elif resumed - position > HARMLESS_BYTES and read_at(file, position, 3) != b"ID3":
                found.damage = found.damage or CUT_OFF
            position = resumed
            continue
        _, _, kind, granule, _, number, _, segments = _PAGE.unpack_from(page)
        if kind & _FIRST and position:
            if flags & _FIRST:  # Streams side by side, as in a video.
                return Survey([Part([range(end)])], needs_ffmpeg=True)
            end_link()
            start, sounding, holed = position, False, False
        if sounding and number != expected and not holed:
            found.damage, holed = f"pages are missing at byte {position:,}", True
        sounding |= granule > 0
        found.audio_bytes += sounding * (len(page) - _PAGE.size - segments)
        flags, expected, position = kind, number + 1, position + len(page)
    end_link()
    return found


def _paged(packet: bytes) -> Iterator[_Page]:
    lacing = bytes([255] * (len(packet) // 255) + [len(packet) % 255])
    for at in range(0, len(lacing), 255):
        granule = 0 if at + 255 >= len(lacing) else -1
        yield _Page(int(at > 0), granule, lacing[at : at + 255], packet[at * 255 :][: 255 * 255])


def copy_with_comments(source: IO[bytes], target: IO[bytes], comments: bytes | None) -> None:
    pages = _pages(source)
    packets = _header_packets(pages)
    if comments is not None:
        vorbis = packets[1].startswith(b"\3vorbis")
        packets[1] = b"\3vorbis" + comments + b"\1" if vorbis else b"OpusTags" + comments
    headers = [page for packet in packets for page in _paged(packet)]
    headers[0] = headers[0]._replace(flags=_FIRST)
    for number, page in enumerate(headers):
        target.write(page.packed(number))
    for number, page in enumerate(pages, len(headers)):
        target.write(page.packed(number))

"""The comment packet of an Ogg Vorbis or Opus file, of which libsndfile keeps ten tags only."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

_PAGE = struct.Struct("<4sBBqIIIB")
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_SERIAL = 0x6E656B66  # libsndfile's is random, so equal runs would give unequal files.
_MAX_HEADER_PAGES = 512


class _Page(NamedTuple):
    flags: int
    granule: int
    lacing: bytes
    body: bytes

    def packed(self, number: int) -> bytes:
        fields = (b"OggS", 0, self.flags, self.granule, _SERIAL, number, 0, len(self.lacing))
        page = _PAGE.pack(*fields) + self.lacing + self.body
        # Ogg's checksum is zlib's with all bits mirrored, and no inversions.
        mirrored = zlib.crc32(page.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
        return page[:22] + mirrored.to_bytes(4, "big").translate(_REVERSED_BITS) + page[26:]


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


def read_comments(file: IO[bytes]) -> bytes | None:
    packets = _header_packets(_pages(file))
    return packets[1] if packets else None


def _paged(packet: bytes) -> Iterator[_Page]:
    lacing = bytes([255] * (len(packet) // 255) + [len(packet) % 255])
    for at in range(0, len(lacing), 255):
        granule = 0 if at + 255 >= len(lacing) else -1
        yield _Page(int(at > 0), granule, lacing[at : at + 255], packet[at * 255 :][: 255 * 255])


def copy_with_comments(source: IO[bytes], target: IO[bytes], comments: bytes | None) -> None:
    pages = _pages(source)
    packets = _header_packets(pages)
    if comments and comments[:7] == packets[1][:7]:  # The same codec.
        packets[1] = comments
    headers = [page for packet in packets for page in _paged(packet)]
    headers[0] = headers[0]._replace(flags=2)  # The stream's first page.
    for number, page in enumerate(headers):
        target.write(page.packed(number))
    for number, page in enumerate(pages, len(headers)):
        target.write(page.packed(number))

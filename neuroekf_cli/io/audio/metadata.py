"""Tags, cover art, time codes and markers, carried from an input to its output.

Within one kind of container they are copied as stored. Between kinds, the common tags survive.
"""

from __future__ import annotations

import os
import shutil
import struct
from collections.abc import Iterable, Iterator
from typing import IO

from neuroekf_cli.io.audio import ogg
from neuroekf_cli.io.audio.formats import AudioInfo, Chunk, Encoding, family
from neuroekf_cli.io.audio.wav_header import MAX_METADATA_BYTES
from neuroekf_cli.io.audio.wav_writer import pack

_INFO_NAMES = {"title": b"INAM", "artist": b"IART", "album": b"IPRD", "comment": b"ICMT"}
_INFO_NAMES |= {"date": b"ICRD", "genre": b"IGNR", "copyright": b"ICOP", "software": b"ISFT"}
_INFO_NAMES |= {"tracknumber": b"ITRK"}
_TIME_REFERENCE = 338  # Where bext holds its samples since midnight (EBU Tech 3285).
_POSITIONAL = (b"cue ", b"smpl", b"plst", b"MARK", b"\x05")  # They count in samples.
_AIFF_CHUNKS = (b"ID3 ", b"COMT", b"MARK", b"CHAN", b"NAME", b"AUTH", b"ANNO", b"(c) ")
_FLAC_BLOCKS = (b"\x02", b"\x04", b"\x05", b"\x06")  # Application, comments, cue sheet, picture.


def _unpack(data: bytes) -> Iterator[Chunk]:
    at = 0
    while at + 8 <= len(data):
        name, size = struct.unpack_from("<4sI", data, at)
        yield name, data[at + 8 : at + 8 + size]
        at += 8 + size + size % 2


def wav_tags(chunks: Iterable[Chunk]) -> dict[str, str]:
    lists = (body[4:] for name, body in chunks if name == b"LIST" and body.startswith(b"INFO"))
    found = {name: text.partition(b"\0")[0] for body in lists for name, text in _unpack(body)}
    tags = {}
    for tag, name in _INFO_NAMES.items():
        if text := found.get(name):
            try:
                tags[tag] = text.decode()
            except UnicodeDecodeError:  # Windows programs write their code page.
                tags[tag] = text.decode("cp1252", errors="replace")
    return tags


def _flac_blocks(file: IO[bytes]) -> Iterator[Chunk]:
    last = file.read(4) != b"fLaC"
    while not last and len(opening := file.read(4)) == 4 and file.tell() < MAX_METADATA_BYTES:
        last = opening[0] >= 128
        yield bytes([opening[0] & 127]), file.read(int.from_bytes(opening[1:], "big"))


def _id3(file: IO[bytes]) -> bytes:
    """The ID3v2 tag at the file's start, if any. The file is left just after it."""
    opening = file.read(10)
    if len(opening) < 10 or not opening.startswith(b"ID3"):
        file.seek(0)
        return b""
    size = sum((byte & 127) << (7 * (3 - i)) for i, byte in enumerate(opening[6:]))
    return opening + file.read(min(size + (10 if opening[5] & 16 else 0), MAX_METADATA_BYTES))


def _aiff_chunks(file: IO[bytes]) -> Iterator[Chunk]:
    file.seek(12)
    for _ in range(100):
        if len(opening := file.read(8)) < 8:
            return
        name, size = struct.unpack(">4sI", opening)
        after = file.tell() + size + size % 2
        if name in _AIFF_CHUNKS and size < MAX_METADATA_BYTES:
            yield name, file.read(size)
        file.seek(after)


def read_chunks(file: IO[bytes], container: str) -> tuple[Chunk, ...]:
    """The stored metadata of a FLAC, MP3, Ogg or AIFF file."""
    file.seek(0)
    if container == "FLAC":
        return tuple(block for block in _flac_blocks(file) if block[0] in _FLAC_BLOCKS)
    if container == "MP3" and (tag := _id3(file)):
        return ((b"ID3 ", tag),)
    if container == "OGG" and (comments := ogg.read_comments(file)):
        return ((b"tags", comments),)
    return tuple(_aiff_chunks(file)) if container == "AIFF" else ()


def _rescaled_cues(body: bytes, ratio: float) -> bytes:
    cues = bytearray(body)
    for point in range(4, len(body) - 23, 24):
        for at in (point + 4, point + 20):
            position = round(struct.unpack_from("<I", body, at)[0] * ratio)
            struct.pack_into("<I", cues, at, min(position, 0xFFFFFFFF))
    return bytes(cues)


def chunks_for(source: AudioInfo, target: Encoding, start: int | None) -> list[Chunk]:
    """What an output carries. `start` is the first frame of an excerpt, or None for the whole."""
    if family(source.container) != family(target.container):
        known = [
            (_INFO_NAMES[k], v.encode() + b"\0") for k, v in source.tags.items() if k in _INFO_NAMES
        ]
        wanted = known and family(target.container) == "WAV"
        return [(b"LIST", b"INFO" + pack(known))] if wanted else []
    ratio, chunks = target.rate / source.rate, []
    for name, body in source.chunks:
        if name == b"bext" and len(body) >= _TIME_REFERENCE + 8:
            time = struct.unpack_from("<Q", body, _TIME_REFERENCE)[0] + (start or 0)
            stamp = struct.pack("<Q", time * target.rate // source.rate % 2**64)
            body = body[:_TIME_REFERENCE] + stamp + body[_TIME_REFERENCE + 8 :]
        elif name == b"cue " and start is None:
            body = _rescaled_cues(body, ratio)
        elif name in _POSITIONAL and (start is not None or ratio != 1):
            continue
        chunks.append((name, body))
    return chunks


def needs_copy(container: str, chunks: list[Chunk]) -> bool:
    return bool(chunks) or container == "OGG"


def copy_with_chunks(
    plain: IO[bytes], target: IO[bytes], container: str, chunks: list[Chunk]
) -> None:
    """Copy a file that libsndfile wrote, putting in the metadata that it cannot write."""
    if container == "OGG":
        ogg.copy_with_comments(plain, target, chunks[0][1] if chunks else None)
        return
    if container == "FLAC":
        blocks = [[*_flac_blocks(plain)][0], *chunks]  # noqa: RUF015 (reads past them all)
        target.write(b"fLaC")
        for index, (kind, body) in enumerate(blocks, 1):
            last = 128 * (index == len(blocks))
            target.write(bytes([kind[0] | last]) + len(body).to_bytes(3, "big") + body)
    elif container == "MP3":
        _id3(plain)
        target.write(chunks[0][1])
    shutil.copyfileobj(plain, target)
    if container in ("AIFF", "WAV"):
        order = ">" if container == "AIFF" else "<"
        target.write(b"\0" * (target.tell() % 2) + pack(chunks, order))
        size = target.seek(0, os.SEEK_END) - 8
        target.seek(4)
        target.write(struct.pack(f"{order}I", min(size, 0xFFFFFFFF)))

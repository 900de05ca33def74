"""Tags, cover art, time codes and markers, carried from an input to its output.

Within one kind of container they are copied as stored. Between kinds, the common tags survive.
"""

from __future__ import annotations

import os
import re
import shutil
import struct
from collections.abc import Iterable
from typing import IO

from neuroekf_cli.io.audio import boxes, comments, flac, id3, layout, ogg, positions
from neuroekf_cli.io.audio.formats import AudioInfo, Chunk, Encoding, family
from neuroekf_cli.io.audio.survey import read_at
from neuroekf_cli.io.audio.wav_header import MAX_METADATA_BYTES
from neuroekf_cli.io.audio.wav_writer import pack, unpack

_INFO_NAMES = {"title": b"INAM", "artist": b"IART", "album": b"IPRD", "comment": b"ICMT"}
_INFO_NAMES |= {"date": b"ICRD", "genre": b"IGNR", "copyright": b"ICOP", "software": b"ISFT"}
_INFO_NAMES |= {"tracknumber": b"ITRK"}
_AIFF_CHUNKS = (b"ID3 ", b"COMT", b"MARK", b"NAME", b"AUTH", b"ANNO", b"(c) ")
_FLAC_BLOCKS = (b"\x02", b"\x04", b"\x05", b"\x06")  # Application, comments, cue sheet, picture.
_MASK_KEY = b"WAVEFORMATEXTENSIBLE_CHANNEL_MASK="
_CAF_OPENING = 52  # The file's header and its description, which must come first.


def wav_tags(chunks: Iterable[Chunk]) -> dict[str, str]:
    lists = (body[4:] for name, body in chunks if name == b"LIST" and body.startswith(b"INFO"))
    found = {name: text.partition(b"\0")[0] for body in lists for name, text in unpack(body)}
    tags = {}
    for tag, name in _INFO_NAMES.items():
        if text := found.get(name):
            try:
                tags[tag] = text.decode()
            except UnicodeDecodeError:  # Windows programs write their code page.
                tags[tag] = text.decode("cp1252", errors="replace")
    return tags


def _leading_id3(file: IO[bytes]) -> list[Chunk]:
    size = id3.length(read_at(file, 0, 10))
    tag = read_at(file, 0, size) if size <= MAX_METADATA_BYTES else b""
    return [(b"ID3 ", tag)] if any(tag[10:]) else []


def read_chunks(file: IO[bytes], container: str) -> tuple[Chunk, ...]:
    """The stored metadata of a FLAC, MP3, Ogg, AIFF or CAF file."""
    if container == "FLAC":
        return (*_leading_id3(file), *(b for b in flac.blocks(file) if b[0] in _FLAC_BLOCKS))
    if container == "MP3":
        return tuple(_leading_id3(file))
    if container == "OGG" and (packets := ogg.read_headers(file)):
        body = packets[1][8 if packets[1].startswith(b"OpusTags") else 7 :]
        return ((b"tags", comments.pack(*comments.parse(body))),)
    return tuple(boxes.bodies(file, {"AIFF": _AIFF_CHUNKS, "CAF": (b"info",)}.get(container, ())))


def read_layout(file: IO[bytes], info: AudioInfo) -> layout.Names:
    """The channels' names in the file's own order, for the formats that libsndfile reads."""
    if info.container == "OGG":
        named = all(map(ogg.names_its_channels, ogg.read_headers(file)[:1]))
        return layout.implied(layout.VORBIS, info.channels) if named else ()
    if info.container == "FLAC":
        for entry in comments.parse(dict(info.chunks).get(flac.COMMENTS, b""))[1]:
            if stated := re.fullmatch(_MASK_KEY + rb"0X([0-9A-F]{1,8})", entry.upper()):
                return layout.names_of(int(stated[1], 16))
        return layout.implied(layout.FLAC, info.channels)
    if info.subtype.startswith("ALAC"):
        return layout.implied(layout.ALAC, info.channels)
    stated_layouts = boxes.bodies(file, (b"CHAN", b"chan"))
    return layout.from_core_audio(stated_layouts[0][1]) if stated_layouts else ()


def chunks_for(source: AudioInfo, target: Encoding, start: int | None) -> list[Chunk]:
    """What an output carries. `start` is the first frame of an excerpt, or None for the whole."""
    container = family(target.container)
    if family(source.container) == container and source.chunks:
        return list(positions.follow(source, target, start))
    if container in ("MP3", "AIFF") and (tag := id3.build(source.tags)):
        return [(b"ID3 ", tag)]
    known = [
        (_INFO_NAMES[k], v.encode() + b"\0") for k, v in source.tags.items() if k in _INFO_NAMES
    ]
    return [(b"LIST", b"INFO" + pack(known))] if known and container == "WAV" else []


def needs_copy(container: str, chunks: list[Chunk], mask: int | None) -> bool:
    return bool(chunks or mask) or container == "OGG"


def _flac_opening(plain: IO[bytes], chunks: list[Chunk], mask: int | None) -> bytes:
    description, *written = flac.blocks(plain)
    blocks = [chunk for chunk in chunks if chunk[0] != b"ID3 "] or written
    vendor, entries = comments.parse(dict(blocks).get(flac.COMMENTS, b""))
    stale = [entry for entry in entries if entry.upper().startswith(_MASK_KEY)]
    if mask or stale:
        entries = [entry for entry in entries if entry not in stale]
        entries += [_MASK_KEY + b"0x%04X" % mask] if mask else []
        blocks = [block for block in blocks if block[0] != flac.COMMENTS]
        blocks.insert(0, (flac.COMMENTS, comments.pack(vendor, entries)))
    return dict(chunks).get(b"ID3 ", b"") + flac.pack([description, *blocks])


def copy_with_chunks(
    plain: IO[bytes], target: IO[bytes], container: str, chunks: list[Chunk], mask: int | None
) -> None:
    """Copy a file that libsndfile wrote, putting in the metadata and layout that it cannot."""
    if container == "OGG":
        ogg.copy_with_comments(plain, target, chunks[0][1] if chunks else None)
        return
    if mask and container in ("AIFF", "CAF"):
        chunks = [
            (b"CHAN" if container == "AIFF" else b"chan", layout.to_core_audio(mask)),
            *chunks,
        ]
    if container == "FLAC":
        target.write(_flac_opening(plain, chunks, mask))
    elif container == "MP3":
        plain.seek(id3.end_of_tags(plain))
        target.write(chunks[0][1])
    elif container == "CAF":
        target.write(plain.read(_CAF_OPENING))
        target.writelines(name + struct.pack(">Q", len(body)) + body for name, body in chunks)
    shutil.copyfileobj(plain, target)
    if container in ("AIFF", "WAV"):
        order = ">" if container == "AIFF" else "<"
        target.write(b"\0" * (target.tell() % 2) + pack(chunks, order))
        size = target.seek(0, os.SEEK_END) - 8
        target.seek(4)
        target.write(struct.pack(f"{order}I", min(size, 0xFFFFFFFF)))

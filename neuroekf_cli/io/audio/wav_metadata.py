"""The tags, markers and cover of a WAV, to and from its chunks."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace

from neuroekf_cli.io.audio import positions
from neuroekf_cli.io.audio.edit import Edit
from neuroekf_cli.io.audio.formats import AudioInfo, Chapter, Chunk, family
from neuroekf_cli.io.audio.wav_writer import pack, unpack

INFO_NAMES = {"title": b"INAM", "artist": b"IART", "album": b"IPRD", "comment": b"ICMT"}
INFO_NAMES |= {"date": b"ICRD", "genre": b"IGNR", "copyright": b"ICOP", "track": b"ITRK"}


def text_of(stored: bytes) -> str:
    try:
        return stored.partition(b"\0")[0].decode()
    except UnicodeDecodeError:  # Windows programs write their code page.
        return stored.partition(b"\0")[0].decode("cp1252", errors="replace")


def _listed(chunks: Sequence[Chunk], kind: bytes) -> Iterator[Chunk]:
    for name, body in chunks:
        if name == b"LIST" and body.startswith(kind):
            yield from unpack(body[4:])


def _markers(chunks: Sequence[Chunk], rate: int) -> Iterator[Chapter]:
    notes = {(name, body[:4]): body[4:] for name, body in _listed(chunks, b"adtl")}
    for number, frame in positions.cue_points(dict(chunks).get(b"cue ", b"")).items():
        label, region = (notes.get((n, struct.pack("<I", number)), b"") for n in (b"labl", b"ltxt"))
        end = frame + int.from_bytes(region[:4], "little")
        yield Chapter(frame / rate, end / rate, text_of(label))


def described(info: AudioInfo, chunks: Sequence[Chunk]) -> AudioInfo:
    """`info` with what the chunks say."""
    info = replace(info, chunks=tuple(chunks))
    if any(name.lower() == b"id3 " for name, _ in chunks):
        from neuroekf_cli.io.audio import id3

        info = id3.described(info)
    stored = dict(_listed(chunks, b"INFO"))
    stored.setdefault(b"ITRK", stored.get(b"IPRT", b""))  # FFmpeg's name for the track number.
    tags = {tag: text for tag, n in INFO_NAMES.items() if (text := text_of(stored.get(n, b"")))}
    chapters = tuple(_markers(chunks, info.rate)) or info.chapters
    return replace(info, tags=tags | info.tags, chapters=chapters)


def _converted(edit: Edit) -> Iterator[Chunk]:
    if tags := edit.source.tags:
        yield b"LIST", b"INFO" + pack((INFO_NAMES[k], v.encode() + b"\0") for k, v in tags.items())
    cues, labels = b"", []
    for number, (start, _, title) in enumerate(edit.markers(), 1):
        frame = min(round(start * edit.target.rate), 0xFFFFFFFF)
        cues += struct.pack("<II4s8xI", number, frame, b"data", frame)
        labels.append((b"labl", struct.pack("<I", number) + title.encode() + b"\0"))
    if labels:
        yield b"cue ", struct.pack("<I", len(labels)) + cues
        yield b"LIST", b"adtl" + pack(labels)


def chunks_for(edit: Edit) -> list[Chunk]:
    """What a WAV output carries."""
    same = family(edit.source.container) == "WAV" and edit.source.chunks
    chunks = list(positions.follow(edit) if same else _converted(edit))
    others = [chunk for chunk in chunks if chunk[0].lower() != b"id3 "]
    if (edit.moves_frames or edit.relevelled) and others != chunks if same else edit.source.covers:
        from neuroekf_cli.io.audio import id3

        return [*others, (b"id3 ", id3.packed(edit))]
    return chunks

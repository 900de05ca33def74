"""Tags, covers and chapters, put into a finished file by mutagen.

Between files that store tags alike all are copied. Otherwise those of `AudioInfo` are.
"""

from __future__ import annotations

import base64
import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import mutagen
from mutagen import aiff, apev2, asf, flac, mp4, oggflac, oggopus, oggvorbis
from mutagen.id3 import ID3

from neuroekf_cli.io.audio import id3
from neuroekf_cli.io.audio.edit import Edit
from neuroekf_cli.io.audio.formats import MP4_MUXERS, Chapter
from neuroekf_cli.io.audio.wav_metadata import text_of

CHANNEL_MASK = "WAVEFORMATEXTENSIBLE_CHANNEL_MASK"
_OGG = {"flac": oggflac.OggFLAC, "opus": oggopus.OggOpus, "vorbis": oggvorbis.OggVorbis}
_PICTURE = "METADATA_BLOCK_PICTURE"
_MP4_COVERS = {"image/png": mp4.MP4Cover.FORMAT_PNG, "image/jpeg": mp4.MP4Cover.FORMAT_JPEG}


def _stored(edit: Edit, *kinds: Any) -> list[tuple[str, Any]]:
    """The source's tags that are still true, if it is of one of these kinds."""
    for kind in kinds if edit.source.path else ():
        with suppress(Exception):  # Of another kind, or damaged, on which mutagen raises anything.
            found = kind(edit.source.path).tags or []
            pairs = found if isinstance(found, list) else found.items()  # A list keeps the case.
            return [(key, value) for key, value in pairs if edit.keeps(key)]
    return []


def aiff_markers(path: Path, rate: int) -> tuple[Chapter, ...]:
    markers = []
    with path.open("rb") as file, suppress(mutagen.MutagenError, KeyError):
        body = io.BytesIO(aiff.AIFFFile(file)["MARK"].read()[2:])
        while len(entry := body.read(7)) == 7:
            frame, size = struct.unpack(">2xIB", entry)
            markers.append(Chapter(frame / rate, frame / rate, text_of(body.read(size | 1)[:size])))
    return tuple(markers)


def _aiff(path: Path, edit: Edit) -> None:
    (file := aiff.AIFF(path)).add_tags()
    id3.save(edit, file.tags, path)
    if markers := edit.markers()[:32767]:
        body = struct.pack(">H", len(markers))
        for number, (start, _, title) in enumerate(markers, 1):
            frame, size = round(start * edit.target.rate), min(len(title.encode()), 255) | 1
            body += struct.pack(f">HI{size + 1}p", number, frame % 2**32, title.encode())
        with path.open("r+b") as stored:
            aiff.AIFFFile(stored).insert_chunk("MARK", body)


def _chapter_comments(edit: Edit) -> Iterator[tuple[str, str]]:
    for number, (start, _, title) in enumerate(edit.chapters()):
        minutes, rest = divmod(round(1000 * start), 60_000)
        yield f"CHAPTER{number:03}", f"{minutes // 60:02}:{minutes % 60:02}:{rest / 1000:06.3f}"
        yield f"CHAPTER{number:03}NAME", title


def _comments(path: Path, edit: Edit) -> None:
    source, native = edit.source, edit.target.container == "FLAC"
    file: Any = flac.FLAC(path) if native else _OGG[edit.target.codec](path)
    common = [(k.upper().replace("TRACK", "TRACKNUMBER"), v) for k, v in source.tags.items()]
    found = _stored(edit, flac.FLAC, *_OGG.values()) or common
    others = [tag for tag in found if not re.match(r"(?i)CHAPTER\d", tag[0])]
    if edit.retimed or not edit.whole or others == found:
        found = [*others, *_chapter_comments(edit)]
    file.tags.extend(tag for tag in found if tag[0].upper() != _PICTURE)
    for cover in source.covers:
        picture = flac.Picture()
        picture.data, picture.mime, picture.type, picture.desc = cover[:4]
        picture.width, picture.height = cover.size
        if native:
            file.add_picture(picture)
        else:
            file.tags.append((_PICTURE, base64.b64encode(picture.write()).decode()))
    if native and source.channels > 2 and not source.channel_mask:  # Or one would be assumed.
        file[CHANNEL_MASK] = "0x0"
    file.save()


def _mp4(path: Path, edit: Edit) -> None:
    found = {key: value for key, value in _stored(edit, mp4.MP4) if not key.startswith("\0")}
    if covers := [cover for cover in edit.source.covers if cover.mime in _MP4_COVERS]:
        found.setdefault("covr", [mp4.MP4Cover(c.data, _MP4_COVERS[c.mime]) for c in covers])
    if title := edit.source.tags.get("title"):  # Few programs read 3GP's own place for it.
        found.setdefault("©nam", [title])
    if track := re.fullmatch(r"(\d{1,4})(?:/(\d{1,4}))?", edit.source.tags.get("track", "")):
        found.setdefault("trkn", [(int(track[1]), int(track[2] or 0))])  # MOV has no other place.
    if found.keys() - {"©too"}:
        (file := mp4.MP4(path)).update(found)
        file.save()


def _asf(path: Path, edit: Edit) -> None:
    file, found = asf.ASF(path), _stored(edit, asf.ASF)
    for key in dict(found):
        file[key] = [value for name, value in found if name == key]
    file["WM/Picture"] = [
        struct.pack("<BI", cover.kind, len(cover.data))
        + f"{cover.mime}\0{cover.description}\0".encode("utf-16-le")
        + cover.data
        for cover in edit.source.covers
    ]
    file.save()


def _core_audio(path: Path, edit: Edit) -> None:
    """FFmpeg gives 7.1 the name of another order, and leaves out the depth of ALAC in CAF."""
    with path.open("r+b") as file:
        named = re.search(rb"(CHAN|chan\0\0\0\0)\0\0\0\x0c", file.read(1 << 16))
        if named and edit.source.channel_mask and edit.target.codec != "alac":
            file.seek(named.end())
            file.write(struct.pack(">II", 1 << 16, edit.source.channel_mask))  # As a bitmap.
        if edit.target.codec == "alac":
            file.seek(32)
            file.write(struct.pack(">I", 1 if edit.target.subtype == "ALAC_16" else 3))


def write(path: Path, edit: Edit) -> list[str]:
    """What FFmpeg's muxers and libsndfile leave out. Returns what turned out to have no place."""
    muxer = edit.target.muxer
    if muxer in ("aiff", "caf"):
        _core_audio(path, edit)
    try:
        if muxer in ("mp3", "adts"):
            id3.save(edit, ID3(), path)
        if muxer == "mp3" and (found := _stored(edit, apev2.APEv2File)):
            (tag := apev2.APEv2()).update(found)
            tag.save(path)
        writers = {"aiff": _aiff, "flac": _comments, "ogg": _comments, "asf": _asf}
        if writer := _mp4 if muxer in MP4_MUXERS else writers.get(muxer):
            writer(path, edit)
    except mutagen.MutagenError as error:  # It wraps the system's, such as a full disk.
        cause = error.__context__
        raise cause if isinstance(cause, OSError) else OSError(str(error)) from None
    odd = {cover.mime for cover in edit.source.covers} - _MP4_COVERS.keys()
    return [f"cover ({mime})" for mime in sorted(odd)] if muxer in MP4_MUXERS else []

"""ID3 tags, as MP3, ADTS, AIFF and WAV carry them, through mutagen."""

from __future__ import annotations

import io
from contextlib import suppress
from dataclasses import replace
from typing import Any

import mutagen.aiff
import mutagen.id3 as frames

from neuroekf_cli.io.audio.edit import Edit
from neuroekf_cli.io.audio.formats import AudioInfo, Chapter

_NAMES = {"title": "TIT2", "artist": "TPE1", "album": "TALB", "comment": "COMM", "date": "TDRC"}
_NAMES |= {"genre": "TCON", "copyright": "TCOP", "track": "TRCK"}


def mime(picture: bytes) -> str:
    return "image/png" if picture.startswith(b"\x89PNG") else "image/jpeg"


def _stored(source: AudioInfo) -> Any:
    chunk = next((body for name, body in source.chunks if name.lower() == b"id3 "), None)
    with suppress(Exception):  # There is none, or a damaged one, on which mutagen raises anything.
        if source.container == "AIFF" and source.path:
            return mutagen.aiff.AIFF(source.path).tags or frames.ID3()
        return frames.ID3(io.BytesIO(chunk) if chunk else source.path)
    return frames.ID3()


def described(info: AudioInfo) -> AudioInfo:
    """A WAV's `info` with what its ID3 chunk says."""
    stored = _stored(info)
    found = {tag: stored.getall(name) for tag, name in _NAMES.items()}
    chapters = (
        Chapter(c.start_time / 1000, c.end_time / 1000, str(c.sub_frames.get("TIT2", "")))
        for c in stored.getall("CHAP")
    )
    return replace(
        info,
        tags={tag: str(own[0].text[0]) for tag, own in found.items() if own and own[0].text},
        chapters=tuple(chapters),
        covers=tuple(picture.data for picture in stored.getall("APIC")),
    )


def _add_chapters(tag: Any, chapters: list[Chapter]) -> None:
    names = [f"ch{number}" for number in range(len(chapters))]
    for name, (start, end, title) in zip(names, chapters, strict=True):
        label = [frames.TIT2(encoding=frames.Encoding.UTF8, text=title)]
        tag.add(frames.CHAP(name, round(1000 * start), round(1000 * end), sub_frames=label))
    flags = frames.CTOCFlags.TOP_LEVEL | frames.CTOCFlags.ORDERED
    tag.add(frames.CTOC("toc", flags, names[:255]))  # One byte counts them.


def save(edit: Edit, tag: Any, file: Any, add_chapters: bool = True) -> None:
    """Fill `tag` with the source's own frames, and with what the source keeps elsewhere."""
    source, stored = edit.source, _stored(edit.source)
    chaptered = edit.whole and (add_chapters or bool(source.chunks))
    for key, frame in stored.items():
        if edit.keeps(key) and (chaptered or not key.startswith(("CHAP", "CTOC"))):
            tag.add(frame)
    for chapter in tag.getall("CHAP") if edit.cuts else ():  # They keep their links and pictures.
        chapter.start_time = round(1000 * edit.time(chapter.start_time / 1000))
        chapter.end_time = round(1000 * edit.time(chapter.end_time / 1000))
        chapter.start_offset = chapter.end_offset = 0xFFFFFFFF
        if chapter.start_time == chapter.end_time:
            del tag[chapter.HashKey]
            for contents in tag.getall("CTOC"):
                names = contents.child_element_ids
                contents.child_element_ids = [name for name in names if name != chapter.element_id]
    if add_chapters and not tag.getall("CHAP") and (chapters := edit.chapters()):
        _add_chapters(tag, chapters)
    for key, text in source.tags.items():
        if not tag.getall(_NAMES[key]):
            tag.add(frames.Frames[_NAMES[key]](encoding=frames.Encoding.UTF8, text=text))
    for number, cover in enumerate(() if tag.getall("APIC") else source.covers):
        tag.add(frames.APIC(mime=mime(cover), desc=str(number or ""), data=cover))
    version = 4 if stored and stored.version >= (2, 4) else 3  # More players read the older.
    if version == 3:
        tag.update_to_v23()
    # mutagen sorts frames by size, and players list chapters as they come. Raw frames keep order.
    tag.unknown_frames = list(stored.unknown_frames) if stored.version[1] == version else []
    for chapter in sorted(tag.getall("CHAP"), key=lambda chapter: chapter.start_time):
        (single := frames.ID3()).add(tag.pop(chapter.HashKey))
        single.save(raw := io.BytesIO(), v2_version=version, padding=lambda _: 0)
        tag.unknown_frames.append(raw.getvalue()[10:])
    tag._unknown_v2_version = version
    if tag:
        tag.save(file, v2_version=version, padding=lambda _: 0)


def packed(edit: Edit) -> bytes:
    """For a WAV, which has its markers as cues."""
    save(edit, frames.ID3(), buffer := io.BytesIO(), add_chapters=False)
    return buffer.getvalue()

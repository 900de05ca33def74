"""ID3 tags, as MP3, ADTS, AIFF and WAV carry them, through mutagen."""

from __future__ import annotations

import io
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import mutagen.aiff
import mutagen.id3 as frames

from neuroekf_cli.io.audio.edit import Edit
from neuroekf_cli.io.audio.formats import AudioInfo, Chapter, Cover

_NAMES = {"title": "TIT2", "artist": "TPE1", "album": "TALB", "comment": "COMM", "date": "TDRC"}
_NAMES |= {"genre": "TCON", "copyright": "TCOP", "track": "TRCK"}
_RENAMED_IN_V23 = ("TDRC", "TDOR", "TIPL", "TMCL")


def _stored(source: AudioInfo) -> Any:
    chunk = next((body for name, body in source.chunks if name.lower() == b"id3 "), None)
    with suppress(Exception):  # There is none, or a damaged one, on which mutagen raises anything.
        if source.container == "AIFF" and source.path:
            return mutagen.aiff.AIFF(source.path).tags or frames.ID3()
        return frames.ID3(io.BytesIO(chunk) if chunk else source.path)
    return frames.ID3()


def _common_tags(stored: Any) -> dict[str, str]:
    """A comment with a description is a program's note, as iTunes's gain is."""
    found = {}
    for tag, name in _NAMES.items():
        plain = (frame for frame in stored.getall(name) if not getattr(frame, "desc", ""))
        if text := ";".join(str(value) for frame in islice(plain, 1) for value in frame.text):
            found[tag] = text
    return found


def comment(info: AudioInfo) -> dict[str, str]:
    """As a common tag. FFmpeg's name for it depends on its version and the comment's language."""
    return {tag: text for tag, text in _common_tags(_stored(info)).items() if tag == "comment"}


def described(info: AudioInfo) -> AudioInfo:
    """A WAV's `info` with what its ID3 chunk says."""
    stored = _stored(info)
    chapters = (
        Chapter(c.start_time / 1000, c.end_time / 1000, str(c.sub_frames.get("TIT2", "")))
        for c in stored.getall("CHAP")
    )
    return replace(
        info,
        tags=_common_tags(stored),
        chapters=tuple(chapters),
        covers=tuple(Cover(p.data, p.mime, int(p.type), p.desc) for p in stored.getall("APIC")),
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
    for chapter in (
        tag.getall("CHAP") if edit.retimed else ()
    ):  # They keep their links and pictures.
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
        released = key == "date" and tag.getall("TDRL")  # FFmpeg takes that for the date too.
        if not (released or tag.getall(_NAMES[key])):
            tag.add(frames.Frames[_NAMES[key]](encoding=frames.Encoding.UTF8, text=text))
    for number, cover in enumerate(() if tag.getall("APIC") else source.covers):
        words = cover.description
        if f"APIC:{words}" in tag:  # No two may have the same description.
            words = f"{words} {number}".strip()
        tag.add(frames.APIC(frames.Encoding.UTF8, cover.mime, cover.kind, words, cover.data))
    version = 4 if stored and stored.version >= (2, 4) else 3  # More players read the older.
    if version == 3:
        newer = [frame for frame in tag.values() if frame.FrameID not in _RENAMED_IN_V23]
        tag.update_to_v23()
        for frame in newer:  # It drops sort names and the like, which iTunes writes there too.
            tag.setdefault(frame.HashKey, frame)
    # mutagen sorts frames by size, and players list chapters as they come. Raw frames keep order.
    tag.unknown_frames = list(stored.unknown_frames) if stored.version[1] == version else []
    for chapter in sorted(tag.getall("CHAP"), key=lambda chapter: chapter.start_time):
        (single := frames.ID3()).add(tag.pop(chapter.HashKey))
        single.save(raw := io.BytesIO(), v2_version=version, padding=lambda _: 0)
        tag.unknown_frames.append(raw.getvalue()[10:])
    tag._unknown_v2_version = version
    if tag:
        tag.save(file, v2_version=version, v23_sep=None, padding=lambda _: 0)


def packed(edit: Edit) -> bytes:
    """For a WAV, which has its markers as cues."""
    save(edit, frames.ID3(), buffer := io.BytesIO(), add_chapters=False)
    return buffer.getvalue()

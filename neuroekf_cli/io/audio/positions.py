"""A WAV's chunks, made to follow a new rate, cuts, an excerpt's start and a new level."""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Iterator

from neuroekf_cli.io.audio import pcm
from neuroekf_cli.io.audio.edit import Edit
from neuroekf_cli.io.audio.formats import Chunk
from neuroekf_cli.io.audio.wav_writer import pack, unpack

Move = Callable[[int], int]  # From the source's frames to the output's.
# Places in bext (EBU Tech 3285). Its loudness is five values, of which 0x7FFF is "unset".
_TIME_REFERENCE, _VERSION, _LOUDNESS = 338, 346, 412
_IXML_TIMES = (
    (b"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI", b"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO"),
    (b"BWF_TIME_REFERENCE_HIGH", b"BWF_TIME_REFERENCE_LOW"),
)
_SYNC_POINT = re.compile(rb"<SYNC_POINT>[\s\S]{0,4000}?</SYNC_POINT>")
_IXML_LOUDNESS = re.compile(rb"<(LOUDNESS|BWF_(?:LOUDNESS|MAX)\w+)>[\s\S]{0,4000}?</\1>")


def cue_points(body: bytes) -> dict[int, int]:
    """The frame of each cue, by its number."""
    return dict(struct.iter_unpack("<I16xI", body[4 : len(body) - (len(body) - 4) % 24]))


def _cues(body: bytes, move: Move) -> bytes:
    result = bytearray(body)
    for at in (*range(8, len(body) - 3, 24), *range(24, len(body) - 3, 24)):
        position = move(struct.unpack_from("<I", body, at)[0])
        struct.pack_into("<I", result, at, min(position, 0xFFFFFFFF))
    return bytes(result)


def _regions(body: bytes, cues: dict[int, int], move: Move) -> Iterator[Chunk]:
    for name, entry in unpack(body):
        if name == b"ltxt" and len(entry) >= 8:
            number, length = struct.unpack_from("<II", entry)
            length = move(cues.get(number, 0) + length) - move(cues.get(number, 0))
            entry = struct.pack("<II", number, min(length, 0xFFFFFFFF)) + entry[8:]
        yield name, entry


def _element(name: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"(<%b>\s*)(\d{1,20})(?=\s*</)" % name)


def _get(xml: bytes, name: bytes) -> int:
    return int(match[2]) if (match := _element(name).search(xml)) else 0


def _set(xml: bytes, name: bytes, value: int) -> bytes:
    return _element(name).sub(rb"\g<1>%d" % value, xml)


def _moved(xml: bytes, high: bytes, low: bytes, move: Move) -> bytes:
    time = move((_get(xml, high) << 32) + _get(xml, low))
    return _set(_set(xml, high, time >> 32), low, time & 0xFFFFFFFF)


def _ixml(xml: bytes, edit: Edit) -> bytes:
    """The text is edited in place, since recorders write XML that no parser would give back."""
    source, target = edit.source, edit.target

    def sync_point(match: re.Match[bytes]) -> bytes:
        at, length = _get(match[0], b"SYNC_POINT_LOW"), b"SYNC_POINT_EVENT_DURATION"
        point = _set(match[0], length, edit.frame(at + _get(match[0], length)) - edit.frame(at))
        return _moved(point, b"SYNC_POINT_HIGH", b"SYNC_POINT_LOW", edit.frame) * edit.whole

    if target.subtype != source.subtype and target.subtype in pcm.WIDTHS:
        xml = _set(xml, b"AUDIO_BIT_DEPTH", 8 * pcm.WIDTHS[target.subtype])
    xml = _IXML_LOUDNESS.sub(b"", xml) if edit.relevelled else xml
    if not edit.moves_frames:
        return xml
    for names in _IXML_TIMES:
        xml = _moved(xml, *names, edit.time_code)
    for name in (b"FILE_SAMPLE_RATE", b"TIMESTAMP_SAMPLE_RATE"):  # They differ with pull-down.
        xml = _set(xml, name, round(_get(xml, name) * target.rate / source.rate))
    xml = xml if edit.whole else _set(xml, b"SYNC_POINT_COUNT", 0)
    return _SYNC_POINT.sub(sync_point, xml)


def _bext(body: bytes, edit: Edit) -> bytes:
    result, (time,) = bytearray(body), struct.unpack_from("<Q", body, _TIME_REFERENCE)
    struct.pack_into("<Q", result, _TIME_REFERENCE, edit.time_code(time) % 2**64)
    if edit.relevelled and len(body) >= _LOUDNESS + 10 and body[_VERSION] >= 2:
        result[_LOUDNESS : _LOUDNESS + 10] = b"\xff\x7f" * 5
    return bytes(result)


def follow(edit: Edit) -> Iterator[Chunk]:
    cues = cue_points(dict(edit.source.chunks).get(b"cue ", b""))
    for name, body in edit.source.chunks:
        labels = name == b"LIST" and body.startswith(b"adtl")
        if name == b"bext" and len(body) >= _TIME_REFERENCE + 8:
            yield name, _bext(body, edit)
        elif name == b"iXML":
            yield name, _ixml(body, edit)
        elif not (edit.moves_frames and (labels or name in (b"cue ", b"smpl", b"plst"))):
            yield name, body
        elif edit.whole and labels:
            yield name, b"adtl" + pack(_regions(body[4:], cues, edit.frame))
        elif edit.whole and name == b"cue ":
            yield name, _cues(body, edit.frame)

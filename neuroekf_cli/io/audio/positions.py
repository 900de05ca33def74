"""Metadata that counts in samples, and so must follow a new rate or the start of an excerpt."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator

from neuroekf_cli.io.audio import pcm
from neuroekf_cli.io.audio.formats import AudioInfo, Chunk, Encoding
from neuroekf_cli.io.audio.wav_writer import pack, unpack

_TIME_REFERENCE = 338  # Where bext holds its samples since midnight (EBU Tech 3285).
_POSITIONAL = (b"cue ", b"smpl", b"plst", b"MARK", b"\x05")
_IXML_TIMES = (
    (b"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI", b"TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO"),
    (b"BWF_TIME_REFERENCE_HIGH", b"BWF_TIME_REFERENCE_LOW"),
)
_SYNC_POINT = re.compile(rb"<SYNC_POINT>[\s\S]{0,4000}?</SYNC_POINT>")


def _scaled(body: bytes, places: list[int], ratio: float) -> bytes:
    result = bytearray(body)
    for at in (at for at in places if at + 4 <= len(body)):
        position = round(struct.unpack_from("<I", body, at)[0] * ratio)
        struct.pack_into("<I", result, at, min(position, 0xFFFFFFFF))
    return bytes(result)


def _element(name: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"(<%b>\s*)(\d{1,20})(?=\s*</)" % name)


def _get(xml: bytes, name: bytes) -> int:
    return int(match[2]) if (match := _element(name).search(xml)) else 0


def _set(xml: bytes, name: bytes, value: int) -> bytes:
    return _element(name).sub(rb"\g<1>%d" % value, xml)


def _moved(xml: bytes, high: bytes, low: bytes, start: float, ratio: float) -> bytes:
    time = int(((_get(xml, high) << 32) + _get(xml, low) + start) * ratio + 1e-4)
    return _set(_set(xml, high, time >> 32), low, time & 0xFFFFFFFF)


def _ixml(xml: bytes, source: AudioInfo, target: Encoding, start: int | None) -> bytes:
    """The text is edited in place, since recorders write XML that no parser would give back."""
    ratio = target.rate / source.rate

    def sync_point(match: re.Match[bytes]) -> bytes:
        point = _moved(match[0], b"SYNC_POINT_HIGH", b"SYNC_POINT_LOW", 0, ratio)
        length = b"SYNC_POINT_EVENT_DURATION"
        return _set(point, length, round(_get(point, length) * ratio)) if start is None else b""

    if target.subtype != source.subtype and target.subtype in pcm.WIDTHS:
        xml = _set(xml, b"AUDIO_BIT_DEPTH", 8 * pcm.WIDTHS[target.subtype])
    if ratio == 1 and start is None:
        return xml
    for names in _IXML_TIMES:
        xml = _moved(xml, *names, start or 0, ratio)
    for name in (b"FILE_SAMPLE_RATE", b"TIMESTAMP_SAMPLE_RATE"):  # They differ with pull-down.
        xml = _set(xml, name, round(_get(xml, name) * ratio))
    xml = xml if start is None else _set(xml, b"SYNC_POINT_COUNT", 0)
    return _SYNC_POINT.sub(sync_point, xml)


def follow(source: AudioInfo, target: Encoding, start: int | None) -> Iterator[Chunk]:
    """The source's chunks. `start` is the first frame of an excerpt, or None for the whole."""
    ratio = target.rate / source.rate
    for name, body in source.chunks:
        labels = name == b"LIST" and body.startswith(b"adtl")
        if name == b"bext" and len(body) >= _TIME_REFERENCE + 8:
            time = struct.unpack_from("<Q", body, _TIME_REFERENCE)[0] + (start or 0)
            stamp = struct.pack("<Q", time * target.rate // source.rate % 2**64)
            body = body[:_TIME_REFERENCE] + stamp + body[_TIME_REFERENCE + 8 :]
        elif name == b"iXML":
            body = _ixml(body, source, target, start)
        elif start is not None and (labels or name in _POSITIONAL):
            continue
        elif ratio != 1 and labels:
            regions = unpack(body[4:])
            body = b"adtl" + pack((n, _scaled(b, [4] * (n == b"ltxt"), ratio)) for n, b in regions)
        elif ratio != 1 and name == b"cue ":
            body = _scaled(body, [*range(8, len(body), 24), *range(24, len(body), 24)], ratio)
        elif ratio != 1 and name in _POSITIONAL:
            continue
        yield name, body

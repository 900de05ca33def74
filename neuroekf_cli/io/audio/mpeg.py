"""Count the frames of an MP3, whose length header may be absent, wrong, or one of several."""

from __future__ import annotations

import struct
from dataclasses import dataclass, field
from functools import cache
from typing import IO, NamedTuple

from neuroekf_cli.io.audio import id3
from neuroekf_cli.io.audio.survey import (
    CUT_OFF,
    HARMLESS_BYTES,
    Part,
    Survey,
    find,
    read_at,
    size_of,
)

_KILOBITS = {  # By whether it is MPEG-1, and by layer (ISO 11172-3, ISO 13818-3).
    (True, 1): (32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_OTHER_TAGS = (b"TAG", b"APETAGEX", b"LYRICSBEGIN")
_MOST_TRIMMED = 2 * 4096  # A LAME header's delay and padding have 12 bits each.
_PEEK = 56  # Reaches a length header's counts.


class _Frame(NamedTuple):
    size: int
    samples: int
    kind: tuple[int, int, bool]  # Layer, rate, and whether it is mono.
    xing_at: int


def constant_rates(rate: int) -> list[int]:
    return [1000 * kilobits for kilobits in _KILOBITS[rate >= 32000, 3]]


@cache
def _parse(second: int, third: int, mono: bool) -> _Frame | None:
    version, layer = second >> 3 & 3, 4 - (second >> 1 & 3)
    speed, clock, padded = third >> 4, third >> 2 & 3, third >> 1 & 1
    if second < 0xE0 or version == 1 or layer == 4 or speed in (0, 15) or clock == 3:
        return None
    first = version == 3
    rate = (44100, 48000, 32000)[clock] >> {3: 0, 2: 1, 0: 2}[version]
    samples, slot = (384, 4) if layer == 1 else (1152 if first or layer == 2 else 576, 1)
    size = (125 * samples * _KILOBITS[first, layer][speed - 1] // rate // slot + padded) * slot
    return _Frame(size, samples, (layer, rate, mono), 4 + (32, 17, 9)[mono + (not first)])


def _frame(opening: bytes) -> _Frame | None:
    valid = len(opening) >= 4 and opening[0] == 0xFF
    return _parse(opening[1], opening[2], opening[3] >= 0xC0) if valid else None


def _begins_frames(file: IO[bytes], position: int) -> bool:
    """One header can be chance. Three that lead to each other are not."""
    kinds = set()
    for _ in range(3):
        if not (frame := _frame(read_at(file, position, 4))):
            return False
        kinds.add(frame.kind[:2])
        position += frame.size
    return len(kinds) == 1


@dataclass
class _Run:
    """Frames of one kind, under at most one length header."""

    first: _Frame
    header: bytes  # Of the first frame.
    xing: bytes = b""  # The frame that holds the length header.
    spans: list[range] = field(default_factory=list)
    count: int = 0

    @property
    def claimed(self) -> int:
        return int.from_bytes(self.xing[self.first.xing_at + 8 :][:4], "big")

    def part(self) -> Part:
        least = self.count * self.first.samples
        if not self.xing:
            # The length is then guessed from the first frame's size, and reading stops there.
            # A silent frame of the least size makes the guess too long, which does no harm.
            sync, second, third, fourth = self.header
            header = bytes([sync, second | 1, third & 0x0C | 0x10, fourth])
            silent = _frame(header)
            assert silent
            return Part([header.ljust(silent.size, b"\0"), *self.spans], silent.samples, least)
        xing, at = bytearray(self.xing), self.first.xing_at
        if self.count > self.claimed:
            struct.pack_into(">I", xing, at + 8, self.count)
        if xing[at + 7] & 2:  # The decoder prints a complaint if the count of bytes is off.
            struct.pack_into(">I", xing, at + 12, (len(xing) + sum(map(len, self.spans))) % 2**32)
        return Part([bytes(xing), *self.spans], least=least - _MOST_TRIMMED)


def _walk(file: IO[bytes], position: int, found: Survey) -> list[_Run]:
    runs: list[_Run] = []
    end = size_of(file)
    while position < end:
        opening = read_at(file, position, _PEEK)
        frame, run = _frame(opening), runs[-1] if runs else None
        alike = frame and run and frame.kind == run.first.kind
        if not frame or not (alike or _begins_frames(file, position)):
            position = _past_gap(file, position, found)
            continue
        after = position + frame.size
        if after > end:
            found.damage = found.damage or CUT_OFF
            break
        xing = opening[frame.xing_at : frame.xing_at + 4] in (b"Xing", b"Info")
        if xing or opening[36:40] == b"VBRI":
            flags, count = struct.unpack_from(">II", opening.ljust(_PEEK, b"\0"), frame.xing_at + 4)
            usable = xing and flags & 1 and count and frame.size >= frame.xing_at + 16
            runs.append(
                _Run(frame, opening[:4], read_at(file, position, frame.size * bool(usable)))
            )
        else:
            if not (alike and run):
                runs.append(run := _Run(frame, opening[:4]))
            adjoining = run.spans and run.spans[-1].stop == position
            run.spans.append(range(run.spans.pop().start if adjoining else position, after))
            run.count += 1
        position = after
    return [run for run in runs if run.count]


def _past_gap(file: IO[bytes], position: int, found: Survey) -> int:
    opening, end = read_at(file, position, 11), size_of(file)
    if size := id3.length(opening):
        return position + size
    if opening.startswith(b"TAG") and id3.length(read_at(file, position + 128, 10)):
        return position + 128
    candidates = find(file, b"\xff", position + 1)
    resumed = next((at for at in candidates if _begins_frames(file, at)), end)
    padding = (resumed == end or not opening[0]) and resumed - position <= HARMLESS_BYTES
    if not opening.startswith(_OTHER_TAGS) and not (padding and _between_files(file, resumed)):
        found.damage = f"it is damaged at byte {position:,}"
    return resumed


def _between_files(file: IO[bytes], position: int) -> bool:
    opening = read_at(file, position, _PEEK)
    return not opening or b"Xing" in opening or b"Info" in opening


def least_frames(file: IO[bytes]) -> int:
    """For MPEG audio that does not open its file: it follows a torn frame, or is in a WAV."""
    runs = _walk(file, 0, Survey())
    return sum(run.part().least for run in runs)


def survey(file: IO[bytes]) -> Survey | None:
    """None if no frames open the file, or they are the free format's, of unstated size."""
    tags_end, end = id3.end_of_tags(file), size_of(file)
    following = read_at(file, tags_end, HARMLESS_BYTES)
    start = tags_end + len(following) - len(following.lstrip(b"\0"))
    if not _begins_frames(file, start):
        return None
    found = Survey()
    runs = _walk(file, start, found)
    for run in runs:
        found.add(run.part())
        found.audio_bytes += sum(map(len, run.spans))
        if run.count < run.claimed - 1:  # Some encoders count the header's own frame.
            found.damage = found.damage or CUT_OFF
    if not runs:
        return None
    first = found.parts[0]
    if len(runs) == 1 and runs[0].count == runs[0].claimed and start == tags_end:
        first.pieces = first.pieces if found.damage else [range(end)]
    if first.pieces != [range(end)]:  # The library reads the common tags.
        old_tag = read_at(file, max(0, end - 128), 128)
        first.pieces = [range(tags_end), *first.pieces, old_tag * old_tag.startswith(b"TAG")]
    return found

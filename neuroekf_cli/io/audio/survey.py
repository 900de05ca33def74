"""What a walk through a file's structure finds, so that no decoder's word need be taken for it.

libsndfile stops without complaint at a header's count, at its own estimate, or at the end of the
first of several joined streams. So a file is cut into parts that it reads whole.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import IO

from neuroekf_cli.errors import NeuroEKFError

MAX_PARTS = 10_000
HARMLESS_BYTES = 4096  # Padding or a tagger's leavings. More that is unexplained may be audio.
CUT_OFF = "it is cut off"
_WINDOW = 1 << 20


@dataclass
class Part:
    pieces: list[bytes | range]  # Joined, they are a file. Ranges are bytes of the original.
    skip: int = 0  # Frames at the start that are not the recording's.
    least: int = 0  # Frames that it is known to hold.
    holed: bool = False  # Damaged within, where only ffmpeg keeps time.


@dataclass
class Survey:
    parts: list[Part] = field(default_factory=list)
    damage: str | None = None
    audio_bytes: int = 0  # Of a lossy format.
    needs_ffmpeg: bool = False

    def add(self, part: Part) -> None:
        if len(self.parts) == MAX_PARTS:
            raise NeuroEKFError(f"it is joined from over {MAX_PARTS:,} streams. Split it first.")
        self.parts.append(part)


def size_of(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def read_at(file: IO[bytes], position: int, size: int) -> bytes:
    file.seek(position)
    return file.read(size)


def find(file: IO[bytes], pattern: bytes, start: int, stop: int = 2**63) -> Iterator[int]:
    """Each place from `start` on. Windows grow, since most searches end early."""
    size = HARMLESS_BYTES
    while window := read_at(file, start, max(0, min(size + len(pattern) - 1, stop - start))):
        at = -1
        while (at := window.find(pattern, at + 1)) >= 0:
            yield start + at
        start, size = start + size, min(2 * size, _WINDOW)


def split_at(starts: Sequence[int], end: int) -> Survey:
    found = Survey()
    for start, stop in pairwise([*starts, end]):
        found.add(Part([range(start, stop)]))
    return found


def write_part(file: IO[bytes], part: Part, target: IO[bytes]) -> None:
    for piece in part.pieces:
        if isinstance(piece, bytes):
            target.write(piece)
            continue
        for at in piece[::_WINDOW]:
            target.write(read_at(file, at, min(_WINDOW, piece.stop - at)))

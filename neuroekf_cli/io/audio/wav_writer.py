"""Write WAV with its chunks and channel mask, to a file or a pipe, and RF64 past 4 GiB."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.io.audio import pcm
from neuroekf_cli.io.audio.formats import AudioInfo, Chunk, Encoding
from neuroekf_cli.io.audio.wav_header import EXTENSIBLE, SUBTYPES, UNKNOWN_SIZE

RIFF_LIMIT = UNKNOWN_SIZE - 1
_GUID_TAIL = bytes.fromhex("00001000800000aa00389b71")
_TAGS = {subtype: tag for (tag, _), subtype in SUBTYPES.items()}


def pack(chunks: Iterable[Chunk], order: str = "<") -> bytes:
    return b"".join(
        name + struct.pack(f"{order}I", len(body)) + body + b"\0" * (len(body) % 2)
        for name, body in chunks
    )


def unpack(data: bytes) -> Iterator[Chunk]:
    at = 0
    while at + 8 <= len(data):
        name, size = struct.unpack_from("<4sI", data, at)
        yield name, data[at + 8 : at + 8 + size]
        at += 8 + size + size % 2


class WavWriter:
    """With `seekable` false the sizes are left open, as ffmpeg leaves them on a pipe."""

    def __init__(
        self,
        stream: IO[bytes],
        source: AudioInfo,
        encoding: Encoding,
        chunks: Iterable[Chunk],
        seekable: bool,
    ) -> None:
        self._stream, self._encoding, self._seekable = stream, encoding, seekable
        self._frame_bytes = source.channels * pcm.WIDTHS[encoding.subtype]
        self._chunks, self._format = pack(chunks), self._format_chunk(source)
        self._bytes, self._tail = 0, b""
        expected = (source.frames or 2**62) * self._frame_bytes * encoding.rate / source.rate
        self._reserve = seekable and (encoding.container == "RF64" or expected > RIFF_LIMIT / 2)
        # It goes with the first samples, so that a run that fails before them sends nothing.
        self._opening = b"" if encoding.container == "RAW" else self._header(final=False)

    def _format_chunk(self, source: AudioInfo) -> bytes:
        tag, rate, size = _TAGS[self._encoding.subtype], self._encoding.rate, self._frame_bytes
        bits = 8 * size // source.channels
        body = struct.pack("<HIIHH", source.channels, rate, rate * size, size, bits)
        if source.channel_mask is not None:
            more = struct.pack("<HHII", 22, bits, source.channel_mask, tag) + _GUID_TAIL
            return pack([(b"fmt ", struct.pack("<H", EXTENSIBLE) + body + more)])
        return pack([(b"fmt ", struct.pack("<H", tag) + body + (b"" if tag == 1 else b"\0\0"))])

    def _header(self, final: bool) -> bytes:
        frames, middle = self._bytes // self._frame_bytes, self._format
        if self._seekable and _TAGS[self._encoding.subtype] != 1:
            middle += pack([(b"fact", struct.pack("<I", min(frames, UNKNOWN_SIZE)))])
        middle += self._chunks
        total = 4 + 36 * self._reserve + len(middle) + 8 + self._bytes + len(self._tail)
        long = final and (total > RIFF_LIMIT or self._encoding.container == "RF64")
        if long and not self._reserve:
            raise NeuroEKFError(f"it passed 4 GiB unexpectedly. Add {flag('format', 'rf64')}.")
        if long:
            middle = pack([(b"ds64", struct.pack("<QQQI", total, self._bytes, frames, 0))]) + middle
        elif self._reserve:
            middle = pack([(b"JUNK", bytes(28))]) + middle
        sizes = (total, self._bytes) if final and not long else (UNKNOWN_SIZE, UNKNOWN_SIZE)
        opening = struct.pack("<4sI4s", b"RF64" if long else b"RIFF", sizes[0], b"WAVE")
        return opening + middle + struct.pack("<4sI", b"data", sizes[1])

    def _open(self) -> None:
        self._stream.write(self._opening)
        self._opening = b""

    def write(self, quantised: np.ndarray) -> None:
        if not len(quantised):
            return
        self._open()
        self._bytes += self._stream.write(pcm.encode(quantised, self._encoding.subtype))
        if not self._seekable:
            self._stream.flush()

    def finish(self, chunks: Iterable[Chunk]) -> None:
        """`chunks` replace those given at first. If their size differs, they follow the audio."""
        self._open()
        if self._seekable and self._encoding.container != "RAW":
            final, self._tail = pack(chunks), b"\0" * (self._bytes % 2)
            if len(final) != len(self._chunks):
                self._tail += final
                final = self._chunks and pack([(b"JUNK", bytes(len(self._chunks) - 8))])
            self._chunks = final
            self._stream.write(self._tail)
            self._stream.seek(0)
            self._stream.write(self._header(final=True))
        self._stream.flush()

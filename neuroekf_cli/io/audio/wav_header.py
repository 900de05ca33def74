"""Read a WAV or RF64 header, and find the audio where the header's sizes are wrong.

libsndfile believes those sizes, drops most chunks and cannot read RF64 from a pipe.
"""

from __future__ import annotations

import struct
from dataclasses import dataclass, field
from typing import IO

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.audio.formats import Chunk

UNKNOWN_SIZE = 0xFFFFFFFF
EXTENSIBLE = 0xFFFE
SUBTYPES = {  # By format tag and bytes in a sample.
    (1, 1): "PCM_U8",
    (1, 2): "PCM_16",
    (1, 3): "PCM_24",
    (1, 4): "PCM_32",
    (3, 4): "FLOAT",
    (3, 8): "DOUBLE",
    (6, 1): "ALAW",
    (7, 1): "ULAW",
}
MAX_METADATA_BYTES = 32 << 20
_MAX_CHUNKS = 1000
_STREAMING_SIZES = (UNKNOWN_SIZE, 0x7FFFFFFF, 0x7FFFF000, 0x80000000)  # ffmpeg, SoX, arecord.
# Structure, padding, and summaries of samples that are about to change.
_NOT_METADATA = {b"fact", b"JUNK", b"junk", b"PAD ", b"FLLR", b"PEAK", b"levl", b"MD5 ", b"data"}
_USUAL_AFTER_AUDIO = (b"LIST", b"id3 ", b"ID3", b"TAG", b"cue ", b"iXML", b"bext", b"smpl", b"_PMX")
_MORE_AFTER_AUDIO = (b"axml", b"acid", b"regn", b"umid", b"DISP", b"AFAn", b"LGWV", *_NOT_METADATA)
_REMEDY = "Export the recording again, or copy it again from its source."


@dataclass
class WavHeader:
    order: str  # "<" or ">"
    container: str = "WAV"
    tag: int = 0
    rate: int = 0
    channels: int = 0
    block_align: int = 0
    bits: int = 0  # Those in use.
    channel_mask: int | None = None
    data_start: int = 0
    data_bytes: int | None = None  # None: up to the end of the stream.
    chunks: list[Chunk] = field(default_factory=list)
    damage: str | None = None

    @property
    def subtype(self) -> str | None:
        """None for a compressed encoding."""
        return SUBTYPES.get((self.tag, self.block_align // self.channels))


def is_wav(start: bytes) -> bool:
    return start[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and start[8:12] == b"WAVE"


def opens_metadata(following: bytes) -> bool:
    """Whether the bytes after the audio, perhaps behind a pad byte, begin a usual chunk."""
    return following.removeprefix(b"\0").startswith(_USUAL_AFTER_AUDIO + _MORE_AFTER_AUDIO)


def is_bare_id3(opening: bytes) -> bool:
    """A tag outside any chunk has its version where the chunk `ID3 ` has a blank."""
    return opening[:3] == b"ID3" and opening[3:4] != b" "


def _broken(cause: str) -> NeuroEKFError:
    return NeuroEKFError(f"the WAV header is damaged ({cause}). {_REMEDY}")


def _read_format(header: WavHeader, body: bytes) -> None:
    if len(body) < 16:
        raise _broken("its format chunk is too short")
    header.tag, header.channels, header.rate, _, header.block_align, header.bits = (
        struct.unpack_from(f"{header.order}HHIIHH", body)
    )
    stored_bits = header.bits
    if header.tag == EXTENSIBLE and len(body) >= 28:
        valid, header.channel_mask, header.tag = struct.unpack_from(f"{header.order}HII", body, 18)
        header.bits = valid or header.bits
    if not (header.channels and header.rate and header.block_align):
        raise _broken("no channels, rate or frame size")
    linear = header.tag in {tag for tag, _ in SUBTYPES}
    if linear and header.block_align != header.channels * -(-stored_bits // 8):
        raise NeuroEKFError(
            f"the WAV header is ambiguous: {stored_bits}-bit samples in frames of "
            f"{header.block_align} bytes for {header.channels} channels. {_REMEDY}"
        )


def _is_placeholder(size: int, frame_bytes: int) -> bool:
    """SoX rounds its own down to whole frames."""
    return any(size in (usual, usual - usual % frame_bytes) for usual in _STREAMING_SIZES)


def read(stream: IO[bytes], start: bytes) -> WavHeader:
    """Read up to the audio without seeking. `start` is the 12 bytes already read."""
    header = WavHeader(">" if start[:4] == b"RIFX" else "<")
    position, long_size = 12, None
    for _ in range(_MAX_CHUNKS):
        opening = stream.read(8)
        if len(opening) < 8:
            raise _broken("the file ends before its audio")
        name, (size,) = opening[:4], struct.unpack(f"{header.order}I", opening[4:])
        position += 8
        if name == b"data":
            if not header.channels:
                raise _broken("no format chunk before the audio")
            header.data_start = position
            if long_size is not None and size == UNKNOWN_SIZE:
                header.data_bytes = long_size
            elif not _is_placeholder(size, header.block_align):
                header.data_bytes = size
            return header
        position += size + size % 2
        if position > MAX_METADATA_BYTES:
            raise _broken(f"over {MAX_METADATA_BYTES >> 20} MiB stand before the audio")
        body = stream.read(size + size % 2)[:size]
        if name == b"fmt ":
            _read_format(header, body)
        elif name == b"ds64" and len(body) >= 16:
            header.container, (long_size,) = "RF64", struct.unpack_from("<Q", body, 8)
        elif name not in _NOT_METADATA:
            header.chunks.append((name, body))
    raise _broken("too many chunks")


def _trailing_chunks(file: IO[bytes], order: str, position: int, end: int) -> list[Chunk] | None:
    """The metadata from `position` on, or None if what stands there is not metadata."""
    chunks: list[Chunk] = []
    budget, whole = MAX_METADATA_BYTES, 0
    while position + 8 <= end and whole < _MAX_CHUNKS:
        file.seek(position)
        name, size = struct.unpack(f"{order}4sI", file.read(8))
        if is_bare_id3(name) or (name[:3] == b"TAG" and end - position == 128):
            return chunks  # A tagger appended this outside any chunk.
        if not all(32 <= letter < 127 for letter in name) or position + 8 + size > end:
            # Loud audio can pass for one chunk, but then leaves much unexplained.
            return chunks if opens_metadata(name) or (whole and end - position < 1 << 16) else None
        if name in (b"RIFF", b"data") and size > 1024:  # More audio.
            return None
        if name not in _NOT_METADATA and name not in (b"fmt ", b"ds64") and size <= budget:
            chunks.append((name, file.read(size)))
            budget -= size
        position, whole = position + 8 + size + size % 2, whole + 1
    return chunks


def reconcile(header: WavHeader, file: IO[bytes], end: int) -> None:
    """Set `data_bytes` to what is really there before `end`, and collect the chunks after it."""
    present, claimed = end - header.data_start, header.data_bytes
    if claimed is None:
        header.data_bytes = present
    elif claimed > present:
        header.data_bytes = present
        header.damage = f"it is cut off after {present / claimed:.0%} of its audio"
    else:
        after = header.data_start + claimed
        trailing = _trailing_chunks(file, header.order, after + claimed % 2, end)
        if trailing is None and claimed % 2:  # Some writers forget the pad byte.
            trailing = _trailing_chunks(file, header.order, after, end)
        file.seek(after)
        padding = claimed and present - claimed <= 4096 and not any(file.read(end - after))
        if trailing is not None:
            header.chunks += trailing
        elif not padding:
            header.data_bytes = present
            header.damage = f"its header covers only {claimed / present:.0%} of its audio"
    file.seek(header.data_start)

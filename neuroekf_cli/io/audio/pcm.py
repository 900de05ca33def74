"""Samples to and from headerless bytes, and rounding to an integer format."""

from __future__ import annotations

import io
from collections.abc import Iterator
from functools import cache
from typing import IO

import numpy as np
import soundfile as sf

from neuroekf_cli.errors import NeuroEKFError

# Bytes in a sample, for the encodings in which each sample stands alone.
WIDTHS = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
WIDTHS |= {"ULAW": 1, "ALAW": 1}
RAW_SUBTYPES = {"s16le": "PCM_16", "f32le": "FLOAT"}
FLOATING = ("FLOAT", "DOUBLE")
LOSSY = ("VORBIS", "OPUS", "MPEG_LAYER_III")
_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_24": 24, "PCM_32": 32, "ALAC_24": 24}


@cache
def _byte_values(subtype: str) -> np.ndarray:
    every = io.BytesIO(bytes(range(256)))
    return sf.read(every, format="RAW", subtype=subtype, channels=1, samplerate=8000)[0]


@cache
def _byte_codes(subtype: str) -> np.ndarray:
    """The one-byte code of each 16-bit value, indexed by that value plus 32768."""
    buffer = io.BytesIO()
    values = np.arange(-32768, 32768).clip(-32767).astype(np.int16)
    sf.write(buffer, values, 8000, subtype, format="RAW")
    return np.frombuffer(buffer.getvalue(), np.uint8)


def decode(data: bytes, subtype: str, channels: int, order: str = "<") -> np.ndarray:
    """(frames, channels) with full scale at 1. `order` is "<" or ">"."""
    width = WIDTHS[subtype]
    if subtype in FLOATING:
        with np.errstate(invalid="ignore"):  # Signalling NaNs.
            samples = np.frombuffer(data, f"{order}f{width}").astype(float)
    elif width == 1:
        samples = _byte_values(subtype)[np.frombuffer(data, np.uint8)]
    elif width == 3:
        wide = np.zeros((len(data) // 3, 4), np.uint8)
        high = slice(1, 4) if order == "<" else slice(0, 3)
        wide[:, high] = np.frombuffer(data, np.uint8).reshape(-1, 3)
        samples = wide.view(f"{order}i4") * 2.0**-31
    else:
        samples = np.frombuffer(data, f"{order}i{width}") * 2.0 ** (1 - 8 * width)
    return samples.reshape(-1, channels)


def block_frames(channels: int) -> int:
    return max(1, (1 << 16) // channels)


def blocks(
    stream: IO[bytes],
    subtype: str,
    channels: int,
    order: str = "<",
    size: int | None = None,
    rest: bytes = b"",
) -> Iterator[np.ndarray]:
    """Whole frames as soon as they arrive, so that a live pipe is not held up."""
    frame_bytes = WIDTHS[subtype] * channels
    read = getattr(stream, "read1", stream.read)
    block_bytes = block_frames(channels) * frame_bytes
    while size != 0 and (data := read(block_bytes if size is None else min(size, block_bytes))):
        size = None if size is None else size - len(data)
        data = rest + data
        whole = len(data) - len(data) % frame_bytes
        rest = data[whole:]
        if whole:
            yield decode(data[:whole], subtype, channels, order)


def require_finite(samples: np.ndarray) -> None:
    """Also in single precision. An encoder would make clicks or silence of the others."""
    if not np.abs(samples).max(initial=0) <= np.finfo(np.float32).max:
        raise NeuroEKFError(
            "the processing gave samples that are NaN or infinite, so they were not written. "
            "Try again with fewer stages or another method, and report this as a fault."
        )


def quantise(samples: np.ndarray, subtype: str) -> tuple[np.ndarray, int]:
    """What to hand an encoder, and how many samples were clipped.

    Integer formats get rounded int32 with full scale at 2³¹: libsndfile would round down,
    and wrap around in μ-law and A-law.
    """
    if subtype in FLOATING or subtype in LOSSY:
        return samples, 0
    bits = _BITS.get(subtype, 16)
    top = 2.0 ** (bits - 1)
    rounded = np.rint(samples * top)
    clipped = int(np.count_nonzero(np.abs(rounded) > top))
    lowest = 1 - top if subtype in ("ULAW", "ALAW") else -top
    return np.clip(rounded, lowest, top - 1).astype(np.int32) << (32 - bits), clipped


def encode(quantised: np.ndarray, subtype: str) -> bytes:
    """Little-endian bytes of what `quantise` returned."""
    width = WIDTHS[subtype]
    if subtype in FLOATING:
        return quantised.astype(f"<f{width}").tobytes()
    if width == 1:
        return _byte_codes(subtype)[(quantised >> 16) + 32768].tobytes()
    if width == 2:
        return (quantised >> 16).astype("<i2").tobytes()
    octets = np.ascontiguousarray(quantised, "<i4").view(np.uint8).reshape(-1, 4)
    return octets[:, 4 - width :].tobytes()

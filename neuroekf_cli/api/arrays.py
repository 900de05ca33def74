"""What programs hand in, checked, and what they get back."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError

Bytes = bytes | bytearray | memoryview


def as_frames(samples: ArrayLike, name: str, channels: int | None = None) -> np.ndarray:
    array = np.asarray(samples)
    if array.dtype.kind not in "fi" or array.ndim not in (1, 2):
        raise NeuroEKFError(
            f"{name} must be real, signed numbers: (frames,) or (frames, channels)."
        )
    array = array[:, None] if array.ndim == 1 else array
    frames, found = array.shape
    if channels is None and (found > limits.MAX_CHANNELS or 0 < frames < found):
        raise NeuroEKFError(
            f"{name} has the shape {array.shape}. It must be (frames, channels), with at most "
            f"{limits.MAX_CHANNELS} channels. Transpose it?"
        )
    if channels is not None and found != channels:
        raise NeuroEKFError(
            f"{name} has the shape {array.shape}, not (frames, {channels}). Transpose it?"
        )
    if channels is None and not array.size:
        raise NeuroEKFError(f"{name} is empty.")
    array = array.astype(float, copy=False)
    if array.size and not -limits.MAX_SAMPLE <= array.min() <= array.max() <= limits.MAX_SAMPLE:
        if np.isfinite(array).all():
            raise NeuroEKFError(f"{name} holds values over {limits.MAX_SAMPLE:g}. Scale it down.")
        raise NeuroEKFError(f"{name} holds NaN or infinite values. Replace them, with zeros say.")
    return array


def as_rate(rate: float) -> int:
    limits.check_audio(rate, 1)
    if rate != int(rate):
        raise NeuroEKFError(f"the rate must be a whole number of hertz, not {rate}.")
    return int(rate)


def shaped_like(result: np.ndarray, samples: ArrayLike) -> np.ndarray:
    given = np.asarray(samples)
    result = result[:, 0] if given.ndim == 1 else result
    return result.astype(np.float32) if given.dtype == np.float32 else result


def folded_like(result: np.ndarray, samples: ArrayLike) -> np.ndarray:
    """As `shaped_like`, but channels that were folded into one come as (frames,)."""
    shaped = shaped_like(result, samples)
    return shaped if shaped.shape[1:] == np.shape(samples)[1:] else shaped[:, 0]


def from_bytes(data: Bytes, name: str, channels: int) -> np.ndarray:
    """16-bit samples, little-endian and interleaved."""
    content = bytes(data)
    if len(content) % (2 * channels):
        raise NeuroEKFError(
            f"{name} has {len(content)} bytes, and a frame of 16-bit samples has {2 * channels}. "
            "Send whole frames."
        )
    return np.frombuffer(content, "<i2").reshape(-1, channels) / 32768


def to_bytes(frames: np.ndarray) -> bytes:
    return np.rint(frames * 32768).clip(-32768, 32767).astype("<i2").tobytes()

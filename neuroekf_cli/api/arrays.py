"""What programs hand in, checked, and what they get back."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError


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

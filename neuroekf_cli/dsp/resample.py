"""Sample-rate conversion, with soxr imported only when a rate differs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np


def resample(samples: np.ndarray, rate: float, new_rate: float) -> np.ndarray:
    if rate == new_rate:
        return samples
    import soxr

    return soxr.resample(samples, rate, new_rate, "VHQ")


class Resampler:
    """For a stream of blocks (frames, channels). With equal rates it hands them on."""

    def __init__(
        self,
        rate: float,
        new_rate: float,
        channels: int,
        dtype: str = "float64",
        quality: str = "VHQ",
    ) -> None:
        self._nothing, self._stream = np.empty((0, channels), dtype), None
        if rate != new_rate:
            import soxr

            self._stream = soxr.ResampleStream(rate, new_rate, channels, dtype, quality)

    def __call__(self, block: np.ndarray, last: bool = False) -> np.ndarray:
        if not self._stream:
            return block
        return self._stream.resample_chunk(np.ascontiguousarray(block, self._nothing.dtype), last)

    def flush(self) -> np.ndarray:
        return self(self._nothing, last=True)


def resample_blocks(
    blocks: Iterable[np.ndarray], channels: int, rate: float, new_rate: float
) -> Iterator[np.ndarray]:
    resampler = Resampler(rate, new_rate, channels)
    yield from map(resampler, blocks)
    if len(rest := resampler.flush()):
        yield rest

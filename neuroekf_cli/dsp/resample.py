"""Sample-rate conversion, with soxr imported only when a rate differs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np


def resample(samples: np.ndarray, rate: float, new_rate: float) -> np.ndarray:
    if rate == new_rate:
        return samples
    import soxr

    return soxr.resample(samples, rate, new_rate, "VHQ")


def resample_blocks(
    blocks: Iterable[np.ndarray], channels: int, rate: int, new_rate: int
) -> Iterator[np.ndarray]:
    if rate == new_rate:
        yield from blocks
        return
    import soxr

    stream = soxr.ResampleStream(rate, new_rate, channels, "float64", "VHQ")
    yield from (stream.resample_chunk(np.ascontiguousarray(block)) for block in blocks)
    yield stream.resample_chunk(np.empty((0, channels)), last=True)

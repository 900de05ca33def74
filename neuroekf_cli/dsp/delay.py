"""The delay between two signals, from their partly whitened cross-correlation."""

from __future__ import annotations

import numpy as np

_CLEAR_PEAK = 12.0  # Times the correlation's typical size. Unrelated speech stays below.


def find_delay(
    early: np.ndarray, late: np.ndarray, reach: int, whitening: float = 0.8
) -> int | None:
    """By how many samples `late` follows `early`, within ±reach. None if no peak stands out."""
    reach = min(reach, len(early) - 1, len(late) - 1)
    size = 1 << (max(len(early), len(late)) + reach).bit_length()
    cross = np.fft.rfft(late - late.mean(), size) * np.fft.rfft(early - early.mean(), size).conj()
    strength = np.abs(cross)
    if reach < 1 or not strength.any():
        return None
    cross /= (strength + 1e-6 * strength.mean()) ** whitening
    correlation = np.abs(np.roll(np.fft.irfft(cross), reach)[: 2 * reach + 1])
    best = int(correlation.argmax())
    return best - reach if correlation[best] > _CLEAR_PEAK * np.median(correlation) else None

"""Which of a reference's channels each channel of the primary hears."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.delay import find_delay

LISTENED_SECONDS, LISTENED_SAMPLES = 30, 1 << 16  # Of audio, and of a series.
_SEGMENT, _LEAST_SEGMENTS = 4096, 16
_CLEARLY = 1.25  # Times the usual choice's coherence.


def _coherence(d: np.ndarray, x: np.ndarray, reach: int) -> float:
    """The share of d's power that a filter on x explains, or 0 if no delay stands out."""
    lag = find_delay(x, d, reach)
    size = min(_SEGMENT, len(d) // _LEAST_SEGMENTS)
    if lag is None or size < 4:
        return 0.0
    segments = np.array([d, np.roll(x, lag)])[:, : len(d) // size * size].reshape(2, -1, size)
    D, X = np.fft.rfft(segments * np.hanning(size))
    explained = np.abs((D * X.conj()).sum(0)) ** 2 / ((np.abs(X) ** 2).sum(0) + 1e-300)
    return float(explained.sum() / ((np.abs(D) ** 2).sum() + 1e-300))


def channel_weights(d: np.ndarray, x: np.ndarray, rate: int | None) -> np.ndarray:
    """W, such that x @ W has a reference for each channel of d. Only their start is heard.

    Channels are paired if there are as many on both sides, and otherwise x is mixed down.
    One channel, or the mix, takes that place where it clearly explains more.
    """
    count = x.shape[1]
    if count == 1:
        return np.ones((1, d.shape[1]))
    heard = min(len(d), len(x), LISTENED_SECONDS * rate if rate else LISTENED_SAMPLES)
    candidates = np.c_[np.eye(count), np.full(count, 1 / count)]
    mixes, chosen = (x[:heard] @ candidates).T, []
    for channel, primary in enumerate(d[:heard].T):
        shares = np.array([_coherence(primary, mix, rate or 1000) for mix in mixes])
        usual = channel if count == d.shape[1] else count
        chosen.append(shares.argmax() if shares.max() > _CLEARLY * shares[usual] else usual)
    return candidates[:, chosen]

"""Tamura's direct mapping: an MLP from a noisy window to the clean one.

clean = noisy − V·tanh(W·noisy), in units where the noise is white with variance 1. That unit
frees one net from level and noise colour, and the bounded tanh leaves loud, clean speech alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

TOP_RATE = 16000
DEFAULT_HIDDEN = 256
STEPS_PER_PASS = 250
_BATCH = 256


def window_size(rate: int) -> int:
    """5 ms at 16 kHz, and 10 ms at 8 kHz."""
    return min(80, max(8, rate // 800 * 8))


def estimate_noise(W: np.ndarray, V: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """The net's noise estimates from eight overlapping windows at each sample, averaged."""
    size, hop = W.shape[1], W.shape[1] // 8
    taper = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2 / 4
    padded = np.pad(noisy, (size, size + -len(noisy) % hop))
    windows = np.tanh(np.ascontiguousarray(sliding_window_view(padded, size)[::hop]) @ W.T) @ V.T
    total = np.zeros((len(padded) // hop, hop))
    for i, part in enumerate(np.split(windows * taper, 8, axis=1)):
        total[i : i + len(part)] += part
    return total.ravel()[size : size + len(noisy)]


def initial(size: int, hidden: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Windowed sinusoids, with which the net starts out as a shrinkage of spectral coefficients."""
    rng, time = np.random.default_rng(seed), np.arange(size) + 0.5
    frequencies = np.pi * (np.arange(hidden) + 0.5) / hidden
    W = np.cos(np.outer(frequencies, time) + rng.uniform(0, 2 * np.pi, (hidden, 1)))
    W *= np.sin(np.pi * time / size) ** 0.5
    W /= np.linalg.norm(W, axis=1, keepdims=True)
    return np.float32(0.5) * W.astype(np.float32), (2 * np.linalg.pinv(W)).astype(np.float32)


def examples(
    speech: np.ndarray, size: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Noisy windows and their noise, at −3 to 20 dB. Some are tilted, as whitening would."""
    clean = sliding_window_view(speech, size + 1)[rng.integers(len(speech) - size, size=count)]
    tilt = rng.uniform(0, 1, (count, 1)) * (rng.random((count, 1)) < 0.3)
    clean = (clean[:, 1:] - tilt * clean[:, :-1]) * 10 ** rng.uniform(-0.15, 1, (count, 1))
    noise = rng.standard_normal((count, size), np.float32)
    return clean.astype(np.float32) + noise, noise


def train(
    W: np.ndarray, V: np.ndarray, speech: Sequence[np.ndarray], passes: int, seed: int
) -> Iterator[float]:
    """Backpropagation with Adam, in place, on each of `speech` (at unit rms) in turn."""
    rng, total = np.random.default_rng(seed), passes * STEPS_PER_PASS
    moments = [(np.zeros_like(M), np.zeros_like(M)) for M in (W, V)]
    errors = []
    for step in range(1, total + 1):
        noisy, noise = examples(speech[step % len(speech)], W.shape[1], _BATCH, rng)
        units = np.tanh(noisy @ W.T)
        error = units @ V.T - noise
        gradients = (((error @ V) * (1 - units**2)).T @ noisy, error.T @ units)
        rate = 1e-3 * min(1, step / 100) * (1 - step / total)
        for M, gradient, (mean, square) in zip((W, V), gradients, moments, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            M -= rate * mean / (np.sqrt(square) + 1e-8)
        errors.append(float(np.mean(error**2)))
        if step % STEPS_PER_PASS == 0:
            yield float(np.mean(errors[-STEPS_PER_PASS:]))

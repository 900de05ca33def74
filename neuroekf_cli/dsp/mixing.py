"""Noise for test signals, at an exact SNR or variance."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, flag

COLOURS = ("white", "pink")
_PINK_FROM_HZ = 20


def noise_variance(clean: np.ndarray, snr: float) -> float:
    if not (power := float(np.mean(clean**2))):
        raise NeuroEKFError(f"it is silent, so it has no SNR. Use {flag('noise_var')}.")
    return power / 10 ** (snr / 10)


def _coloured(
    colour: str, shape: tuple[int, ...], rate: int, rng: np.random.Generator
) -> np.ndarray:
    noise = rng.standard_normal(shape)
    if colour == "pink":
        slope = np.maximum(np.fft.rfftfreq(len(noise), 1 / rate), _PINK_FROM_HZ) ** -0.5
        noise = np.fft.irfft(np.fft.rfft(noise, axis=0) * slope[:, None], len(noise), axis=0)
    return noise


def _stretch(recording: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """From a random place. A recording that is too short, or has too few channels, repeats."""
    if not recording.any():
        raise NeuroEKFError("the noise is silent. Choose another recording.")
    (frames, channels), (length, width) = shape, recording.shape
    start = rng.integers(max(1, length - frames + 1))
    return recording[(start + np.arange(frames)) % length][:, np.arange(channels) % width]


def make_noise(
    source: str | np.ndarray, shape: tuple[int, ...], rate: int, variance: float, seed: int
) -> np.ndarray:
    """`source` is one of `COLOURS`, or a recording at the same rate."""
    rng = np.random.default_rng(seed)
    if isinstance(source, str):
        noise = _coloured(source, shape, rate, rng)
    else:
        noise = _stretch(source, shape, rng)
    if not noise.any():
        raise NeuroEKFError(f"the chosen stretch is silent. Try another {flag('seed')}.")
    return noise * np.sqrt(variance / np.mean(noise**2))

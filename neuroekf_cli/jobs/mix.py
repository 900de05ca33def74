"""A clean recording plus noise, for testing."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio import pcm
from neuroekf_cli.io.audio.formats import choose_encoding, extension, family
from neuroekf_cli.io.audio.reader import read_audio
from neuroekf_cli.io.audio.writer import create_audio
from neuroekf_cli.scoring.metrics import decibels

COLOURS = ("white", "pink")
_PINK_FROM_HZ = 20


def _noise(kind: str, shape: tuple[int, ...], rate: int, seed: int) -> np.ndarray:
    rng, (frames, channels) = np.random.default_rng(seed), shape
    if kind in COLOURS:
        noise = rng.standard_normal(shape)
        if kind == "pink":
            slope = np.maximum(np.fft.rfftfreq(frames, 1 / rate), _PINK_FROM_HZ) ** -0.5
            noise = np.fft.irfft(np.fft.rfft(noise, axis=0) * slope[:, None], frames, axis=0)
        return noise
    samples, info = read_audio(Path(kind))
    samples = resample(samples, info.rate, rate)
    if not samples.any():
        raise NeuroEKFError(f"{kind}: the noise is silent. Choose another file.")
    start = rng.integers(max(1, len(samples) - frames + 1))
    return samples[(start + np.arange(frames)) % len(samples)][
        :, np.arange(channels) % info.channels
    ]


def mix(
    clean: Path,
    output: Path,
    noise: str,
    snr: float,
    variance: float | None,
    seed: int,
    overwrite: bool,
) -> dict[str, Any]:
    """The noise gets `variance` exactly, or else whatever gives `snr` over the whole file."""
    sources = [clean, None if noise in COLOURS else Path(noise)]
    atomic.check_outputs([output], sources, overwrite)
    samples, info = read_audio(clean)
    power = float(np.mean(samples**2))
    if variance is None and not power:
        raise NeuroEKFError(f"{clean}: it is silent, so it has no SNR. Use --noise-var.")
    variance = power / 10 ** (snr / 10) if variance is None else variance
    added = _noise(noise, samples.shape, info.rate, seed)
    if not added.any():
        raise NeuroEKFError(f"{noise}: the chosen stretch is silent. Try another --seed.")
    samples += added * np.sqrt(variance / np.mean(added**2))
    with about(output):
        encoding = choose_encoding(info, extension(output) or None)
    would_clip = np.abs(samples).max() > 1 and encoding.subtype not in pcm.FLOATING
    if would_clip and family(encoding.container) == "WAV":
        encoding = replace(encoding, subtype="FLOAT")
        warn(f"{output}: the mix exceeds full scale, so it is written as float.")
    with create_audio(output, info, encoding) as write:
        write(samples)
    measured = {"snr": decibels(power, variance), "noise_var": variance}
    return {"input": str(clean), "output": str(output), "noise": noise, **measured, "seed": seed}

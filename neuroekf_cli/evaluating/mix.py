"""A clean recording plus noise, for testing."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.dsp.mixing import COLOURS, make_noise, noise_variance
from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import about, warn
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio import pcm
from neuroekf_cli.io.audio.formats import choose_encoding, extension, family
from neuroekf_cli.io.audio.reader import read_audio
from neuroekf_cli.io.audio.writer import create_audio
from neuroekf_cli.scoring.metrics import decibels


def _source(noise: str, rate: int) -> str | np.ndarray:
    if noise in COLOURS:
        return noise
    samples, info = read_audio(Path(noise))
    return resample(samples, info.rate, rate)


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
    with about(clean):
        variance = variance or noise_variance(samples, snr)
    with about(noise):
        samples += make_noise(_source(noise, info.rate), samples.shape, info.rate, variance, seed)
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

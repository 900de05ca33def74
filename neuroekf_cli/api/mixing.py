"""`mix`."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli.api.arrays import as_frames, as_rate, shaped_like
from neuroekf_cli.dsp.mixing import COLOURS, make_noise, noise_variance
from neuroekf_cli.errors import SettingError, about, for_programs


@for_programs
def mix(
    clean: ArrayLike,
    rate: int,
    *,
    noise: str | ArrayLike = "white",
    snr: float | None = None,
    noise_var: float | None = None,
    seed: int = 0,
) -> np.ndarray:
    """`clean` plus "white" or "pink" noise, or an array's at the same rate.

    The noise has exactly the variance `noise_var`, or gives `snr` dB (10) over the whole signal.
    """
    frames, rate = as_frames(clean, "clean"), as_rate(rate)
    if isinstance(noise, str) and noise not in COLOURS:
        raise SettingError(f"noise must be an array, or one of: {', '.join(COLOURS)}.")
    if snr is not None and noise_var is not None:
        raise SettingError("Give snr or noise_var, not both.")
    if snr is not None and not -100 <= snr <= 200:
        raise SettingError("snr must be from -100 to 200 dB.")
    if noise_var is not None and not 0 < noise_var <= 1e30:
        raise SettingError("noise_var must be a variance above 0.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise SettingError("seed must be a whole number, 0 or more.")
    source = noise if isinstance(noise, str) else as_frames(noise, "noise")
    with about("clean"):
        variance = noise_var or noise_variance(frames, 10 if snr is None else snr)
    return shaped_like(frames + make_noise(source, frames.shape, rate, variance, seed), clean)

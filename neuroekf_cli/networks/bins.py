"""From a gain for each of a guide's bands to one for each bin, at any rate."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from neuroekf_cli.dsp.noise import neighbourhood_mean, steady_noise
from neuroekf_cli.dsp.stft import scene_power
from neuroekf_cli.networks.guide import Gains
from neuroekf_cli.networks.spec import BINS, Spec

_TOP_BINS = slice(160, 240)  # 5 to 7.5 kHz.


@lru_cache(maxsize=8)
def _band_of_each_bin(spec: Spec, bins: int) -> np.ndarray:
    """Bins past the last band take its gain. So does a last bin that is alone in its band."""
    widths = [width for count, width in spec.bands for _ in range(count)]
    bands = np.repeat(np.arange(len(widths)), widths)
    return bands[np.minimum(np.arange(bins), min(len(bands) - 1, max(BINS - 1, bins - 2)))]


def _unlearned_treble(spectra: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Subtraction of the steady noise, lowered where the top bands lose theirs."""
    top, power = scene_power(spectra[..., _TOP_BINS]), scene_power(spectra[..., BINS:])
    kept = (gains[:, _TOP_BINS] ** 2 * top).sum(1) / (top.sum(1) + 1e-100)
    noise_share = steady_noise(power) / (neighbourhood_mean(power, 3, 15) + 1e-100)
    classical = np.clip(1 - 1.3 * noise_share, 0, 1).astype(np.float32) ** 0.7
    return classical * np.minimum(1, 1.5 * kept[:, None] ** 0.25)


def for_bins(gains: Gains, spec: Spec, spectra: np.ndarray) -> Gains:
    frames, _, bins = spectra.shape
    bands = _band_of_each_bin(spec, bins)
    voice = gains.voice[:frames].take(bands, 1)
    # `Windows` cross-fades both in place, so only a causal guide's may be one array.
    dry = voice if spec.causal else gains.dry[:frames].take(bands, 1)
    if spec.band_count == BINS and bins > BINS + 1:
        voice[:, BINS:] = dry[:, BINS:] = _unlearned_treble(spectra, voice)
    return Gains(voice, dry)

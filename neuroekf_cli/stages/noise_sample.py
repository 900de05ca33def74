"""The spectrum of noise that the user has given alone."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.stages.protocol import NoiseSample


def measure_noise(blocks: Iterable[np.ndarray], rate: int) -> NoiseSample:
    hop = stft.hop_size(rate)
    total, frames = np.zeros(1), 0
    for piece in rechunk(blocks, 256 * hop):
        if len(piece) >= 2 * hop:
            power = np.array([stft.power_spectra(channel, hop, 2) for channel in piece.T])
            total, frames = total + power.sum(1), frames + power.shape[1]
    if not frames or not total.any():
        raise NeuroEKFError("the noise sample is silent or under 32 ms. Give a stretch of noise.")
    return NoiseSample(total / frames, rate)

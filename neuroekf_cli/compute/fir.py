"""A short FIR filter, for which `np.convolve` makes one call of BLAS for every sample."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel

_STRETCH = 1024  # Outputs that stay in the first cache while all taps go over them.


@kernel
def fir(x: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """out[n] = Σ taps[k]·x[n + k]."""
    grouped = len(taps) // 8 * 8
    for start in range(0, len(out), _STRETCH):
        part = out[start : start + _STRETCH]
        part[:] = 0
        for k in range(0, grouped, 8):  # Eight taps at a time, since the stores cost most.
            w0, w1, w2, w3 = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
            w4, w5, w6, w7 = taps[k + 4], taps[k + 5], taps[k + 6], taps[k + 7]
            near = x[start + k :]
            for n in range(len(part)):
                early = w0 * near[n] + w1 * near[n + 1] + w2 * near[n + 2] + w3 * near[n + 3]
                late = w4 * near[n + 4] + w5 * near[n + 5] + w6 * near[n + 6] + w7 * near[n + 7]
                part[n] += early + late
        for k in range(grouped, len(taps)):
            weight, near = taps[k], x[start + k :]
            for n in range(len(part)):
                part[n] += weight * near[n]

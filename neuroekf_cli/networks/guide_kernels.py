"""The loops of the guide network. Innermost indices run over bins or channels, to vectorise."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.compute.matmul import affine
from neuroekf_cli.compute.vector_math import exp32, f32, log32, sigmoid32, tanh32
from neuroekf_cli.networks.guide_shape import (
    BINS,
    COMPRESSION,
    FEATURES,
    LOG_VARIANCE_RANGE,
    MASK_CEILING,
    PATCH,
    POWER_FLOOR,
    ROW_GROUPS,
    ROWS,
)

_ROW_SIZES = [bins for bins, rows in ROW_GROUPS for _ in range(rows)]
_ROW_OF_BIN = np.repeat(np.arange(ROWS, dtype=np.uint32), _ROW_SIZES)
_ROW_STARTS = np.r_[0, np.cumsum(_ROW_SIZES)].astype(np.uint32)
_LOW, _HIGH = LOG_VARIANCE_RANGE


@kernel
def sum_channels(parts: np.ndarray, scale: float, planes: np.ndarray) -> None:
    """Power into plane 0, and Y(t)·conj Y(t−1) into planes 3 and 4, which start at zero.

    `parts` is (frames, channels, 2·bins): real and imaginary parts in turn.
    """
    factor = f32(scale)
    for t in range(len(parts)):
        factor_before = factor if t else f32(0)
        for channel in range(parts.shape[1]):
            now, before = parts[t, channel], parts[max(t - 1, 0), channel]
            for k in range(min(BINS, parts.shape[2] // 2)):
                re, im = now[2 * k] * factor, now[2 * k + 1] * factor
                last_re, last_im = before[2 * k] * factor_before, before[2 * k + 1] * factor_before
                planes[0, t, k] += re * re + im * im
                planes[3, t, k] += re * last_re + im * last_im
                planes[4, t, k] += im * last_re - re * last_im


@kernel
def finish_features(planes: np.ndarray, level: float, share: np.ndarray, usual: np.ndarray) -> None:
    """From those sums to the features. `share` weighs the frames in each bin's `usual` level."""
    floor, scale = f32(POWER_FLOOR), f32(1 / level)
    for t in range(planes.shape[1]):
        for k in range(BINS):
            planes[0, t, k] = log32(planes[0, t, k] * scale + floor)
            usual[k] += share[t] * planes[0, t, k]
    for t in range(planes.shape[1]):
        for k in range(BINS):
            relative = planes[0, t, k]
            planes[0, t, k] = relative * f32(1 / 4) + f32(1)
            planes[1, t, k] = (relative - usual[k]) * f32(1 / 2.5)
            planes[2, t, k] = exp32(f32(COMPRESSION / 2) * relative)
        for k in range(BINS):
            re, im = planes[3, t, k] * scale, planes[4, t, k] * scale
            unit = f32(1 - 2 * (k & 1)) / np.sqrt(re * re + im * im + floor * floor)
            planes[3, t, k], planes[4, t, k] = re * unit, im * unit


@kernel
def gather_patches(planes: np.ndarray, rows: np.ndarray, patches: np.ndarray) -> None:
    """Pool bins into `rows` (flat, zero at both ends), and give each band the rows near it."""
    for t in range(planes.shape[1]):
        for row in range(ROWS):
            first, end = _ROW_STARTS[row], _ROW_STARTS[row + 1]
            for feature in range(FEATURES):
                total = f32(0)
                for k in range(first, end):
                    total += planes[feature, t, k]
                rows[(row + PATCH // 2) * FEATURES + feature] = total / f32(end - first)
        for band in range(patches.shape[1]):
            for i in range(2 * PATCH * FEATURES):
                patches[t, band, i] = rows[band * PATCH * FEATURES + i]


@kernel
def normalise(x: np.ndarray, out: np.ndarray) -> None:
    """Layer normalisation of each row."""
    width = x.shape[1]
    for i in range(len(x)):
        total = squares = f32(0)
        for j in range(width):
            total += x[i, j]
            squares += x[i, j] * x[i, j]
        mean = total / f32(width)
        scale = f32(1) / np.sqrt(max(squares / f32(width) - mean * mean, f32(0)) + f32(1e-5))
        for j in range(width):
            out[i, j] = (x[i, j] - mean) * scale


@kernel
def silu(x: np.ndarray) -> None:
    for i in range(len(x)):
        x[i] *= sigmoid32(x[i])


@kernel
def lstm(
    x: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray, np.ndarray],
    backward: bool,
    state: np.ndarray,
    gates: np.ndarray,
    out: np.ndarray,
) -> None:
    """One direction over x (steps, batch, inputs), into its half of `out` (steps, batch, 2, size).

    `state` holds h and c, and starts at zero. Gates are in PyTorch's order: i, f, g, o.
    """
    from_input, bias, from_hidden = weights
    hidden, cell = state[0], state[1]
    size = hidden.shape[1]
    for step in range(len(x)):
        t = len(x) - 1 - step if backward else step
        affine(x[t], from_input, bias, gates)
        affine(hidden, from_hidden, gates, gates)
        for b in range(len(gates)):
            row, c, h, kept = gates[b], cell[b], hidden[b], out[t, b, int(backward)]
            forget, candidate, output = row[size:], row[2 * size :], row[3 * size :]
            for j in range(size):
                c[j] = sigmoid32(forget[j]) * c[j] + sigmoid32(row[j]) * tanh32(candidate[j])
            for j in range(size):
                h[j] = kept[j] = sigmoid32(output[j]) * tanh32(c[j])


@kernel
def spread_outputs(rows: np.ndarray, planes: np.ndarray, out: np.ndarray) -> None:
    """From (frames, ROWS, 4) to the observation, q and r of each bin, in `out[:3]`."""
    for t in range(len(rows)):
        for k in range(BINS):
            row = _ROW_OF_BIN[k]
            slope = rows[t, row, 1] + f32(0.5)
            out[0, t, k] = f32(2) * rows[t, row, 0] + slope * planes[1, t, k] + f32(0.5)
            out[1, t, k] = f32(2) * rows[t, row, 2] - f32(1)
            out[2, t, k] = f32(2) * rows[t, row, 3] - f32(3)
        for k in range(BINS):
            out[0, t, k] = f32(MASK_CEILING) * sigmoid32(out[0, t, k]) * planes[2, t, k]
        for variance in range(1, 3):
            for k in range(BINS):
                out[variance, t, k] = exp32(min(max(out[variance, t, k], f32(_LOW)), f32(_HIGH)))

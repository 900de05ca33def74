"""The NAR-EKF along time in every frequency bin at once, in single precision.

The equations are those of `ekf.py`, with the bins as the innermost index so that they vectorise.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.compute.matmul import aligned
from neuroekf_cli.compute.vector_math import f32, tanh32

DIFFERENCE_STEP = 1e-2
_P = 5  # Inputs, tanh units and states.
_BINS = 256
# Rows of the work array. With fixed offsets into one array, the compiler sees that none overlap.
_STATE, _JACOBIAN, _COLUMN, _COVARIANCE = 0, _P, 2 * _P, 3 * _P + 1
_MEAN = _COVARIANCE + _P * _P


@kernel
def _smooth(
    guidance: np.ndarray,
    units: np.ndarray,
    nudges: np.ndarray,
    skip: np.ndarray,
    lag: int,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    s, a, column = work[_STATE * _BINS :], work[_JACOBIAN * _BINS :], work[_COLUMN * _BINS :]
    P, mean = work[_COVARIANCE * _BINS :], work[_MEAN * _BINS :]
    hidden, inverse = mean[_BINS:], mean[2 * _BINS :]
    frames = guidance.shape[1]
    for t in range(frames):
        z, q, r = guidance[0, t], guidance[1, t], guidance[2, t]
        for k in range(_BINS):
            total = f32(0)
            for i in range(_P):
                total += skip[i] * s[i * _BINS + k]
            mean[k] = total
        for i in range(_P):
            a[i * _BINS : (i + 1) * _BINS] = skip[i]
        for j in range(_P):
            v = units[j, _P + 1]
            for k in range(_BINS):
                total = units[j, _P]
                for i in range(_P):
                    total += units[j, i] * s[i * _BINS + k]
                hidden[k] = tanh32(total)
                mean[k] += v * hidden[k]
            for i in range(_P):  # The central difference, as in `mlp.linearise`.
                d, row = nudges[j, i], a[i * _BINS :]
                slope = v * d * f32(1 / DIFFERENCE_STEP)
                for k in range(_BINS):
                    square = hidden[k] * hidden[k]
                    row[k] += slope * (f32(1) - square) / (f32(1) - square * d * d)

        for i in range(_P):  # The predicted covariance's first column: a'Pa + q, then Pa.
            row, target = P[i * _P * _BINS :], column[(i + 1) * _BINS :]
            for k in range(_BINS):
                total = f32(0)
                for j in range(_P):
                    total += row[j * _BINS + k] * a[j * _BINS + k]
                target[k] = total
        for k in range(_BINS):
            total = f32(0)
            for i in range(_P):
                total += a[i * _BINS + k] * column[(i + 1) * _BINS + k]
            column[k] = max(total, f32(0)) + q[k]
            inverse[k] = f32(1) / (column[k] + r[k])

        for i in range(_P - 1, -1, -1):  # Shift and correct, from the far end, in place.
            gain, new = column[i * _BINS :], s[i * _BINS :]
            old = s[(i - 1) * _BINS :] if i else mean
            for k in range(_BINS):
                new[k] = old[k] + gain[k] * inverse[k] * (z[k] - mean[k])
            for j in range(_P):
                other, new = column[j * _BINS :], P[(i * _P + j) * _BINS :]
                old = P[((i - 1) * _P + j - 1) * _BINS :] if i and j else column[(i + j) * _BINS :]
                for k in range(_BINS):
                    new[k] = old[k] - gain[k] * other[k] * inverse[k]

        for back in range(0 if t == frames - 1 else lag, min(lag, t) + 1):
            estimate, kept = s[back * _BINS :], out[t - back]
            for k in range(_BINS):
                kept[k] = estimate[k]


def smooth_bins(guidance: np.ndarray, units: np.ndarray, skip: np.ndarray, lag: int) -> np.ndarray:
    """Estimates (frames, 256) from `guidance`: observations, q and r, each of that shape.

    A row of `units` holds a tanh unit's five input weights, its bias and its output weight.
    """
    assert guidance.shape[2] == _BINS and units.shape == (_P, _P + 2) and 0 <= lag < _P
    work = aligned(_MEAN + 3, _BINS)
    work[_STATE : _STATE + _P] = guidance[0, 0]
    work[_COVARIANCE : _MEAN : _P + 1] = 1
    out = np.empty(guidance.shape[1:], np.float32)
    nudges = np.tanh(units * np.float32(DIFFERENCE_STEP))
    _smooth(guidance, units, nudges, skip, lag, work.reshape(-1), out)
    return out

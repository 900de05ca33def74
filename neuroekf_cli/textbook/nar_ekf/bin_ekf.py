"""The NAR-EKF along time in every frequency band at once, in single precision.

The equations are those of `ekf.py`. The last index of each array is the band, so they vectorise.

| Name | Shape | In the equations |
| --- | --- | --- |
| `s` | (5,) | the state: the clean magnitude now, and in the four frames before |
| `P` | (5, 5) | its covariance |
| `mean` | | f(s), the NAR model's prediction |
| `a` | (5,) | ∂f/∂s by central differences: the first row of A, whose other rows only shift |
| `column` | (6,) | the first column of A·P·A' + Q, which is a'Pa + q and then Pa |
| `z`, `q`, `r` | | the observation, and the variances of the process and of the observation |
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.compute.vector_math import f32, tanh32

DIFFERENCE_STEP = 1e-2
ORDER = 5  # Inputs, tanh units and states. The longest lag is one less.


class _Model(NamedTuple):
    units: np.ndarray  # Each row: a tanh unit's input weights, its bias and its output weight.
    nudges: np.ndarray  # tanh(weight · DIFFERENCE_STEP)
    skip: np.ndarray  # The linear path.


class _State(NamedTuple):
    s: np.ndarray
    P: np.ndarray
    mean: np.ndarray
    a: np.ndarray
    column: np.ndarray
    scratch: np.ndarray


@kernel
def _linearise(model: _Model, state: _State) -> None:
    units, nudges, skip = model
    s, mean, a, hidden = state.s, state.mean, state.a, state.scratch
    bands = len(mean)
    mean[:] = 0
    for i in range(ORDER):
        a[i] = skip[i]
        for k in range(bands):
            mean[k] += skip[i] * s[i, k]
    for j in range(ORDER):
        hidden[:], v = units[j, ORDER], units[j, ORDER + 1]
        for i in range(ORDER):
            w = units[j, i]
            for k in range(bands):
                hidden[k] += w * s[i, k]
        for k in range(bands):
            hidden[k] = tanh32(hidden[k])
            mean[k] += v * hidden[k]
        for i in range(ORDER):  # The central difference, as in `mlp.linearise`.
            d = nudges[j, i]
            slope = v * d * f32(1 / DIFFERENCE_STEP)
            for k in range(bands):
                square = hidden[k] * hidden[k]
                a[i, k] += slope * (f32(1) - square) / (f32(1) - square * d * d)


@kernel
def _predict_covariance(state: _State, q: np.ndarray) -> None:
    P, a, column = state.P, state.a, state.column
    column[:] = 0
    for i in range(ORDER):
        for j in range(ORDER):
            for k in range(len(q)):
                column[i + 1, k] += P[i, j, k] * a[j, k]
        for k in range(len(q)):
            column[0, k] += a[i, k] * column[i + 1, k]
    for k in range(len(q)):
        column[0, k] = max(column[0, k], f32(0)) + q[k]


@kernel
def _shift_and_correct(state: _State, z: np.ndarray, r: np.ndarray) -> None:
    """From the far end, so that it can be done in place."""
    s, P, mean, column, K = state.s, state.P, state.mean, state.column, state.scratch
    for i in range(ORDER - 1, -1, -1):
        predicted = s[i - 1] if i else mean
        for k in range(len(z)):
            K[k] = column[i, k] / (column[0, k] + r[k])
        for k in range(len(z)):
            s[i, k] = predicted[k] + K[k] * (z[k] - mean[k])
        for j in range(ORDER):
            predicted = P[i - 1, j - 1] if i and j else column[i + j]
            for k in range(len(z)):
                P[i, j, k] = predicted[k] - K[k] * column[j, k]


@kernel
def _run(
    model: _Model,
    state: _State,
    z: np.ndarray,
    q: np.ndarray,
    r: np.ndarray,
    lag: int,
    out: np.ndarray,
) -> None:
    for t in range(len(z)):
        _linearise(model, state)
        _predict_covariance(state, q[t])
        _shift_and_correct(state, z[t], r[t])
        for back in range(0 if t == len(z) - 1 else lag, min(lag, t) + 1):
            for k in range(z.shape[1]):
                out[t - back, k] = state.s[back, k]


class BinFilter:
    """It starts at its first observation, and carries its state from one call to the next."""

    def __init__(self, units: np.ndarray, skip: np.ndarray) -> None:
        assert units.shape == (ORDER, ORDER + 2) and skip.shape == (ORDER,)
        units, skip = units.astype(np.float32), skip.astype(np.float32)
        self._model = _Model(units, np.tanh(units * np.float32(DIFFERENCE_STEP)), skip)
        self._state: _State | None = None

    def __call__(self, z: np.ndarray, q: np.ndarray, r: np.ndarray, lag: int = 0) -> np.ndarray:
        """Estimates (frames, bands), each of which has seen up to `lag` later frames of these."""
        if self._state is None:
            shapes = ((ORDER,), (ORDER, ORDER), (), (ORDER,), (ORDER + 1,), ())
            self._state = _State(*(np.zeros((*shape, z.shape[1]), np.float32) for shape in shapes))
            self._state.s[:] = z[0]
            self._state.P[:] = np.eye(ORDER)[..., None]
        assert 0 <= lag < ORDER and z.shape == q.shape == r.shape == (len(z), len(self._state.mean))
        out = np.empty_like(z)
        _run(self._model, self._state, z, q, r, lag, out)
        return out

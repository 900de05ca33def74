"""f(x) = Σ v·tanh(Wx + b) + skip·x + bias: one tanh layer beside a linear path.

The weights are one vector: W by rows, b, v, skip, bias. With no tanh unit it is a linear model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import inlined
from neuroekf_cli.compute.vector_math import tanh64

DIFFERENCE_STEP = 1e-4  # The signal is scaled to unit rms.


class Parts(NamedTuple):
    W: np.ndarray
    b: np.ndarray
    v: np.ndarray
    skip: np.ndarray
    bias: np.ndarray


def size(inputs: int, hidden: int) -> int:
    return hidden * (inputs + 2) + inputs + 1


def parts(w: np.ndarray, inputs: int, hidden: int) -> Parts:
    """Views into the weight vector."""
    W, *rest = np.split(w, np.cumsum([hidden * inputs, hidden, hidden, inputs]))
    return Parts(W.reshape(hidden, inputs), *rest)


def initial(inputs: int, hidden: int, seed: int = 0) -> np.ndarray:
    """Small tanh units beside a first-order low-pass, which any speech roughly fits."""
    w = np.random.default_rng(seed).normal(0, 0.1, size(inputs, hidden))
    _, _, _, skip, bias = parts(w, inputs, hidden)
    skip[:], bias[:] = 0, 0
    skip[0] = 0.8
    return w


@inlined
def evaluate(w: np.ndarray, inputs: int, hidden: int, x: np.ndarray, units: np.ndarray) -> float:
    """f(x). The tanh units' outputs are left in `units`."""
    b = w[hidden * inputs :]
    v, skip = b[hidden:], b[2 * hidden :]
    total = skip[inputs]
    for i in range(inputs):
        total += skip[i] * x[i]
    for j in range(hidden):
        row, activation = w[j * inputs :], b[j]
        for i in range(inputs):
            activation += row[i] * x[i]
        units[j] = tanh64(activation)
        total += v[j] * units[j]
    return total


@inlined
def linearise(w: np.ndarray, inputs: int, hidden: int, units: np.ndarray, a: np.ndarray) -> None:
    """a[i] = (f(x + h·eᵢ) − f(x − h·eᵢ)) / 2h, at the x that `units` came from.

    With t = tanh u and τ = tanh d, tanh(u + d) − tanh(u − d) = 2τ(1 − t²)/(1 − t²τ²). So the
    central difference needs no further evaluation of f, and loses no digits to cancellation.
    """
    v = w[hidden * (inputs + 1) :]
    skip = v[hidden:]
    for i in range(inputs):
        a[i] = skip[i]
    for j in range(hidden):
        row, square = w[j * inputs :], units[j] * units[j]
        slope = v[j] * (1 - square) * (1 / DIFFERENCE_STEP)
        for i in range(inputs):
            d = row[i] * DIFFERENCE_STEP
            above, below = d * (15 + d * d), 15 + 6 * d * d  # tanh d, to 1e-15 for |W| < 100.
            a[i] += slope * above * below / (below * below - square * above * above)


@inlined
def weight_gradient(
    w: np.ndarray, inputs: int, hidden: int, x: np.ndarray, units: np.ndarray, c: np.ndarray
) -> None:
    """c = ∂f/∂w, at the x that `units` came from."""
    v, for_b = w[hidden * (inputs + 1) :], c[hidden * inputs :]
    for_v, for_skip = for_b[hidden:], for_b[2 * hidden :]
    for j in range(hidden):
        row, slope = c[j * inputs :], v[j] * (1 - units[j] * units[j])
        for i in range(inputs):
            row[i] = slope * x[i]
        for_b[j], for_v[j] = slope, units[j]
    for i in range(inputs):
        for_skip[i] = x[i]
    for_skip[inputs] = 1.0

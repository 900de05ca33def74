"""The sample-by-sample filter behind every time-domain Kalman method.

    x(k) = f(x(k−1), …, x(k−p)) + v(k)      y(k) = x(k) + n(k)      s = [x(k), …, x(k−L+1)]

    predict   s⁻ = F(s)                  P⁻ = A P Aᵀ + q e₁e₁ᵀ
    correct   K = P⁻h / (hᵀP⁻h + r)      s = s⁻ + K (y − hᵀs⁻)      P = P⁻ − K hᵀP⁻

A only shifts, but for its first row, and only the first n states enter f or h. So the first n
rows of P determine their own future and the gain of all L states. Only they are kept, and a
step costs O(nL), not O(L²). A joint filter appends the weights to the state, and keeps their rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import inlined, kernel
from neuroekf_cli.textbook.nar_ekf import mlp, unscented, weight_filter
from neuroekf_cli.textbook.nar_ekf.unscented import Spread
from neuroekf_cli.textbook.nar_ekf.weight_filter import Drift, WeightState

# Under this q a joint filter's weights drift less: their doubt would let a pause's noise through.
SPEAKING_Q = 0.1


class Dual(NamedTuple):
    """A weight filter beside the state filter."""

    state: WeightState
    drift: Drift
    noise: float  # R_e, or 0 for the state filter's innovation variance.


class Unscented(NamedTuple):
    spread: Spread
    scratch: np.ndarray


class FilterState(NamedTuple):
    inputs: int
    hidden: int
    length: int  # L
    active: int  # n
    x: np.ndarray  # The L states, then the weights.
    P: np.ndarray  # (n, L), or in a joint filter (n + weights, L + weights).
    slopes: np.ndarray  # ∂f by the state or weight that each row of P stands for.
    column: np.ndarray  # Scratch, a row of P long.
    units: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return self.x[self.length :]


def start(
    w: np.ndarray,
    inputs: int,
    hidden: int,
    lag: int,
    noise_order: int = 0,
    variance: float = 1.0,
    joint: bool = False,
) -> FilterState:
    active = max(inputs, noise_order + 1)
    length, m = max(active, lag + 1), len(w) if joint else 0
    P = np.zeros((active + m, length + m))
    P[:active, :active] = variance * np.eye(active)
    P[active:, length:] = weight_filter.START_VARIANCE * np.eye(m)
    scratch = (np.zeros(active + m), np.zeros(length + m), np.zeros(hidden))
    return FilterState(inputs, hidden, length, active, np.r_[np.zeros(length), w], P, *scratch)


def rescale(state: FilterState, ratio: float) -> None:
    """Express the state in a unit that makes the signal `ratio` times as large."""
    state.x[: state.length] *= ratio
    state.P[: state.active] *= ratio
    state.P[:, : state.length] *= ratio


@inlined
def _combine_rows(P: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = factors[0] * P[0, i]
    for j in range(1, len(factors)):
        for i in range(len(out)):
            out[i] += factors[j] * P[j, i]


@inlined
def _shift(first: float, source: np.ndarray, target: np.ndarray, length: int) -> None:
    for i in range(length - 1, 0, -1):
        target[i] = source[i - 1]
    target[0] = first


@inlined
def _predict(state: FilterState, mean: float, variance: float, q: float) -> None:
    """Put f in front of the state. A negative `variance` stands for that of the linearisation."""
    _, _, L, n, x, P, slopes, cross, _ = state
    _combine_rows(P, slopes if len(P) > n else slopes[: state.inputs], cross)
    if variance < 0:
        variance = 0.0
        for j in range(state.inputs):
            variance += slopes[j] * cross[j]
        for j in range(len(P) - n):
            variance += slopes[n + j] * cross[L + j]
    for j in range(n - 1, -1, -1):
        old, new = P[j - 1] if j else cross, P[j]
        new[0] = cross[j - 1] if j else max(variance, 0.0) + q
        old_states, new_states, old_weights, new_weights = old[: L - 1], new[1:], old[L:], new[L:]
        for i in range(len(old_states)):
            new_states[i] = old_states[i]
        for i in range(len(old_weights)):
            new_weights[i] = old_weights[i]
    for j in range(len(P) - n):
        _shift(cross[L + j], P[n + j], P[n + j], L)
    _shift(mean, x, x, L)


@inlined
def _correct(state: FilterState, h: np.ndarray, y: float, r: float) -> tuple[float, float]:
    """Returns the innovation and its variance."""
    _, _, L, n, x, P, _, u, _ = state
    _combine_rows(P, h, u)
    error, S = y, 0.0
    for j in range(len(h)):
        error -= h[j] * x[j]
        S += h[j] * u[j]
    S = max(S, 0.0) + r
    root = 1 / math.sqrt(S)
    for i in range(len(u)):
        u[i] *= root  # P − uuᵀ stays exactly symmetric.
        x[i] += u[i] * error * root
    for j in range(len(P)):
        factor = u[j] if j < n else u[L + j - n]
        for i in range(len(u)):
            P[j, i] -= factor * u[i]
    return error, S


@kernel
def run(
    state: FilterState,
    y: np.ndarray,
    h: np.ndarray,
    q: np.ndarray,
    r: np.ndarray,
    lag: int,
    out: np.ndarray,
    secant: np.ndarray | None = None,
    joint: np.ndarray | None = None,
    dual: Dual | None = None,
    sigma: Unscented | None = None,
) -> None:
    """Filter y, observed through the row h. out[k] estimates x(k − lag).

    q[k] = 0 marks digital silence, through which the filter idles. Numba compiles only the
    options that are not None:
    secant  the last state and its f, for the thesis's Jacobian
    joint   the diagonal of R_w, for a state that holds the weights
    dual    a weight filter
    sigma   sigma points in place of Jacobians
    """
    p, hidden, L, n, x, P, slopes, _, units = state
    w, a = x[L:], slopes[:p]
    for k in range(len(y)):
        if q[k] == 0:
            _shift(0.0, x, x, L)
            out[k] = x[lag]
            continue
        if sigma is not None:
            mean, variance = unscented.transform(
                w, p, hidden, x, x, P, L, sigma.spread, sigma.scratch, units, a
            )
        else:
            mean, variance = mlp.evaluate(w, p, hidden, x, units), -1.0
            mlp.linearise(w, p, hidden, units, a)
        if secant is not None:
            for i in range(p):
                moved = x[i] - secant[i]
                a[i], secant[i] = (mean - secant[p]) / moved if abs(moved) > 1e-9 else 0.0, x[i]
            secant[p] = mean
        if joint is not None:
            mlp.weight_gradient(w, p, hidden, x, units, slopes[n:])
        if dual is not None:
            weights = dual.state
            weight_filter.predict(weights, dual.drift)
            if sigma is not None:
                _, doubt = unscented.transform(
                    w,
                    p,
                    hidden,
                    x,
                    w,
                    weights.P,
                    len(w),
                    sigma.spread,
                    sigma.scratch,
                    units,
                    weights.c,
                )
                doubt = max(doubt, weight_filter.project(weights))
            else:
                mlp.weight_gradient(w, p, hidden, x, units, weights.c)
                doubt = weight_filter.project(weights)

        _predict(state, mean, variance, q[k])
        if joint is not None:
            for j in range(len(joint)):
                if P[n + j, L + j] < 10 * weight_filter.START_VARIANCE:
                    P[n + j, L + j] += joint[j] * min(1.0, q[k] * (1 / SPEAKING_Q))
        error, S = _correct(state, h, y[k], r[k])
        if dual is not None:
            noise = dual.noise if dual.noise else S
            weight_filter.correct(weights, dual.drift, w, error, doubt + noise)
        out[k] = x[lag]

"""LMS, NLMS and RLS cancellers: e(t) = d(t) − Σ hⱼ·x(t−j), with h adapted from zero.

`x` starts len(h) − 1 samples before `d`, and h is held in reverse, so both run forwards.
"""

from __future__ import annotations

import math

import numpy as np

from neuroekf_cli.compute.jit import kernel


@kernel
def lms(
    d: np.ndarray, x: np.ndarray, h: np.ndarray, step: float, epsilon: float, e: np.ndarray
) -> None:
    """h ← h + μ·e·x, where μ is `step`, or with epsilon > 0 is step / (epsilon + xᵀx)."""
    for t in range(len(d)):
        recent, predicted, energy = x[t:], 0.0, 0.0
        for j in range(len(h)):
            predicted += h[j] * recent[j]
            energy += recent[j] * recent[j]
        e[t] = d[t] - predicted
        factor = e[t] * (step / (epsilon + energy) if epsilon > 0 else step)
        for j in range(len(h)):
            h[j] += factor * recent[j]


@kernel
def rls(
    d: np.ndarray,
    x: np.ndarray,
    h: np.ndarray,
    P: np.ndarray,
    forgetting: float,
    ceiling: float,
    u: np.ndarray,
    e: np.ndarray,
) -> None:
    """K = Px / (λ + xᵀPx),  h ← h + K·e,  P ← (P − K·xᵀP) / λ.

    Forgetting pauses while P's trace is over `ceiling`: silence or a pure tone would blow it up.
    """
    for t in range(len(d)):
        recent, predicted, spread, trace = x[t:], 0.0, 0.0, 0.0
        for i in range(len(h)):
            total = 0.0
            for j in range(len(h)):
                total += P[i, j] * recent[j]
            u[i] = total
            predicted += h[i] * recent[i]
            spread += total * recent[i]
            trace += P[i, i]
        e[t] = d[t] - predicted
        memory = forgetting if trace < ceiling else 1.0
        root = 1 / math.sqrt(memory + max(spread, 0.0))
        for i in range(len(h)):
            u[i] *= root  # P − uuᵀ stays exactly symmetric.
            h[i] += u[i] * root * e[t]
        for i in range(len(h)):
            for j in range(len(h)):
                P[i, j] = (P[i, j] - u[i] * u[j]) / memory

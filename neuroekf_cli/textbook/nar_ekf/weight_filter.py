"""The Kalman filter on an MLP's weights (Wan and Nelson, 2001).

P⁻ = P + R_w      K = P⁻c / (cᵀP⁻c + R_e)      w ← w + K e      P = P⁻ − K cᵀP⁻
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import inlined
from neuroekf_cli.textbook.nar_ekf import mlp

RULES = CONSTANT, ANNEAL, FORGETTING, ROBBINS_MONRO = range(4)
START_VARIANCE = 0.01


class Drift(NamedTuple):
    """How R_w, the weights' process noise, is chosen."""

    rule: int = CONSTANT
    pace: float = 0.0  # ANNEAL: steps until R_w has halved. FORGETTING: λ. ROBBINS_MONRO: a.


class WeightState(NamedTuple):
    P: np.ndarray  # (m, m)
    R: np.ndarray  # (m, m) R_w, or its start.
    c: np.ndarray  # (m,) ∂f/∂w
    Pc: np.ndarray  # (m,)
    steps: np.ndarray  # (1,)


def drift_variances(inputs: int, hidden: int, linear: float) -> np.ndarray:
    """Speech changes its spectrum quickly, and its nonlinearity, if any, slowly."""
    variances = np.full(mlp.size(inputs, hidden), linear / 100)
    mlp.parts(variances, inputs, hidden).skip[:] = linear
    return variances


def start(variances: np.ndarray, uncertainty: float = START_VARIANCE) -> WeightState:
    m = len(variances)
    return WeightState(
        uncertainty * np.eye(m), np.diag(variances), np.zeros(m), np.zeros(m), np.zeros(1)
    )


@inlined
def predict(state: WeightState, drift: Drift) -> None:
    """R_w is left out while P is ten times its start: unexcited, it would grow without bound."""
    P, R, m = state.P, state.R, len(state.P)
    state.steps[0] += 1
    largest = 0.0
    for i in range(m):
        largest = max(largest, P[i, i])
    if largest > 10 * START_VARIANCE:
        for i in range(m):  # The excited weights must still be able to move.
            if P[i, i] < START_VARIANCE:
                P[i, i] += R[i, i]
    elif drift.rule in (CONSTANT, ANNEAL):
        share = drift.pace / (drift.pace + state.steps[0]) if drift.rule == ANNEAL else 1.0
        for i in range(m):
            P[i, i] += share * R[i, i]
    else:
        added, share = (P, 1 / drift.pace - 1) if drift.rule == FORGETTING else (R, 1.0)
        for i in range(m):
            for j in range(m):
                P[i, j] += share * added[i, j]


@inlined
def project(state: WeightState) -> float:
    """Fill Pc, and return cᵀPc."""
    P, c, Pc = state.P, state.c, state.Pc
    variance = 0.0
    for i in range(len(c)):
        total = 0.0
        for j in range(len(c)):
            total += P[i, j] * c[j]
        Pc[i] = total
        variance += total * c[i]
    return max(variance, 0.0)


@inlined
def correct(state: WeightState, drift: Drift, w: np.ndarray, error: float, S: float) -> None:
    P, R, u = state.P, state.R, state.Pc
    root = 1 / math.sqrt(S)
    for i in range(len(w)):
        u[i] *= root  # P − uuᵀ stays exactly symmetric.
        w[i] += u[i] * error * root
    for i in range(len(w)):
        for j in range(len(w)):
            P[i, j] -= u[i] * u[j]
    if drift.rule == ROBBINS_MONRO:
        for i in range(len(w)):
            for j in range(len(w)):
                R[i, j] += drift.pace * (u[i] * u[j] * (error * error / S) - R[i, j])
            R[i, i] += 1e-16  # Left alone, R_w shrinks until nothing adapts.

"""How the state moves over a step of any length: x ← F·x + Γ·B·u + w, where w has covariance Q.

For dx/dt = A·x + B·u + white noise of density Qc, with u held through a step of length h:

    F = exp(A·h)      Γ = ∫ exp(A·s) ds      Q = ∫ exp(A·s)·Qc·exp(Aᵀ·s) ds

Each is a power series in h, whose terms are made once. A long step is halved until the series is
exact to rounding, and doubled back. Unlike Van Loan's block exponential, that never forms
exp(−A·h), so a stiff model survives a long gap. A discrete model is a series of one term.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import inlined, kernel
from neuroekf_cli.compute.small_matrices import add_product, copy, short_loops, squares
from neuroekf_cli.textbook.kalman.state_space import StateSpace

_TERMS = 19  # With ‖A·h‖ up to 1/2, the next one is under 1e-17.


class Motion(NamedTuple):
    Ft: np.ndarray  # Fᵀ, Q and Γᵀ of the current step: squares that are views of `flat`.
    Q: np.ndarray
    Gt: np.ndarray
    flat: np.ndarray
    terms: np.ndarray  # flat = Σ terms[k]·(h/unit)ᵏ. Without a control, they end before Γ.
    unit: float
    reach: float  # The longest h/unit at which that holds.
    zero: np.ndarray
    spare: np.ndarray


def _rate(A: np.ndarray) -> float:
    """How fast A's powers grow, which a badly scaled A's own norm overstates (Al-Mohy, Higham)."""
    size = float(np.abs(A).max()) or 1.0
    powers = {k: np.linalg.matrix_power(A / size, k) for k in (8, 9)}
    return size * max(float(np.linalg.norm(power, 1)) ** (1 / k) for k, power in powers.items())


def prepare(model: StateSpace, driven: bool = False) -> Motion:
    n, unit, reach = len(model.A), 1.0, math.inf
    series = [(model.A.T, model.Q, np.eye(n))]
    if model.continuous:
        if rate := _rate(model.A):
            unit, reach = 0.5 / rate, 1.0
        A, power, spread = model.A * unit, np.eye(n), model.Q * unit
        series, degree = [(power, 0 * power, 0 * power)], 0
        for k in range(1, _TERMS):
            series.append(((A @ power).T / k, spread, power.T * unit / k))
            power, spread = A @ power / k, (A @ spread + spread @ A.T) / (k + 1)
            degree += bool(power.any())
        series = series[: 2 * degree + 2]  # Those of a chain of integrators end.
    kept = 3 if driven else 2
    terms = np.array([squares(kept, n, *term).ravel() for term in series])
    now = squares(5, n)
    return Motion(now[0], now[1], now[2], now.ravel(), terms, unit, reach, now[3], now[4])


@inlined
def sum_series(motion: Motion, step: float) -> tuple[float, int]:
    """Set F, Q and Γ for a part of the step. Returns that part's h/unit, and its doublings."""
    h, doublings, flat, terms = step / motion.unit, 0, motion.flat, motion.terms
    while motion.reach < h < math.inf:
        h, doublings = h / 2, doublings + 1
    for i in range(terms.shape[1]):
        flat[i] = terms[-1, i]
    for k in range(len(terms) - 2, -1, -1):
        term = terms[k]
        for i in range(len(term)):
            flat[i] = flat[i] * h + term[i]
    return h, doublings


@kernel
def double(motion: Motion, n: int) -> None:
    """Two steps as one:  Q ← Q + F·Q·Fᵀ,  Γ ← Γ + F·Γ,  F ← F·F."""
    short_loops()
    Ft, Q, Gt, spare = motion.Ft, motion.Q, motion.Gt, motion.spare
    add_product(motion.zero, Q, Ft[:n], spare, n, n)
    add_product(Q, Ft.T, spare[:n], Q, n, n)
    if motion.terms.shape[1] > 2 * Ft.size:
        add_product(Gt, Gt, Ft[:n], spare, n, n)
        copy(spare, Gt, n, n)
    add_product(motion.zero, Ft, Ft[:n], spare, n, n)
    copy(spare, Ft, n, n)


@kernel
def discretise(motion: Motion, step: float, n: int) -> None:
    short_loops()
    for _ in range(sum_series(motion, step)[1]):
        double(motion, n)


def over(model: StateSpace, step: float) -> tuple[np.ndarray, np.ndarray]:
    """F and Q for one step."""
    motion, n = prepare(model), len(model.A)
    discretise(motion, step, n)
    return motion.Ft[:n, :n].T, motion.Q[:n, :n]


def gradient(model: StateSpace, motion: Motion, moments: np.ndarray) -> np.ndarray:
    """A gradient by the model's Q, from moments[k] = Σ (h/unit)ᵏ·(that by each step's Q)."""
    if not model.continuous:
        return moments[0]
    A, total = model.A * motion.unit, np.zeros_like(moments[0])
    for k in range(len(moments) - 1, 0, -1):
        total = (moments[k] + A.T @ total + total @ A) / k
    return total * motion.unit

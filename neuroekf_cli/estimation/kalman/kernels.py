"""The loops of the linear Kalman filter and the Rauch–Tung–Striebel smoother.

Gains are held transposed and negated, N = −Kᵀ, so that every step is a sum of products.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import inlined, kernel
from neuroekf_cli.compute.small_matrices import add_product, copy, solve_negated, squares

NEURAL_TOLERANCE, NEURAL_ITERATIONS = 1e-13, 20_000
_SETTLED = 1e-29  # Squared relative change of P in one step: rounding, and no more.
_A, _AT, _H, _HT, _Q, _R, _P, _N, _ZERO, _SCRATCH = range(10)


def workspace(
    A: np.ndarray, H: np.ndarray, Q: np.ndarray, R: np.ndarray, *P: np.ndarray
) -> np.ndarray:
    return squares(_SCRATCH + 10, max(H.shape), A, A.T, H, H.T, Q, R, *P)


@kernel
def _train_layer(
    S: np.ndarray, C: np.ndarray, N: np.ndarray, m: int, n: int, work: np.ndarray
) -> int:
    """N ← N − 2η·S·(S·N + C) with η = 1/(2‖S‖²). Returns the iterations."""
    step, residual = work[0], work[1]
    norm = target = 0.0
    for i in range(m):
        for j in range(m):
            norm += S[i, j] * S[i, j]
        for j in range(n):
            target += C[i, j] * C[i, j]
    for i in range(m):
        for j in range(m):
            step[i, j] = -S[i, j] / norm
    for iteration in range(NEURAL_ITERATIONS):
        add_product(C, S, N[:m], residual, m, n)
        error = 0.0
        for i in range(m):
            for j in range(n):
                error += residual[i, j] * residual[i, j]
        if error <= NEURAL_TOLERANCE**2 * target + 1e-300:
            return iteration
        add_product(N, step, residual[:m], N, m, n)
    return NEURAL_ITERATIONS


@inlined
def _store_symmetric(new: np.ndarray, P: np.ndarray, n: int) -> bool:
    """Returns whether P stayed as it was."""
    settled = True
    for i in range(n):
        for j in range(i + 1):
            value = 0.5 * (new[i, j] + new[j, i])
            settled &= (value - P[i, j]) ** 2 <= _SETTLED * new[i, i] * new[j, j]
            P[i, j] = P[j, i] = value
    return settled


@kernel
def _advance_covariance(
    work: np.ndarray, n: int, z: np.ndarray, predict: bool, counts: np.ndarray | None
) -> bool:
    """The gain and the next P. Returns whether P has settled.

    A missing measurement's row of H is taken as zero, which gives it no gain.
    """
    m, P, N, zero, free = len(z), work[_P], work[_N], work[_ZERO], work[_SCRATCH:]
    M, moved, C, S, tail = free[0], free[1], free[2], free[3], free[4]
    if predict:
        add_product(zero, work[_A], P[:n], moved, n, n)
        add_product(work[_Q], moved, work[_AT, :n], M, n, n)
    else:
        copy(P, M, n, n)
    seen = 0
    for i in range(m):
        seen += z[i] == z[i]
    if seen:
        add_product(zero, work[_H], M[:n], C, m, n)
        add_product(work[_R], C, work[_HT, :n], S, m, m)
    for i in range(m if seen < m else 0):
        if z[i] != z[i]:
            for j in range(n):
                C[i, j] = N[i, j] = 0.0
            for j in range(m):
                S[i, j] = S[j, i] = work[_R, i, i] if i == j else 0.0
    if seen:
        if counts is None:
            copy(C, N, m, n)
            solve_negated(S, N, m, n, free[5])
        else:
            iterations = _train_layer(S, C, N, m, n, free[5:])
            counts[0] += iterations
            counts[1] += iterations == NEURAL_ITERATIONS
        # Joseph's form, which forgives an inexact K: with W = (I − K·H)·M, W − (W·Hᵀ − K·R)·Kᵀ.
        add_product(M, N.T, C[:m], M, n, n)
        add_product(zero, M, work[_HT, :n], tail, n, m)
        add_product(tail, N.T, work[_R, :m], tail, n, m)
        add_product(M, tail, N[:m], M, n, n)
    return _store_symmetric(M, P, n) and predict


@kernel
def run_filter(
    work: np.ndarray,
    z: np.ndarray,
    drive: np.ndarray,
    x: np.ndarray,
    predict_first: bool,
    results: tuple,
    counts: np.ndarray | None,
) -> None:
    """`drive` is B·u for each step, or has no rows. `counts` selects the neural solver.

    `results` are the means, the variances, and, if they have rows, the whole P and K. Once P has
    settled, only the state is advanced, until another set of measurements goes missing.
    """
    m, n = z.shape[1], len(x)
    A, H, P, N, prior, innovation = work[_A], work[_H], work[_P], work[_N], work[-1, 0], work[-1, 1]
    means, variances, covariances, gains = results
    settled = False
    for t in range(len(z)):
        for j in range(m if settled else 0):
            settled &= (z[t, j] == z[t, j]) == (z[t - 1, j] == z[t - 1, j])
        predict = predict_first or t > 0
        if not settled:
            settled = _advance_covariance(work, n, z[t], predict, counts)
        for i in range(n):
            total = drive[t, i] if len(drive) else 0.0
            for j in range(n):
                total += A[i, j] * x[j]
            prior[i] = total if predict else x[i]
        for i in range(m):
            total = z[t, i]
            for j in range(n):
                total -= H[i, j] * prior[j]
            innovation[i] = total if z[t, i] == z[t, i] else 0.0
        for i in range(n):
            total = prior[i]
            for j in range(m):
                total -= N[j, i] * innovation[j]
            x[i], means[t, i], variances[t, i] = total, total, P[i, i]
        if len(covariances):
            copy(P, covariances[t], n, n)
        for i in range(n if len(gains) else 0):
            for j in range(m):
                gains[t, i, j] = -N[j, i]


@kernel
def run_smoother(
    work: np.ndarray,
    drive: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    lagged: np.ndarray,
) -> None:
    """G = P·Aᵀ·M⁻¹,  x += G·(x₊ − x⁻),  P += G·(P₊ − M)·Gᵀ, backwards and in place.

    The covariances of each state with the one before are subtracted from `lagged`, a square.
    """
    n, A, P, N, zero, free = (
        means.shape[1],
        work[_A],
        work[_P],
        work[_N],
        work[_ZERO],
        work[_SCRATCH:],
    )
    M, later, change, moved, surprise = free[0], free[1], free[2], free[3], work[-1, 0]
    copy(covariances[-1], later, n, n)
    for t in range(len(means) - 2, -1, -1):
        same = t < len(means) - 2
        for i in range(n):
            for j in range(n):
                same &= P[i, j] == covariances[t, i, j]
        if not same:  # Where the filter had settled, so has G.
            copy(covariances[t], P, n, n)
            add_product(zero, A, P[:n], N, n, n)
            add_product(work[_Q], N, work[_AT, :n], M, n, n)
            copy(M, change, n, n)
            solve_negated(change, N, n, n, free[4])
        for i in range(n):
            total = means[t + 1, i] - (drive[t + 1, i] if len(drive) else 0.0)
            for j in range(n):
                total -= A[i, j] * means[t, j]
                change[i, j] = later[i, j] - M[i, j]
            surprise[i] = total
        for i in range(n):
            total = means[t, i]
            for j in range(n):
                total -= N[j, i] * surprise[j]
            means[t, i] = total
        add_product(lagged, later, N[:n], lagged, n, n)
        add_product(zero, change, N[:n], moved, n, n)
        add_product(P, N.T, moved[:n], change, n, n)
        _store_symmetric(change, later, n)
        copy(later, covariances[t], n, n)

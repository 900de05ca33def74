"""The loops of the linear Kalman filter and the Rauch–Tung–Striebel smoother."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.estimation import cholesky
from neuroekf_cli.jit import inlined, kernel

NEURAL_TOLERANCE, NEURAL_ITERATIONS = 1e-13, 20_000
_SETTLED = 1e-29  # Squared relative change of P in one step: rounding, and no more.
SCRATCH_MATRICES = 8


@kernel
def _product(
    A: np.ndarray, B: np.ndarray, out: np.ndarray, rows: int, inner: int, columns: int
) -> None:
    """out = A·Bᵀ, in the top left corners."""
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(inner):
                total += A[i, k] * B[j, k]
            out[i, j] = total


@inlined
def _sandwich(
    A: np.ndarray, P: np.ndarray, n: int, inner: int, scratch: np.ndarray, out: np.ndarray
) -> None:
    """out += A·P·Aᵀ, exactly symmetric."""
    _product(A, P, scratch, n, inner, inner)
    for i in range(n):
        for j in range(i + 1):
            total = out[i, j]
            for k in range(inner):
                total += scratch[i, k] * A[j, k]
            out[i, j] = out[j, i] = total


@inlined
def _copy(source: np.ndarray, target: np.ndarray, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            target[i, j] = source[i, j]


@kernel
def _train_layer(
    C: np.ndarray, D: np.ndarray, X: np.ndarray, n: int, m: int, residual: np.ndarray
) -> int:
    """X ← X − 2η·(X·C − D)·C with η = 1/(2‖C‖²), for symmetric C. Returns the iterations."""
    norm = target = 0.0
    for j in range(m):
        for i in range(m):
            norm += C[i, j] * C[i, j]
        for i in range(n):
            target += D[i, j] * D[i, j]
    for iteration in range(NEURAL_ITERATIONS):
        _product(X, C, residual, n, m, m)
        error = 0.0
        for i in range(n):
            for j in range(m):
                residual[i, j] -= D[i, j]
                error += residual[i, j] * residual[i, j]
        if error <= NEURAL_TOLERANCE**2 * target + 1e-300:
            return iteration
        for i in range(n):
            for j in range(m):
                total = 0.0
                for k in range(m):
                    total += residual[i, k] * C[j, k]
                X[i, j] -= total / norm
    return NEURAL_ITERATIONS


@kernel
def _advance_covariance(
    model: tuple,
    z: np.ndarray,
    predict: bool,
    P: np.ndarray,
    K: np.ndarray,
    work: np.ndarray,
    counts: np.ndarray | None,
) -> bool:
    """The gain and the next P. Returns whether P has settled.

    A missing measurement's row of H is taken as zero, which gives it no gain.
    """
    A, H, Q, R = model
    m, n = H.shape
    M, seen, S, cross, scratch, before = work[0], work[1], work[2], work[3], work[4], work[5]
    _copy(P, before, n, n)
    _copy(Q if predict else P, M, n, n)
    if predict:
        _sandwich(A, P, n, n, scratch, M)
    for i in range(m):
        for j in range(n):
            seen[i, j] = H[i, j] if z[i] == z[i] else 0.0
        for j in range(m):
            S[i, j] = R[i, j] if i == j or (z[i] == z[i] and z[j] == z[j]) else 0.0
    _sandwich(seen, M, m, n, scratch, S)
    _product(M, seen, cross, n, n, m)
    if counts is None:
        cholesky.factor(S, m, scratch)
        _copy(cross, K, n, m)
        for i in range(n):
            cholesky.solve(scratch, m, K[i])
    else:
        iterations = _train_layer(S, cross, K, n, m, scratch)
        counts[0] += iterations
        counts[1] += iterations == NEURAL_ITERATIONS
    for i in range(n):  # Joseph's form stays positive even when K is not exact.
        for j in range(m):
            K[i, j] = K[i, j] if z[j] == z[j] else 0.0
        for j in range(n):
            total = 1.0 if i == j else 0.0
            for k in range(m):
                total -= K[i, k] * H[k, j]
            cross[i, j], P[i, j] = total, 0.0
    _sandwich(cross, M, n, n, scratch, P)
    _sandwich(K, R, n, m, scratch, P)
    settled = predict
    for i in range(n):
        for j in range(i + 1):
            settled &= (P[i, j] - before[i, j]) ** 2 <= _SETTLED * P[i, i] * P[j, j]
    return settled


@kernel
def run_filter(
    model: tuple,
    z: np.ndarray,
    drive: np.ndarray,
    x: np.ndarray,
    P: np.ndarray,
    predict_first: bool,
    work: np.ndarray,
    results: tuple,
    counts: np.ndarray | None,
) -> None:
    """`drive` is B·u for each step, or has no rows. `counts` selects the neural solver.

    `results` are the means, the variances, and, if they have rows, the whole P and K. Once P has
    settled, only the state is advanced, until another set of measurements goes missing.
    """
    A, H = model[0], model[1]
    m, n = H.shape
    means, variances, covariances, gains = results
    K, prior, innovation = work[6], work[7, 0], work[7, 1]
    settled = False
    for t in range(len(z)):
        for j in range(m if settled else 0):
            settled &= (z[t, j] == z[t, j]) == (z[t - 1, j] == z[t - 1, j])
        predict = predict_first or t > 0
        if not settled:
            settled = _advance_covariance(model, z[t], predict, P, K, work, counts)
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
                total += K[i, j] * innovation[j]
            x[i], means[t, i], variances[t, i] = total, total, P[i, i]
        if len(covariances):
            _copy(P, covariances[t], n, n)
        if len(gains):
            _copy(K, gains[t], n, m)


@kernel
def run_smoother(
    A: np.ndarray,
    Q: np.ndarray,
    drive: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    work: np.ndarray,
    lagged: np.ndarray,
) -> None:
    """G = P·Aᵀ·M⁻¹,  x += G·(x₊ − x⁻),  P += G·(P₊ − M)·Gᵀ, backwards and in place.

    The covariances of each state with the one before are summed into `lagged`.
    """
    n = len(A)
    M, G, scratch, surprise = work[0], work[1], work[2], work[3, 0]
    for t in range(len(means) - 2, -1, -1):
        P, later = covariances[t], covariances[t + 1]
        _copy(Q, M, n, n)
        _sandwich(A, P, n, n, scratch, M)
        _product(P, A, G, n, n, n)
        cholesky.factor(M, n, scratch)
        for i in range(n):
            cholesky.solve(scratch, n, G[i])
            surprise[i] = means[t + 1, i] - (drive[t + 1, i] if len(drive) else 0.0)
            for j in range(n):
                surprise[i] -= A[i, j] * means[t, j]
        _product(later, G, scratch, n, n, n)
        for i in range(n):
            for j in range(n):
                means[t, i] += G[i, j] * surprise[j]
                M[i, j] = later[i, j] - M[i, j]
                lagged[i, j] += scratch[i, j]
        _sandwich(G, M, n, n, scratch, P)

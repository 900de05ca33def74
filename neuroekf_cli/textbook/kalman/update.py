"""The Kalman filter's correction, for a measurement z = H·x + v whose noise has covariance R.

    S = H·M·Hᵀ + R        K = M·Hᵀ·S⁻¹        P = (I − K·H)·M·(I − K·H)ᵀ + K·R·Kᵀ

M is the state's covariance before the measurement, and P after it. The gain is held transposed
and negated, N = −Kᵀ, so that every step is a sum of products.

A start that knows nothing has the covariance M + κ·U·Uᵀ with κ → ∞. That limit is taken exactly,
as in Koopman's diffuse filter: each measurement that sees U fixes one of its columns.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute import cholesky
from neuroekf_cli.compute.jit import inlined, kernel
from neuroekf_cli.compute.small_matrices import add_product, copy, short_loops, squares

NEURAL_TOLERANCE, NEURAL_ITERATIONS = 1e-13, 20_000
_SETTLED = 1e-29  # Squared relative change of P in one step: rounding, and no more.
_UNSEEN, _FIXED = 1e-16, 1e-20  # Squared shares of U that are only rounding.


class Update(NamedTuple):
    """Each matrix is a square from `small_matrices`."""

    Ht: np.ndarray  # Hᵀ
    R: np.ndarray
    M: np.ndarray
    C: np.ndarray  # H·M
    S: np.ndarray  # With zeros for what is missing.
    W: np.ndarray  # Makes the innovation white: WᵀW = S⁻¹.
    N: np.ndarray  # −Kᵀ
    P: np.ndarray
    zero: np.ndarray
    spare: np.ndarray
    seen: np.ndarray  # (m,) which measurements are present.


class Vague(NamedTuple):
    U: np.ndarray  # Its columns span what is still unknown.
    Y: np.ndarray  # H·U
    T: np.ndarray  # Combinations of the measurements that do not see U.
    fixing: np.ndarray  # The part of N that fixes U.
    state_sizes: np.ndarray  # (n,) and (m,) typical variances, which tell what rounding is.
    measured_sizes: np.ndarray


def prepare(
    H: np.ndarray, R: np.ndarray, state_sizes: np.ndarray, measured_sizes: np.ndarray
) -> tuple[Update, Vague]:
    size = max(H.shape)
    return (
        Update._make([*squares(10, size, H.T, R), np.ones(len(H), bool)]),
        Vague._make([*squares(4, size), state_sizes, measured_sizes]),
    )


@inlined
def _innovation_covariance(update: Update, m: int, n: int) -> None:
    short_loops()
    Ht, S = update.Ht, update.S
    add_product(update.zero, Ht.T, update.M[:n], update.C, m, n)
    add_product(update.R, update.C, Ht[:n], S, m, m)
    for i in range(m):
        if not update.seen[i]:
            for j in range(m):
                S[i, j] = S[j, i] = 0.0


@inlined
def _whiten(update: Update, m: int) -> float:
    """W = L⁻¹ for S = L·Lᵀ, with a row of zeros for each that has no variance. Returns log |S|."""
    short_loops()
    L, W, log_size = update.spare, update.W, 0.0
    cholesky.factor(update.S, m, L)
    for i in range(m):
        inverse = 0.0
        if L[i, i] > 0:
            inverse, log_size = 1 / L[i, i], log_size + 2 * math.log(L[i, i])
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= L[i, k] * W[k, j]
            W[i, j], W[j, i] = total * inverse, 0.0
        W[i, i] = inverse
    return log_size


@inlined
def _add_gain(update: Update, base: np.ndarray, m: int, n: int) -> None:
    """N = base − WᵀW·C."""
    short_loops()
    white = update.spare
    add_product(update.zero, update.W, update.C[:m], white, m, n)
    for i in range(m):
        for j in range(n):
            white[i, j] = -white[i, j]
    add_product(base, update.W.T, white[:m], update.N, m, n)


@inlined
def weigh(update: Update, m: int, n: int, solve: bool) -> float:
    """S and W from M, and N too if `solve`. Returns log |S|."""
    short_loops()
    _innovation_covariance(update, m, n)
    log_size = _whiten(update, m)
    if solve:
        _add_gain(update, update.zero, m, n)
    return log_size


@inlined
def _square(row: np.ndarray, n: int) -> float:
    short_loops()
    total = 0.0
    for j in range(n):
        total += row[j] * row[j]
    return total


@inlined
def _reflect(X: np.ndarray, rows: int, normal: np.ndarray, n: int) -> None:
    short_loops()
    scale = 2 / _square(normal, n)
    for i in range(rows):
        along = 0.0
        for j in range(n):
            along += X[i, j] * normal[j]
        for j in range(n):
            X[i, j] -= scale * along * normal[j]


@inlined
def _fix_direction(vague: Vague, row: int, normal: np.ndarray, m: int, n: int) -> None:
    """Turn U so that measurement `row` sees one column alone, and spend it on that column."""
    short_loops()
    U, Y, T, column = vague.U, vague.Y, vague.T, 0
    for j in range(n):
        normal[j] = Y[row, j]
        column = j if abs(Y[row, j]) > abs(Y[row, column]) else column
    normal[column] += math.copysign(math.sqrt(_square(normal, n)), normal[column])
    _reflect(U, n, normal, n)
    _reflect(Y, m, normal, n)
    for i in range(n):
        for j in range(m):
            vague.fixing[j, i] -= T[row, j] * U[i, column] / Y[row, column]
        before, U[i, column] = _square(U[i], n), 0.0
        if _square(U[i], n) < _FIXED * before:
            for j in range(n):
                U[i, j] = 0.0
    for i in range(m):
        if i != row:
            for j in range(m):
                T[i, j] -= T[row, j] * Y[i, column] / Y[row, column]
            Y[i, column] = 0.0
    for j in range(len(T)):
        T[row, j] = Y[row, j] = 0.0


@kernel
def weigh_vague(update: Update, vague: Vague, m: int, n: int) -> tuple[float, bool]:
    """`weigh` for a state of which U is unknown. Also returns whether U shrank.

    W and |S| leave out the measurements that were spent on U.
    """
    short_loops()
    Y, T, fixing, zero, spare = vague.Y, vague.T, vague.fixing, update.zero, update.spare
    add_product(zero, update.Ht.T, vague.U[:n], Y, m, n)
    copy(zero, T, m, m)
    copy(zero, fixing, m, n)
    least, shrank = _UNSEEN, False
    for i in range(m):
        T[i, i] = update.seen[i]
        for j in range(0 if update.seen[i] else n):
            Y[i, j] = 0.0
        least = max(least, _FIXED * _square(Y[i], n) / vague.measured_sizes[i])
    for _ in range(m):
        row, bar = -1, least
        for i in range(m):  # In their order, unless a later one sees U far better.
            share = _square(Y[i], n) / vague.measured_sizes[i]
            if share > bar:
                row, bar = i, 1e4 * share
        if row < 0:
            break
        _fix_direction(vague, row, spare[0], m, n)
        shrank = True
    _innovation_covariance(update, m, n)
    add_product(update.C, update.S, fixing[:m], update.C, m, n)
    add_product(zero, T, update.S[:m], Y, m, m)
    for i in range(m):
        for j in range(m):
            spare[i, j] = T[j, i]
    add_product(zero, Y, spare[:m], update.S, m, m)
    log_size = _whiten(update, m)
    add_product(zero, update.W, T[:m], Y, m, m)
    copy(Y, update.W, m, m)
    _add_gain(update, fixing, m, n)
    add_product(zero, update.Ht.T, update.M[:n], update.C, m, n)
    return log_size, shrank


@kernel
def is_vague(vague: Vague, n: int) -> bool:
    short_loops()
    for i in range(n):  # noqa: SIM110 (Numba has no generator expressions.)
        if _square(vague.U[i], n) > _FIXED * vague.state_sizes[i]:
            return True
    return False


@kernel
def train_gain(update: Update, m: int, n: int, step: np.ndarray) -> int:
    """N ← N − 2η·S·(S·N + C) with η = 1/(2‖S‖²). Returns the iterations."""
    short_loops()
    S, C, N, residual = update.S, update.C, update.N, update.spare
    norm = target = 0.0
    for i in range(m):
        for j in range(0 if update.seen[i] else n):
            C[i, j] = N[i, j] = 0.0
        norm += _square(S[i], m)
        target += _square(C[i], n)
    for i in range(m):
        for j in range(m):
            step[i, j] = -S[i, j] / norm
    for iteration in range(NEURAL_ITERATIONS):
        add_product(C, S, N[:m], residual, m, n)
        error = 0.0
        for i in range(m):
            error += _square(residual[i], n)
        if error <= NEURAL_TOLERANCE**2 * target + 1e-300:
            return iteration
        add_product(N, step, residual[:m], N, m, n)
    return NEURAL_ITERATIONS


@inlined
def store_symmetric(new: np.ndarray, P: np.ndarray, n: int) -> bool:
    """Returns whether P stayed as it was."""
    short_loops()
    settled = True
    for i in range(n):
        for j in range(i + 1):
            value = 0.5 * (new[i, j] + new[j, i])
            settled &= (value - P[i, j]) ** 2 <= _SETTLED * new[i, i] * new[j, j]
            P[i, j] = P[j, i] = value
    return settled


@inlined
def correct(update: Update, m: int, n: int) -> bool:
    """P in Joseph's form, which forgives an inexact K. Returns whether P stayed as it was.

    With X = (I − K·H)·M, that form is X − (X·Hᵀ − K·R)·Kᵀ. S is used up.
    """
    short_loops()
    N, X, tail = update.N, update.S, update.spare
    add_product(update.M, N.T, update.C[:m], X, n, n)
    add_product(update.zero, X, update.Ht[:n], tail, n, m)
    add_product(tail, N.T, update.R[:m], tail, n, m)
    add_product(X, tail, N[:m], X, n, n)
    return store_symmetric(X, update.P, n)

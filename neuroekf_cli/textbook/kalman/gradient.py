"""The score's pass: the log-likelihood's gradient by Q and R, for fitting them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.compute.small_matrices import add_product, copy, short_loops
from neuroekf_cli.textbook.kalman.motion import Motion, discretise, double, sum_series
from neuroekf_cli.textbook.kalman.rows import (
    History,
    Series,
    note_seen,
    predict_covariance,
    recall,
    step_before,
)
from neuroekf_cli.textbook.kalman.update import Update, Vague, store_symmetric, weigh, weigh_vague


class Score(NamedTuple):
    """Pairs whose difference is twice the gradient of the log-likelihood: found, and expected."""

    of_R: np.ndarray  # Σ u·uᵀ and Σ D.
    of_Q: np.ndarray  # Σ r·rᵀ and Σ V, over the rows since the step last changed.
    moments: np.ndarray  # Those of all rows, for `motion.gradient`.


@kernel
def _add_sandwich(
    base: np.ndarray,
    X: np.ndarray,
    Y: np.ndarray,
    out: np.ndarray,
    k: int,
    n: int,
    scratch: np.ndarray,
) -> None:
    """out = base + X·Y·Xᵀ, for X of k × n. `out` may be Y."""
    short_loops()
    zero, Xt, moved = scratch[0], scratch[1], scratch[2]
    for i in range(k):
        for j in range(n):
            Xt[j, i] = X[i, j]
    add_product(zero, Y, Xt[:n], moved, n, k)
    add_product(base, X, moved[:n], out, k, k)


@kernel
def _bank(motion: Motion, score: Score, step: float, n: int, scratch: np.ndarray) -> None:
    """Move `score.of_Q` into the moments: the adjoint of `discretise`."""
    short_loops()
    h, doublings = sum_series(motion, step)
    for _ in range(doublings):
        for half in range(2):
            X = score.of_Q[half]
            _add_sandwich(X, motion.Ft, X, X, n, n, scratch)
        double(motion, n)
    for half in range(2):
        for i in range(n):
            for j in range(n):
                term, score.of_Q[half, i, j] = score.of_Q[half, i, j], 0.0
                for k in range(len(motion.terms)):
                    score.moments[half, k, i, j] += term
                    term *= h


@kernel
def run_score(
    motion: Motion,
    update: Update,
    vague: Vague,
    series: Series,
    history: History,
    vague_rows: int,
    score: Score,
    squares: np.ndarray,
) -> None:
    """The gradient of the log-likelihood by Q and R (Koopman and Shephard, 1992), backwards.

    r is its gradient by the state, and V is r's covariance. At each row:

        u = Wᵀe − Kᵀr      D = WᵀW + KᵀV·K              2·∂/∂R += u·uᵀ − D
        r += Hᵀu           V += HᵀD·H − V·K·H − HᵀKᵀV   2·∂/∂Q += r·rᵀ − V
        r = Fᵀr            V = FᵀV·F

    Once P and V have both settled, only u and r are worked out.
    """
    short_loops()
    z, Ht, W, N, zero = series.z, update.Ht, update.W, update.N, update.zero
    m, n = z.shape[1], history.means.shape[1]
    V, D, NV, X, scratch = squares[0], squares[1], squares[2], squares[3], squares[7:]
    corrected, last_V = squares[5], squares[6]
    r, u, moved = squares[4, 0], squares[4, 1], squares[4, 2]
    prepared, last_step = 0.0, -1.0
    for t in range(len(z) - 1, -1, -1):
        step, unknown = step_before(series, t), t < vague_rows
        count, same = note_seen(z, t, update.seen)
        settled = recall(history.P[t], update.P, n) and same and step == last_step and not unknown
        steady, last_step = store_symmetric(V, last_V, n) and settled, step
        if step and step != prepared:
            if prepared:
                _bank(motion, score, prepared, n, scratch)
            discretise(motion, step, n)
            prepared = step
        if count and not settled:
            if unknown:
                copy(history.U[t], vague.U, n, n)
            predict_covariance(motion, update, vague, step > 0, unknown, n)
            if unknown:
                weigh_vague(update, vague, m, n)
            else:
                weigh(update, m, n, True)
        if count and not steady:
            add_product(zero, W.T, W[:m], D, m, m)
            _add_sandwich(D, N, V, D, m, n, scratch)
            add_product(zero, N, V[:n], NV, m, n)
            _add_sandwich(V, Ht, D, X, n, m, scratch)
            for _ in range(2):  # With its transpose, once it is made symmetric.
                add_product(X, Ht, NV[:m], X, n, n)
            store_symmetric(X, corrected, n)
        elif not steady:
            copy(V, corrected, n, n)
        if count:
            for i in range(m):
                total = 0.0
                for j in range(m):
                    total += W[j, i] * history.innovations[t, j] if W[j, j] > 0 else 0.0
                for j in range(n):
                    total += N[i, j] * r[j]
                u[i] = total
            for i in range(m):
                for j in range(m):
                    score.of_R[0, i, j] += u[i] * u[j]
                    score.of_R[1, i, j] += D[i, j]
                for j in range(n):
                    r[j] += Ht[j, i] * u[i]
        if step:
            for i in range(n):
                moved[i] = 0.0
                for j in range(n):
                    score.of_Q[0, i, j] += r[i] * r[j]
                    score.of_Q[1, i, j] += corrected[i, j]
                    moved[i] += motion.Ft[i, j] * r[j]
            for i in range(n):
                r[i] = moved[i]
        if step and not steady:
            _add_sandwich(zero, motion.Ft, corrected, V, n, n, scratch)
        elif not steady:
            copy(corrected, V, n, n)
    if prepared:
        _bank(motion, score, prepared, n, scratch)

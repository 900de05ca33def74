"""The passes over a series: the filter forwards, and the smoother and the score backwards.

    predict   x⁻ = F·x + Γ·B·u     M = F·P·Fᵀ + Q            `Motion` holds F, Γ and Q
    weigh     S = H·M·Hᵀ + R       K = M·Hᵀ·S⁻¹              `Update` holds these, and W
    judge     e = W·(z − H·x⁻)     log p = −½·(eᵀe + log |2π·S|)
    correct   x = x⁻ + K·(z − H·x⁻)                          P in Joseph's form

Once P has settled, only x is advanced, until the step or the set of missing values changes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import inlined, kernel
from neuroekf_cli.compute.small_matrices import add_product, copy, short_loops
from neuroekf_cli.estimation.kalman.motion import Motion, discretise, double, sum_series
from neuroekf_cli.estimation.kalman.update import (
    NEURAL_ITERATIONS,
    Update,
    Vague,
    correct,
    is_vague,
    store_symmetric,
    train_gain,
    weigh,
    weigh_vague,
)

UNKNOWN = 1e8  # The variance that is reported for what is still unknown, over its typical one.
_LOG_TAU = math.log(2 * math.pi)


class Series(NamedTuple):
    z: np.ndarray  # (rows, m), NaN where missing.
    steps: np.ndarray  # The time before each row. The last holds for all further rows.
    drive: np.ndarray  # B·u for each row, or no rows.


class History(NamedTuple):
    """What the filter leaves for each row. The last three have no rows unless they are wanted."""

    means: np.ndarray
    variances: np.ndarray
    innovations: np.ndarray  # e, NaN where there is none.
    gated: np.ndarray
    gains: np.ndarray
    P: np.ndarray  # Before each row, and after the last.
    U: np.ndarray  # Likewise, as long as the state is vague.


class Score(NamedTuple):
    """Pairs whose difference is twice the gradient of the log-likelihood: found, and expected."""

    of_R: np.ndarray  # Σ u·uᵀ and Σ D.
    of_Q: np.ndarray  # Σ r·rᵀ and Σ V, over the rows since the step last changed.
    moments: np.ndarray  # Those of all rows, for `motion.gradient`.


@inlined
def _step_before(series: Series, t: int) -> float:
    return series.steps[min(t, len(series.steps) - 1)]


@inlined
def _predict_mean(
    motion: Motion, series: Series, t: int, x: np.ndarray, prior: np.ndarray, n: int
) -> None:
    short_loops()
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += motion.Ft[j, i] * x[j]
        prior[i] = total
    for j in range(n if len(series.drive) else 0):
        for i in range(n):
            prior[i] += motion.Gt[j, i] * series.drive[t, j]


@inlined
def _predict_covariance(
    motion: Motion, update: Update, vague: Vague, moves: bool, unknown: bool, n: int
) -> None:
    short_loops()
    Ft, spare = motion.Ft, motion.spare
    if not moves:
        copy(update.P, update.M, n, n)
        return
    add_product(motion.zero, update.P, Ft[:n], spare, n, n)
    add_product(motion.Q, Ft.T, spare[:n], update.M, n, n)
    if unknown:
        add_product(motion.zero, Ft.T, vague.U[:n], spare, n, n)
        copy(spare, vague.U, n, n)


@inlined
def _note_seen(z: np.ndarray, t: int, seen: np.ndarray) -> tuple[int, bool]:
    """How many of row t's measurements are present, and whether the same as last time."""
    short_loops()
    count, same = 0, True
    for j in range(len(seen)):
        present = z[t, j] == z[t, j]
        count, same, seen[j] = count + present, same & (present == seen[j]), present
    return count, same


@inlined
def _recall(stored: np.ndarray, square: np.ndarray, n: int) -> bool:
    """Copy, and return whether that changed nothing."""
    short_loops()
    same = True
    for i in range(n):
        for j in range(n):
            same &= square[i, j] == stored[i, j]
            square[i, j] = stored[i, j]
    return same


@inlined
def _judge(
    update: Update, z: np.ndarray, t: int, prior: np.ndarray, v: np.ndarray, history: History
) -> tuple[float, int]:
    """v = z − H·x⁻ and e = W·v. Returns eᵀe, and how many entries e has."""
    short_loops()
    m, W, distance, judged = z.shape[1], update.W, 0.0, 0
    for i in range(m):
        total = z[t, i]
        for j in range(history.means.shape[1]):
            total -= update.Ht[j, i] * prior[j]
        v[i] = total if update.seen[i] else 0.0
    for i in range(m):
        e = math.nan
        if update.seen[i] and W[i, i] > 0:
            e = 0.0
            for j in range(m):
                e += W[i, j] * v[j]
            distance, judged = distance + e * e, judged + 1
        history.innovations[t, i] = e
    return distance, judged


@inlined
def _correct_mean(
    update: Update, t: int, prior: np.ndarray, v: np.ndarray, m: int, history: History
) -> None:
    """x = x⁻ + K·v over the first m measurements, into the history with K and P."""
    short_loops()
    N, n = update.N, history.means.shape[1]
    for i in range(n):
        total = prior[i]
        for j in range(m):
            total -= N[j, i] * v[j]
        history.means[t, i], history.variances[t, i] = total, update.P[i, i]
    for i in range(n if len(history.gains) else 0):
        for j in range(history.gains.shape[2]):
            history.gains[t, i, j] = -N[j, i] if m else 0.0
    if len(history.P):
        copy(update.P, history.P[t + 1], n, n)


@kernel
def _coast(
    motion: Motion,
    update: Update,
    series: Series,
    gate: np.ndarray,
    history: History,
    vectors: np.ndarray,
    start: int,
) -> tuple[int, float]:
    """With P settled, filter the rows that are like the last. Returns the next row, and Σ eᵀe."""
    short_loops()
    z, prior, v, total = series.z, vectors[1], vectors[2], 0.0
    m, n, step = z.shape[1], history.means.shape[1], _step_before(series, start - 1)
    for t in range(start, len(z)):
        if _step_before(series, t) != step or not _note_seen(z, t, update.seen)[1]:
            return t, total
        _predict_mean(motion, series, t, history.means[t - 1], prior, n)
        distance, judged = _judge(update, z, t, prior, v, history)
        if distance > gate[judged]:
            return t, total
        _correct_mean(update, t, prior, v, m, history)
        total += distance
    return len(z), total


@kernel
def run_filter(
    motion: Motion,
    update: Update,
    vague: Vague,
    series: Series,
    gate: np.ndarray,
    history: History,
    vectors: np.ndarray,
    counts: np.ndarray | None,
) -> tuple[float, int]:
    """From x = vectors[0], `update.P` and `vague.U`. `counts` selects the neural solver.

    A row of k measurements whose eᵀe is over gate[k] counts as missing.
    Returns the log-likelihood, and after how many rows the state was still vague.
    """
    short_loops()
    z, prior, v = series.z, vectors[1], vectors[2]
    m, n = z.shape[1], history.means.shape[1]
    unknown, vague_rows, t, prepared, deviance = is_vague(vague, n), 0, 0, 0.0, 0.0
    while t < len(z):
        x, step = history.means[t - 1] if t else vectors[0], _step_before(series, t)
        if step and step != prepared:
            discretise(motion, step, n)
            prepared = step
        if step:
            _predict_mean(motion, series, t, x, prior, n)
        for i in range(0 if step else n):
            prior[i] = x[i]
        _predict_covariance(motion, update, vague, step > 0, unknown, n)

        count, log_size, fixes = _note_seen(z, t, update.seen)[0], 0.0, False
        if count and unknown:
            log_size, fixes = weigh_vague(update, vague, m, n)
        elif count:
            log_size = weigh(update, m, n, counts is None)
            if counts is not None:
                iterations = train_gain(update, m, n, vague.Y)
                counts[0] += iterations
                counts[1] += iterations == NEURAL_ITERATIONS
        distance, judged = _judge(update, z, t, prior, v, history)
        history.gated[t] = distance > gate[judged] and not fixes

        if count and not history.gated[t]:
            settled = correct(update, m, n) and step > 0 and not unknown
            deviance += distance + log_size + judged * _LOG_TAU
            _correct_mean(update, t, prior, v, m, history)
        else:
            settled = False
            store_symmetric(update.M, update.P, n)
            _correct_mean(update, t, prior, v, 0, history)
        unknown = unknown and is_vague(vague, n)
        if unknown:
            vague_rows += 1
            for i in range(n):
                for j in range(n):
                    history.variances[t, i] += UNKNOWN * vague.U[i, j] ** 2
            if len(history.U):
                copy(vague.U, history.U[t + 1], n, n)
        t += 1
        if settled:
            end, distance = _coast(motion, update, series, gate, history, vectors, t)
            deviance += distance + (end - t) * (log_size + judged * _LOG_TAU)
            t = end
    return -deviance / 2, vague_rows


@kernel
def run_smoother(
    motion: Motion,
    update: Update,
    vague: Vague,
    series: Series,
    history: History,
    vague_rows: int,
    squares: np.ndarray,
) -> None:
    """Rauch–Tung–Striebel, backwards and in place, on the means and on P.

    The next state is a measurement of this one, with H = F and R = Q. `update` has those, and gives
    the gain G and the covariance P′ that is left:  x += G·(x₊ − x⁻),  P = P′ + G·P₊·Gᵀ.
    """
    short_loops()
    means, N, n = history.means, update.N, history.means.shape[1]
    later, moved, whole, prior = squares[0], squares[1], squares[2], squares[3, 0]
    copy(history.P[-1], later, n, n)
    prepared = 0.0
    for t in range(len(means) - 2, -1, -1):
        step = _step_before(series, t + 1)
        if not step:
            copy(means[t + 1 :], means[t:], 1, n)
        else:
            settled = _recall(history.P[t + 1], update.M, n) and step == prepared
            if step != prepared:
                discretise(motion, step, n)
                prepared = step
            if t < vague_rows:
                copy(history.U[t + 1], vague.U, n, n)
                weigh_vague(update, vague, n, n)
            elif not settled:
                weigh(update, n, n, True)
            if t < vague_rows or not settled:
                correct(update, n, n)
            _predict_mean(motion, series, t + 1, means[t], prior, n)
            for j in range(n):
                surprise = means[t + 1, j] - prior[j]
                for i in range(n):
                    means[t, i] -= N[j, i] * surprise
            add_product(update.zero, later, N[:n], moved, n, n)
            add_product(update.P, N.T, moved[:n], whole, n, n)
            store_symmetric(whole, later, n)
        copy(later, history.P[t + 1], n, n)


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
    """
    short_loops()
    z, Ht, W, N, zero = series.z, update.Ht, update.W, update.N, update.zero
    m, n = z.shape[1], history.means.shape[1]
    V, D, NV, X, scratch = squares[0], squares[1], squares[2], squares[3], squares[5:]
    r, u, moved = squares[4, 0], squares[4, 1], squares[4, 2]
    prepared, last_step = 0.0, -1.0
    for t in range(len(z) - 1, -1, -1):
        step, unknown = _step_before(series, t), t < vague_rows
        count, same = _note_seen(z, t, update.seen)
        settled = _recall(history.P[t], update.P, n) and same and step == last_step and not unknown
        last_step = step
        if step and step != prepared:
            if prepared:
                _bank(motion, score, prepared, n, scratch)
            discretise(motion, step, n)
            prepared = step
        if count and not settled:
            if unknown:
                copy(history.U[t], vague.U, n, n)
            _predict_covariance(motion, update, vague, step > 0, unknown, n)
            if unknown:
                weigh_vague(update, vague, m, n)
            else:
                weigh(update, m, n, True)
        if count:
            for i in range(m):
                total = 0.0
                for j in range(m):
                    total += W[j, i] * history.innovations[t, j] if W[j, j] > 0 else 0.0
                for j in range(n):
                    total += N[i, j] * r[j]
                u[i] = total
            add_product(zero, W.T, W[:m], D, m, m)
            _add_sandwich(D, N, V, D, m, n, scratch)
            for i in range(m):
                for j in range(m):
                    score.of_R[0, i, j] += u[i] * u[j]
                    score.of_R[1, i, j] += D[i, j]
                for j in range(n):
                    r[j] += Ht[j, i] * u[i]
            add_product(zero, N, V[:n], NV, m, n)
            _add_sandwich(V, Ht, D, X, n, m, scratch)
            for _ in range(2):  # With its transpose, once it is made symmetric.
                add_product(X, Ht, NV[:m], X, n, n)
            store_symmetric(X, V, n)
        if step:
            for i in range(n):
                moved[i] = 0.0
                for j in range(n):
                    score.of_Q[0, i, j] += r[i] * r[j]
                    score.of_Q[1, i, j] += V[i, j]
                    moved[i] += motion.Ft[i, j] * r[j]
            for i in range(n):
                r[i] = moved[i]
            _add_sandwich(zero, motion.Ft, V, V, n, n, scratch)
    if prepared:
        _bank(motion, score, prepared, n, scratch)

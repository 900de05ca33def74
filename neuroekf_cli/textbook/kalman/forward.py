"""The filter's pass over a series.

    predict   x⁻ = F·x + Γ·B·u     M = F·P·Fᵀ + Q            `Motion` holds F, Γ and Q
    weigh     S = H·M·Hᵀ + R       K = M·Hᵀ·S⁻¹              `Update` holds these, and W
    judge     e = W·(z − H·x⁻)     log p = −½·(eᵀe + log |2π·S|)
    correct   x = x⁻ + K·(z − H·x⁻)                          P in Joseph's form

Once P has settled, only x is advanced, until the step or the set of missing values changes.
"""

from __future__ import annotations

import math

import numpy as np

from neuroekf_cli.compute.jit import inlined, kernel
from neuroekf_cli.compute.small_matrices import copy, short_loops
from neuroekf_cli.textbook.kalman.motion import Motion, discretise
from neuroekf_cli.textbook.kalman.rows import (
    History,
    Series,
    note_seen,
    predict_covariance,
    predict_mean,
    step_before,
)
from neuroekf_cli.textbook.kalman.update import (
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
    m, n, step = z.shape[1], history.means.shape[1], step_before(series, start - 1)
    for t in range(start, len(z)):
        if step_before(series, t) != step or not note_seen(z, t, update.seen)[1]:
            return t, total
        predict_mean(motion, series, t, history.means[t - 1], prior, n)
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
        x, step = history.means[t - 1] if t else vectors[0], step_before(series, t)
        if step and step != prepared:
            discretise(motion, step, n)
            prepared = step
        if step:
            predict_mean(motion, series, t, x, prior, n)
        for i in range(0 if step else n):
            prior[i] = x[i]
        predict_covariance(motion, update, vague, step > 0, unknown, n)

        count, log_size, fixes = note_seen(z, t, update.seen)[0], 0.0, False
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

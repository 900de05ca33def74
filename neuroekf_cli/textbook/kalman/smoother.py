"""The smoother's pass, backwards over what the filter kept."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.compute.small_matrices import add_product, copy, short_loops
from neuroekf_cli.textbook.kalman.motion import Motion, discretise
from neuroekf_cli.textbook.kalman.rows import History, Series, predict_mean, recall, step_before
from neuroekf_cli.textbook.kalman.update import (
    Update,
    Vague,
    correct,
    store_symmetric,
    weigh,
    weigh_vague,
)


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
        step = step_before(series, t + 1)
        if not step:
            copy(means[t + 1 :], means[t:], 1, n)
        else:
            settled = recall(history.P[t + 1], update.M, n) and step == prepared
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
            predict_mean(motion, series, t + 1, means[t], prior, n)
            for j in range(n):
                surprise = means[t + 1, j] - prior[j]
                for i in range(n):
                    means[t, i] -= N[j, i] * surprise
            add_product(update.zero, later, N[:n], moved, n, n)
            add_product(update.P, N.T, moved[:n], whole, n, n)
            store_symmetric(whole, later, n)
        copy(later, history.P[t + 1], n, n)

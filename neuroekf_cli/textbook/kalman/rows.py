"""What the passes over a series share: its rows, what is kept of each, and the prediction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import inlined
from neuroekf_cli.compute.small_matrices import add_product, copy, short_loops
from neuroekf_cli.textbook.kalman.motion import Motion
from neuroekf_cli.textbook.kalman.update import Update, Vague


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


@inlined
def step_before(series: Series, t: int) -> float:
    return series.steps[min(t, len(series.steps) - 1)]


@inlined
def predict_mean(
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
def predict_covariance(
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
def note_seen(z: np.ndarray, t: int, seen: np.ndarray) -> tuple[int, bool]:
    """How many of row t's measurements are present, and whether the same as last time."""
    short_loops()
    count, same = 0, True
    for j in range(len(seen)):
        present = z[t, j] == z[t, j]
        count, same, seen[j] = count + present, same & (present == seen[j]), present
    return count, same


@inlined
def recall(stored: np.ndarray, square: np.ndarray, n: int) -> bool:
    """Copy, and return whether that changed nothing."""
    short_loops()
    same = True
    for i in range(n):
        for j in range(n):
            same &= square[i, j] == stored[i, j]
            square[i, j] = stored[i, j]
    return same

"""The linear Kalman filter, its smoother and its score, on arrays. `forward` has the equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.small_matrices import squares
from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.textbook.kalman import forward, gradient, motion, smoother, update
from neuroekf_cli.textbook.kalman.rows import History, Series
from neuroekf_cli.textbook.kalman.state_space import StateSpace


class Sizes(NamedTuple):
    """Typical variances, in whatever units the model has."""

    states: np.ndarray
    measurements: np.ndarray


class Estimates(NamedTuple):
    history: History
    log_likelihood: float
    iterations: int  # Of the neural solver.
    vague_rows: int  # After so many rows, part of the state was still unknown.
    sizes: Sizes


def series(
    model: StateSpace,
    z: np.ndarray,
    control: np.ndarray | None = None,
    steps: np.ndarray | None = None,
) -> Series:
    """The measurements z (rows, m), NaN where missing, and the time between rows (default 1).

    Row k is driven by u(k−1). The first row repeats u(0), unless an extra row comes first.
    """
    steps = np.ones(1) if steps is None or not len(steps) else steps
    first = steps[(steps > 0).argmax()] if _has_start(model) else 0.0
    drive, rows = np.empty((0, len(model.A))), len(z)
    if control is not None and model.B is not None:
        if len(control) not in (1, rows - 1, rows, rows + 1):
            raise NeuroEKFError(
                f"the control has {len(control)} rows. It needs {rows}, one for each step, or 1."
            )
        used = np.arange(rows) - (len(control) != rows + 1)
        drive = control[used.clip(0, len(control) - 1)] @ model.B.T
    return Series(np.require(z, float, ["C", "W"]), np.r_[first, steps], drive)


def _has_start(model: StateSpace) -> bool:
    return model.x0 is not None or model.P0 is not None


def first_prediction(model: StateSpace) -> np.ndarray | None:
    """H·x0, if the model has a start."""
    if not _has_start(model):
        return None
    return np.zeros(len(model.H)) if model.x0 is None else model.H @ model.x0


def usual_step(data: Series) -> float:
    steps = data.steps[1:1000]
    return float(np.median(steps[steps > 0]) if steps.any() else data.steps.max()) or 1.0


def typical_sizes(model: StateSpace, data: Series) -> Sizes:
    """How far a measurement strays in a few steps, and how large a state must be to show in it."""
    F, Q = motion.over(model, usual_step(data))
    with np.errstate(all="ignore"):
        views = [model.H]
        while len(views) < len(F) and np.abs(views[-1]).max() < 1e50:
            if np.all(np.any(views, (0, 1))):
                break
            views.append(views[-1] @ F)
        measured = np.diag(model.R) + sum(((view @ Q) * view).sum(1) for view in views)
        states = 1 / (np.square(views) / measured[:, None]).sum((0, 1))
    states = np.where((states > 0) & (states < 1e250), states, measured.max())
    # Powers of four, so that their roots are exact and a model's last digits do not matter.
    return Sizes(4 ** np.floor(np.log2(states) / 2 + 0.3), measured)


def _first_state(model: StateSpace, z: np.ndarray) -> np.ndarray:
    if _has_start(model):
        return np.zeros(len(model.A)) if model.x0 is None else model.x0
    first = z[(~np.isnan(z)).argmax(0), np.arange(z.shape[1])]
    return np.linalg.pinv(model.H) @ np.nan_to_num(first)


def _gate(probability: float | None, m: int) -> np.ndarray:
    """The χ² limit for each number of measurements in a row."""
    if probability is None:
        return np.full(m + 1, np.inf)
    from scipy.special import chdtri

    return np.r_[np.inf, chdtri(np.arange(1, m + 1), 1 - probability)]


def run(
    model: StateSpace,
    data: Series,
    *,
    neural: bool = False,
    gate: float | None = None,
    covariances: bool = False,
    gains: bool = False,
    sizes: Sizes | None = None,
) -> Estimates:
    """Filter. `smooth` and `score` need the `covariances`."""
    (m, n), rows = model.H.shape, len(data.z)
    sizes = sizes or typical_sizes(model, data)
    state, vague = update.prepare(model.H, model.R, *sizes)
    if _has_start(model):
        state.P[:n, :n] = np.eye(n) if model.P0 is None else model.P0
    else:
        vague.U[:n, :n] = np.diag(np.sqrt(sizes.states))
    kept = (rows + 1) * covariances
    history = History(
        means=np.empty((rows, n)),
        variances=np.empty((rows, n)),
        innovations=np.empty((rows, m)),
        gated=np.zeros(rows, bool),
        gains=np.empty((rows * gains, n, m)),
        P=np.empty((kept, n, n)),
        U=np.empty((kept, n, n)),  # Its untouched pages cost no memory.
    )
    history.P[:1], history.U[:1] = state.P[:n, :n], vague.U[:n, :n]
    vectors, counts = np.zeros((3, max(m, n))), np.zeros(2, np.int64)
    vectors[0, :n] = _first_state(model, data.z)
    log_likelihood, vague_rows = forward.run_filter(
        motion.prepare(model, bool(len(data.drive))),
        state,
        vague,
        data,
        _gate(gate, m),
        history,
        vectors,
        counts if neural else None,
    )
    if not np.isfinite([history.means[-1], history.variances[-1]]).all():
        raise NeuroEKFError(
            "the estimates overflow: a state that grows is not measured. Check A and H."
        )
    if counts[1]:
        warn(f"the neural solver did not converge in {counts[1]} steps. The direct one is exact.")
    return Estimates(history, log_likelihood, int(counts[0]), vague_rows, sizes)


def smooth(model: StateSpace, data: Series, filtered: Estimates) -> None:
    """Smooth the means, the variances and P in place."""
    n, history, sizes = len(model.A), filtered.history, filtered.sizes.states
    moving = motion.prepare(model, bool(len(data.drive)))
    state, vague = update.prepare(model.A, model.Q, sizes, sizes)
    if filtered.vague_rows == len(data.z):
        history.P[-1] += forward.UNKNOWN * history.U[-1] @ history.U[-1].T
    state = state._replace(Ht=moving.Ft, R=moving.Q)
    smoother.run_smoother(moving, state, vague, data, history, filtered.vague_rows, squares(4, n))
    history.variances[:] = np.maximum(np.diagonal(history.P[1:], axis1=1, axis2=2), 0)


def score(model: StateSpace, data: Series, filtered: Estimates) -> tuple[np.ndarray, np.ndarray]:
    """For Q and for R, two matrices whose difference is twice the log-likelihood's gradient."""
    (m, n), moving = model.H.shape, motion.prepare(model)
    state, vague = update.prepare(model.H, model.R, *filtered.sizes)
    sums = gradient.Score(
        np.zeros((2, m, m)), squares(2, n), np.zeros((2, len(moving.terms), n, n))
    )
    vague_rows = 0 if _has_start(model) else filtered.vague_rows + 1
    gradient.run_score(
        moving, state, vague, data, filtered.history, vague_rows, sums, squares(10, max(m, n))
    )
    return np.array([motion.gradient(model, moving, part) for part in sums.moments]), sums.of_R

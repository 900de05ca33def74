"""The linear Kalman filter: its start, its smoother, and learning Q and R from the data.

x⁻ = A x + B u      P⁻ = A P Aᵀ + Q      K = P⁻Hᵀ (H P⁻Hᵀ + R)⁻¹      x = x⁻ + K (z − H x⁻)
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.estimation.kalman import kernels
from neuroekf_cli.io.text.state_space import StateSpace

_VAGUE = 1e8  # A start that knows nothing, as a multiple of the model's variances.
_EM_SETTLED = 1e-5


class Estimates(NamedTuple):
    means: np.ndarray
    variances: np.ndarray
    covariances: np.ndarray  # These two have no rows unless they were asked for.
    gains: np.ndarray
    iterations: int  # Of the neural solver.


def drive(model: StateSpace, control: np.ndarray | None, steps: int) -> np.ndarray:
    """B·u(k−1) for each step k. The first step repeats u(0), unless an extra row comes first."""
    if control is None or model.B is None:
        return np.empty((0, len(model.A)))
    if len(control) not in (1, steps - 1, steps, steps + 1):
        raise NeuroEKFError(
            f"it has {len(control)} rows. It needs {steps}, like the measurements, or 1."
        )
    rows = np.arange(steps) if len(control) == steps + 1 else np.arange(steps) - 1
    return control[rows.clip(0, len(control) - 1)] @ model.B.T


def _start(model: StateSpace, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """x, P, and whether they stand before the first step, which must then predict."""
    n = len(model.A)
    if model.x0 is not None or model.P0 is not None:
        x = np.zeros(n) if model.x0 is None else model.x0.copy()
        return x, np.eye(n) if model.P0 is None else model.P0.copy(), True
    first = np.nan_to_num(z[(~np.isnan(z)).argmax(0), np.arange(z.shape[1])])
    inverse = np.linalg.pinv(model.H)
    size = np.trace(inverse @ model.R @ inverse.T) + np.trace(model.Q)
    return inverse @ first, _VAGUE * (size or 1) * np.eye(n), False


def run(
    model: StateSpace,
    z: np.ndarray,
    driven: np.ndarray,
    neural: bool = False,
    covariances: bool = False,
    gains: bool = False,
) -> Estimates:
    """Filter the measurements z (steps, m), in which NaN marks a missing one."""
    (m, n), steps = model.H.shape, len(z)
    if steps * n * (n if covariances or gains else 1) > limits.MAX_LOADED_SAMPLES:
        raise NeuroEKFError(f"{steps} steps of {n} states are too many to hold. Cut the series.")
    results = (
        np.empty((steps, n)),
        np.empty((steps, n)),
        np.empty((steps * covariances, n, n)),
        np.empty((steps * gains, n, m)),
    )
    x, P, predict = _start(model, z)
    first = 0
    if not predict and np.array_equal(model.H, np.eye(n)) and not np.isnan(z[0]).any():
        x, P, predict, first = z[0].copy(), model.R.copy(), True, 1
        for result, value in zip(results, (x, np.diag(P), P, np.eye(n)), strict=True):
            result[:1] = value
    work, counts = kernels.workspace(model.A, model.H, model.Q, model.R, P), np.zeros(2, np.int64)
    z, rest = np.ascontiguousarray(z[first:]), tuple(result[first:] for result in results)
    kernels.run_filter(work, z, driven[first:], x, predict, rest, counts if neural else None)
    if not all(np.isfinite(result[-1:]).all() for result in results):
        raise NeuroEKFError(
            "the estimates overflow: a state that grows is not measured. Check A and H."
        )
    if counts[1]:
        warn(f"the neural solver did not converge in {counts[1]} steps. --solver direct is exact.")
    return Estimates(*results, int(counts[0]))


def smooth(model: StateSpace, filtered: Estimates, driven: np.ndarray) -> np.ndarray:
    """Smooth in place. Returns the sum of the covariances of each state with the one before."""
    n, work = len(model.A), kernels.workspace(model.A, model.H, model.Q, model.R)
    lagged = np.zeros_like(work[0])
    kernels.run_smoother(work, driven, filtered.means, filtered.covariances, lagged)
    filtered.variances[:] = np.maximum(np.diagonal(filtered.covariances, axis1=1, axis2=2), 0)
    return -lagged[:n, :n]


def _expected_noise(model: StateSpace, z: np.ndarray, x: np.ndarray, P: np.ndarray) -> np.ndarray:
    """The mean of vvᵀ. A missing v is expected from the others (Shumway and Stoffer, 1982)."""
    H, R, total = model.H, model.R, np.zeros(model.R.shape)
    patterns, which = np.unique(~np.isnan(z), axis=0, return_inverse=True)
    for index, seen in enumerate(patterns):
        rows = which.ravel() == index
        v = z[rows][:, seen] - x[rows] @ H[seen].T
        spread = R[:, seen] @ np.linalg.inv(R[np.ix_(seen, seen)])
        known = v.T @ v + H[seen] @ P[rows].sum(0) @ H[seen].T
        total += spread @ known @ spread.T + rows.sum() * (R - spread @ R[seen])
    return total / len(z)


def estimate_noise(
    model: StateSpace,
    z: np.ndarray,
    driven: np.ndarray,
    most: int,
    tick: Callable[[], object] = lambda: None,
) -> tuple[StateSpace, int]:
    """Q and R by expectation-maximisation, from the model's own. Also returns the iterations."""
    if len(z) < 10:
        raise NeuroEKFError("Q and R cannot be estimated from under 10 rows. Bring more data.")
    A = model.A
    for iteration in range(1, most + 1):
        found = run(model, z, driven, covariances=True)
        lagged, x, P = smooth(model, found, driven), found.means, found.covariances
        w = x[1:] - x[:-1] @ A.T - (driven[1:] if len(driven) else 0)
        Q = w.T @ w + P[1:].sum(0) - lagged @ A.T - A @ lagged.T + A @ P[:-1].sum(0) @ A.T
        values, vectors = np.linalg.eigh((Q + Q.T) / (2 * len(w)))
        Q = (vectors * values.clip(0)) @ vectors.T
        R = _expected_noise(model, z, x, P) + 1e-12 * np.diag(np.diag(model.R))
        pairs = ((Q, model.Q), (R, model.R))
        settled = all(
            np.abs(new - old).max() <= _EM_SETTLED * np.abs(old).max() for new, old in pairs
        )
        model = model._replace(Q=(Q + Q.T) / 2, R=(R + R.T) / 2)
        tick()
        if settled:
            return model, iteration
    warn(f"Q and R were still changing after {most} iterations. Raise --em-iterations to go on.")
    return model, most

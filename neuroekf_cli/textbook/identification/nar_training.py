"""Three trainers for NAR and NARX models, on signals at about unit rms.

In series-parallel mode the net predicts one step from measured values. In parallel mode it is
fed its own outputs, from a measured start in each segment.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import inlined, kernel
from neuroekf_cli.textbook.nar_ekf import mlp, weight_filter
from neuroekf_cli.textbook.nar_ekf.weight_filter import Drift, WeightState

RIDGE = 1e-4  # On the tanh units. Without it they overfit, and the EKF gains far less.
WEIGHT_FILTER_NOISE = 0.5  # R_e
_SEGMENT = 8192
_MOST_SEGMENTS = 256  # Two million samples pin down any model within the limits.


class Net(NamedTuple):
    """The regressor is y(k−1), …, y(k−na), u(k−delay), …, u(k−delay−nb+1)."""

    na: int
    nb: int = 0
    delay: int = 0
    hidden: int = 5
    parallel: bool = False
    channels: int = 1  # Of u, whose samples are interleaved. Each has its nb regressors in turn.

    @property
    def inputs(self) -> int:
        return self.na + self.nb * self.channels

    @property
    def memory(self) -> int:
        return max(self.na, self.delay + self.nb - 1 if self.nb else 0)


class Segment(NamedTuple):
    y: np.ndarray
    u: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, u: np.ndarray | None, span: slice = slice(None)) -> Segment:
        return cls(y[span].ravel(), (y if u is None else u)[span].ravel())


def segments(net: Net, records: Sequence[tuple[np.ndarray, np.ndarray | None]]) -> list[Segment]:
    """Pieces that predict each sample once; of a great many, an even selection."""
    pieces = []
    for y, u in records:
        for at in range(0, len(y) - net.memory, _SEGMENT):
            pieces.append(Segment.of(y, u, slice(at, at + _SEGMENT + net.memory)))
    return pieces[:: -(-len(pieces) // _MOST_SEGMENTS)] if pieces else []


@inlined
def _forward(
    w: np.ndarray,
    net: Net,
    fed: np.ndarray,
    u: np.ndarray,
    k: int,
    x: np.ndarray,
    units: np.ndarray,
) -> float:
    for i in range(net.na):
        x[i] = fed[k - 1 - i]
    for channel in range(net.channels):
        for i in range(net.nb):
            x[net.na + channel * net.nb + i] = u[(k - net.delay - i) * net.channels + channel]
    predicted = mlp.evaluate(w, len(x), net.hidden, x, units)
    if net.parallel:
        fed[k] = min(max(predicted, -1e6), 1e6)
    return predicted


@kernel
def _errors(
    w: np.ndarray, net: Net, data: Segment, scratch: tuple, e: np.ndarray, J: np.ndarray
) -> None:
    """e = y − ŷ and, unless J has no rows, J = dŷ/dw, which in parallel mode is recurrent."""
    fed, x, units, a = scratch
    for row in range(len(e)):
        k = row + len(fed) - len(e)
        e[row] = data.y[k] - _forward(w, net, fed, data.u, k, x, units)
        if len(J):
            mlp.weight_gradient(w, len(x), net.hidden, x, units, J[row])
            if net.parallel:
                mlp.linearise(w, len(x), net.hidden, units, a)
                for i in range(min(net.na, row)):
                    for j in range(len(w)):
                        J[row, j] = min(max(J[row, j] + a[i] * J[row - 1 - i, j], -1e9), 1e9)


@kernel
def _momentum_pass(
    w: np.ndarray,
    net: Net,
    data: Segment,
    scratch: tuple,
    first: int,
    steps: np.ndarray,
    momentum: float,
    change: np.ndarray,
    c: np.ndarray,
) -> None:
    """ΔW ← η·ΔW + (1−η)·α·(−gradient), for the gradient of e²/2 at each sample."""
    fed, x, units, _ = scratch
    for k in range(first, len(fed)):
        error = data.y[k] - _forward(w, net, fed, data.u, k, x, units)
        mlp.weight_gradient(w, len(x), net.hidden, x, units, c)
        for j in range(len(w)):
            change[j] = momentum * change[j] + (1 - momentum) * steps[j] * error * c[j] + 1e-200
            w[j] += change[j]


@kernel
def _filter_pass(
    w: np.ndarray,
    net: Net,
    data: Segment,
    scratch: tuple,
    first: int,
    state: WeightState,
    drift: Drift,
) -> None:
    fed, x, units, _ = scratch
    for k in range(first, len(fed)):
        error = data.y[k] - _forward(w, net, fed, data.u, k, x, units)
        mlp.weight_gradient(w, len(x), net.hidden, x, units, state.c)
        weight_filter.predict(state, drift)
        S = weight_filter.project(state) + WEIGHT_FILTER_NOISE
        weight_filter.correct(state, drift, w, error, S)


def _scratch(net: Net, data: Segment) -> tuple:
    return data.y.copy(), np.empty(net.inputs), np.empty(net.hidden), np.empty(net.inputs)


def errors(w: np.ndarray, net: Net, data: Segment, J: np.ndarray | None = None) -> np.ndarray:
    """The prediction errors from sample `net.memory` on."""
    e = np.empty(max(0, len(data.y) - net.memory))
    _errors(w, net, data, _scratch(net, data), e, np.empty((0, 0)) if J is None else J)
    return e


def mean_square(w: np.ndarray, net: Net, data: Sequence[Segment]) -> float:
    with np.errstate(all="ignore"):
        total = sum(float(np.square(errors(w, net, piece)).sum()) for piece in data)
    return total / sum(len(piece.y) - net.memory for piece in data)


def _free_weights(w: np.ndarray, net: Net, linear_path: bool) -> np.ndarray:
    free = np.ones(len(w))
    if not linear_path:
        for vector in (free, w):
            mlp.parts(vector, net.inputs, net.hidden).skip[:] = 0
    return free


def levenberg_marquardt(
    w: np.ndarray, net: Net, data: Sequence[Segment], linear_path: bool = True, ridge: float = RIDGE
) -> Iterator[float]:
    """Improve w in place, yielding the mean squared error after each step, until it settles."""
    free, penalty = _free_weights(w, net, linear_path), np.full(len(w), ridge)
    penalty[-net.inputs - 1 :] = 0
    count = sum(len(piece.y) - net.memory for piece in data)
    error, damping = mean_square(w, net, data), 1e-4
    while True:
        hessian, gradient = np.zeros((len(w), len(w))), np.zeros(len(w))
        for piece in data:
            J = np.empty((len(piece.y) - net.memory, len(w)))
            gradient += errors(w, net, piece, J) @ J / count
            hessian += J.T @ J / count
        before = error + penalty @ w**2
        hessian, gradient = hessian * np.outer(free, free), (gradient - penalty * w) * free
        for _ in range(16):
            damped = hessian + np.diag(penalty + damping + 1e-13 * np.diag(hessian))
            trial = w + np.linalg.solve(damped, gradient)
            trial_error = mean_square(trial, net, data)
            if trial_error + penalty @ trial**2 < before:
                w[:], error, damping = trial, trial_error, max(damping / 5, 1e-12)
                break
            damping *= 8
        yield error
        if error + penalty @ w**2 > before * (1 - 1e-6):
            return


def backpropagation(
    w: np.ndarray,
    net: Net,
    data: Sequence[Segment],
    linear_path: bool,
    rate: float,
    momentum: float,
    seed: int,
) -> Iterator[float]:
    """The thesis's trainer, from its own random start. Yields the error after each pass.

    Its constants suit samples within ±1, so it works at that scale and w is converted back.
    """
    peak = max(10.0, *(float(np.abs(v).max()) for piece in data for v in piece))
    small = [Segment(piece.y / peak, piece.u / peak) for piece in data]
    own = np.random.default_rng(seed).standard_normal(len(w))
    own[-net.inputs - 1 :] = [*[0] * net.inputs, 0.1]
    steps, change = rate * _free_weights(own, net, linear_path), np.zeros(len(w))
    to_unit_rms = np.ones(len(w))
    W, _, v, _, bias = mlp.parts(to_unit_rms, net.inputs, net.hidden)
    W[:], v[:], bias[:] = 1 / peak, peak, peak
    while True:
        for piece in small:
            scratch = _scratch(net, piece)
            _momentum_pass(
                own, net, piece, scratch, net.memory, steps, momentum, change, np.empty(len(w))
            )
        w[:] = own * to_unit_rms
        yield mean_square(w, net, data)


def kalman_training(
    w: np.ndarray, net: Net, data: Sequence[Segment], linear_path: bool = True
) -> Iterator[float]:
    """The weight filter alone, with an annealed R_w. Yields the error after each pass."""
    free = _free_weights(w, net, linear_path)
    state = weight_filter.start(1e-7 * free)
    state.P[:] = 0.09 * np.diag(free)
    drift = Drift(weight_filter.ANNEAL, 100.0)
    while True:
        for piece in data:
            _filter_pass(w, net, piece, _scratch(net, piece), net.memory, state, drift)
        yield mean_square(w, net, data)

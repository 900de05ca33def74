"""A(z)·y = B(z)/F(z)·u + C(z)/D(z)·e, fitted by minimising the prediction error (Ljung)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq
from scipy.optimize import least_squares
from scipy.signal import lfilter

from neuroekf_cli.estimation.identification.validation import lagged

Record = tuple[np.ndarray, np.ndarray | None]  # y, and u if there is one.


class Orders(NamedTuple):
    """How many coefficients each polynomial has free. B's first one acts on u(t − delay)."""

    na: int = 0
    nb: int = 0
    nc: int = 0
    nd: int = 0
    nf: int = 0
    delay: int = 0

    @property
    def size(self) -> int:
        return sum(self[:5])

    @property
    def memory(self) -> int:
        """Samples at a record's start whose errors depend on what came before it."""
        return max(self.na, self.nf, self.delay + self.nb - 1 if self.nb else 0) + self.nd

    def split(self, theta: np.ndarray) -> list[np.ndarray]:
        return np.split(theta, np.cumsum(self[:4]))

    def polynomials(self, theta: np.ndarray) -> list[np.ndarray]:
        """A, B, C, D and F in powers of z⁻¹. B starts with its delay's zeros."""
        a, b, *rest = self.split(theta)
        return [np.r_[1, a], np.r_[np.zeros(self.delay), b], *(np.r_[1, part] for part in rest)]


def radius(polynomial: np.ndarray) -> float:
    return float(np.abs(np.roots(polynomial)).max(initial=0))


def _stabilised(coefficients: np.ndarray) -> np.ndarray:
    shrink = min(1.0, 0.99 / max(radius(np.r_[1, coefficients]), 1e-9))
    return coefficients * shrink ** np.arange(1, len(coefficients) + 1)


def _signals(theta: np.ndarray, orders: Orders, record: Record) -> list[np.ndarray]:
    """The response to u, the disturbance, and the prediction error."""
    (A, B, C, D, F), (y, u) = orders.polynomials(theta), record
    response = lfilter(B, F, u) if orders.nb else np.zeros(len(y))
    disturbance = lfilter(A, 1, y) - response
    disturbance[: orders.memory - orders.nd] = 0
    return [response, disturbance, lfilter(D, C, disturbance)]


def errors(theta: np.ndarray, orders: Orders, record: Record) -> np.ndarray:
    return _signals(theta, orders, record)[2][orders.memory :]


def jacobian(theta: np.ndarray, orders: Orders, record: Record) -> np.ndarray:
    (_, _, C, D, F), (y, u) = orders.polynomials(theta), record
    response, disturbance, e = _signals(theta, orders, record)
    of_a = lagged(y, range(1, orders.na + 1))
    driven = lfilter([1], F, y if u is None else u)
    of_b = -lagged(driven, range(orders.delay, orders.delay + orders.nb))
    of_f = lagged(lfilter([1], F, response), range(1, orders.nf + 1))
    columns = []
    for part in (of_a, of_b, of_f):
        part[: orders.memory - orders.nd] = 0
        columns.append(lfilter(D, C, part, axis=0) if part.size and orders.nc + orders.nd else part)
    columns.insert(2, -lagged(lfilter([1], C, e), range(1, orders.nc + 1)))
    columns.insert(3, lagged(lfilter([1], C, disturbance), range(1, orders.nd + 1)))
    return np.hstack(columns)[orders.memory :]


def _regress(
    orders: Orders, records: Sequence[Record], shocks: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Least squares for A and B, and for C too if estimates of e are given."""
    plain = Orders(orders.na, orders.nb, delay=orders.delay)
    rows = [jacobian(np.zeros(plain.size), plain, record) for record in records]
    for i, e in enumerate(shocks):
        rows[i] = np.hstack([rows[i], -lagged(e, range(1, orders.nc + 1))[plain.memory :]])
    targets = np.concatenate([y[plain.memory :] for y, _ in records])
    matrix = np.vstack(rows)
    return lstsq(matrix, -targets, cond=1e-12)[0] if matrix.size else np.zeros(matrix.shape[1])


def _long_arx(orders: Orders, records: Sequence[Record]) -> tuple[np.ndarray, Orders]:
    """A model of high order, which comes near any of the structures."""
    n = max(1, min(20 + 2 * max(orders[:5]), (min(len(y) for y, _ in records) - orders.delay) // 8))
    long = Orders(n, n * (orders.nb > 0), delay=orders.delay)
    return _regress(long, records), long


def _hannan_rissanen(orders: Orders, records: Sequence[Record]) -> np.ndarray:
    if not orders.nc:
        return _regress(orders, records)
    theta, long = _long_arx(orders, records)
    return _regress(orders, records, [_signals(theta, long, record)[2] for record in records])


def _starts(orders: Orders, records: Sequence[Record]) -> list[np.ndarray]:
    """The cost has local minima, so the search begins from several kinds of estimate."""
    starts = []
    if not orders.nd + orders.nf:
        a, b, c, _, _ = orders.split(_hannan_rissanen(orders, records))
        starts.append(np.r_[a, b, _stabilised(c)])
    plant = Orders(orders.na + orders.nf, orders.nb, delay=orders.delay)
    versions = [records]
    if orders.nb:  # The long model's response to u is free of the noise that biases least squares.
        theta, long = _long_arx(orders, records)
        A, B, *_ = long.polynomials(theta)
        if radius(A) < 1:
            versions.append([(lfilter(B, A, u), u) for _, u in records])
    for version in versions:
        poles, b, *_ = plant.split(_regress(plant, version))
        a, f = (poles, poles[:0]) if orders.na else (poles[:0], _stabilised(poles))
        bare, noise = orders._replace(nc=0, nd=0), Orders(orders.nd, nc=orders.nc)
        left: list[Record] = [(errors(np.r_[a, b, f], bare, record), None) for record in records]
        d, _, c, _, _ = noise.split(_hannan_rissanen(noise, left))
        starts.append(np.r_[a, b, _stabilised(c), d, f])
    return starts


def fit(orders: Orders, records: Sequence[Record]) -> np.ndarray:
    """The coefficients of A, B, C, D and F, in that order."""
    if not orders.nc + orders.nd + orders.nf:
        return _regress(orders, records)

    def residual(theta: np.ndarray) -> np.ndarray:
        _, _, C, _, F = orders.polynomials(theta)
        if max(radius(C), radius(F)) >= 1:  # The predictor would diverge. The solver steps back.
            return np.full(sum(len(y) - orders.memory for y, _ in records), np.inf)
        return np.concatenate([errors(theta, orders, record) for record in records])

    def slopes(theta: np.ndarray) -> np.ndarray:
        return np.vstack([jacobian(theta, orders, record) for record in records])

    results = [least_squares(residual, x, slopes, max_nfev=100) for x in _starts(orders, records)]
    return min(results, key=lambda result: result.cost).x


def standard_errors(theta: np.ndarray, orders: Orders, records: Sequence[Record]) -> np.ndarray:
    """√diag(σ²·(JᵀJ)⁻¹). Those of coefficients that the data does not determine are huge."""
    e = np.concatenate([errors(theta, orders, record) for record in records])
    information = sum(J.T @ J for J in (jacobian(theta, orders, record) for record in records))
    values, vectors = np.linalg.eigh(information)
    values = np.maximum(values, 1e-16 * values.max() + 1e-300)
    return np.sqrt(e @ e / (len(e) - len(theta)) * (vectors**2 / values).sum(1))

"""A(z)·y = Σ B(z)/F(z)·u + C(z)/D(z)·e: its prediction errors, their slopes, and its simulation.

Each input has its own B and F. The notation is Ljung's.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter, lfiltic

from neuroekf_cli.textbook.identification.validation import radius

Record = tuple[np.ndarray, np.ndarray | None]  # y, and u (samples, inputs) if there is any.
_BLOCK = 4096  # Samples whose slopes are held at once: they stay in the processor's cache.
_TRICKLE = 1e-100  # Keeps a filter that rings out in silence from denormals, which are slow.


class Polynomials(NamedTuple):
    """In powers of z⁻¹. B and F have a row for each input, and B starts with its delay's zeros."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    F: np.ndarray

    @property
    def predicts(self) -> bool:
        """Whether the predictor is stable. The plant need not be."""
        return all(radius(polynomial) < 1 for polynomial in (self.C, *self.F))


class Orders(NamedTuple):
    """How many coefficients each polynomial has free. B's first one acts on u(t − delay)."""

    na: int = 0
    nb: int = 0
    nc: int = 0
    nd: int = 0
    nf: int = 0
    delay: int = 0
    inputs: int = 0

    @property
    def sizes(self) -> list[int]:
        return [self.na, self.nb * self.inputs, self.nc, self.nd, self.nf * self.inputs]

    @property
    def memory(self) -> int:
        """Samples at a record's start whose errors depend on what came before it."""
        plant = max(self.na, self.nf, self.delay + self.nb - 1 if self.nb else 0)
        return max(plant, self.nd) if self.nf else plant + self.nd  # With F = D, they cancel.

    def polynomials(self, theta: np.ndarray) -> Polynomials:
        a, b, c, d, f = np.split(theta, np.cumsum(self.sizes[:4]))
        B = np.hstack([np.zeros((self.inputs, self.delay)), b.reshape(self.inputs, self.nb)])
        F = np.hstack([np.ones((self.inputs, 1)), f.reshape(self.inputs, self.nf)])
        return Polynomials(np.r_[1, a], B, np.r_[1, c], np.r_[1, d], F)

    def pack(self, polynomials: Polynomials) -> np.ndarray:
        """The free coefficients, with zeros for those that the polynomials lack."""
        parts = []
        for polynomial, first, count in zip(
            polynomials, (1, self.delay, 1, 1, 1), self, strict=False
        ):
            free = np.atleast_2d(polynomial)[:, first : first + count]
            parts.append(np.pad(free, ((0, 0), (0, count - free.shape[1]))).ravel())
        return np.concatenate(parts)


def _filter(numerator: np.ndarray, denominator: np.ndarray, x: np.ndarray) -> np.ndarray:
    if len(denominator) == 1:
        return np.convolve(x, numerator)[: len(x)] if len(numerator) > 1 else numerator * x
    return lfilter(numerator, denominator, x + _TRICKLE)


def responses(model: Polynomials, u: np.ndarray | None) -> list[np.ndarray]:
    inputs = () if u is None else u.T
    return [_filter(B, F, x) for B, F, x in zip(model.B, model.F, inputs, strict=True)]


def _signals(
    model: Polynomials, memory: int, record: Record
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The response to each input, the disturbance, and the prediction error."""
    driven, one = responses(model, record[1]), np.ones(1)
    disturbance = _filter(model.A, one, record[0]) - sum(driven)
    shocks = _filter(model.D, one, disturbance)
    shocks[:memory] = 0
    return driven, disturbance, _filter(one, model.C, shocks)


def errors(theta: np.ndarray, orders: Orders, record: Record) -> np.ndarray:
    return _signals(orders.polynomials(theta), orders.memory, record)[2][orders.memory :]


def simulation_errors(theta: np.ndarray, orders: Orders, record: Record) -> np.ndarray:
    """y less the response to the inputs alone, from the first measured outputs on."""
    model, y, start = orders.polynomials(theta), record[0], orders.memory
    driven = np.sum(responses(model, record[1]), 0)[start:]
    if orders.na:
        state = lfiltic([1], model.A, y[:start][::-1])
        driven = lfilter([1], model.A, driven + _TRICKLE, zi=state)[0]
    return y[start:] - driven


def lagged_blocks(sources: Sequence[tuple[np.ndarray, range]], start: int) -> Iterator[np.ndarray]:
    """From sample `start` on, a row x(t − lag) for each lag of each x, which is zero before 0."""
    rows, size = [(x, lag) for x, lags in sources for lag in lags], len(sources[0][0])
    for at in range(start, size, _BLOCK):
        end = min(at + _BLOCK, size)
        block = np.zeros((len(rows), end - at))
        for row, (x, lag) in zip(block, rows, strict=True):
            row[max(0, lag - at) :] = x[max(0, at - lag) : max(0, end - lag)]
        yield block


def slopes(theta: np.ndarray, orders: Orders, record: Record) -> Iterator[np.ndarray]:
    """Blocks of samples, with a row of ∂e/∂θ for each coefficient and then the row of e."""
    model, (y, u), one = orders.polynomials(theta), record, np.ones(1)
    driven, disturbance, e = _signals(model, orders.memory, record)
    D, inputs = model.D, list(zip(model.F, () if u is None else u.T, driven, strict=True))
    a, c, d, f = (range(1, count + 1) for count in (orders.na, orders.nc, orders.nd, orders.nf))
    b = range(orders.delay, orders.delay + orders.nb)
    sources = [
        (_filter(D, one, y), a),
        *((_filter(-D, F, x), b) for F, x, _ in inputs),
        (-e, c),
        (disturbance, d),
        *((_filter(D, F, response), f) for F, _, response in inputs if f),
        (e, range(1)),
    ]
    state = np.zeros((len(theta), orders.nc))
    for block in lagged_blocks(sources, orders.memory):
        if orders.nc:
            block[:-1], state = lfilter(one, model.C, block[:-1] + _TRICKLE, zi=state)
        yield block

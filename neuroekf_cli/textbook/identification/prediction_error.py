"""Fit a polynomial model by minimising its squared prediction error.

The cost has local minima, so the search begins from several kinds of estimate, and from the fit
of each simpler structure that this one contains. Those searches see a bounded part of the data.
Only the best is finished on all of it, so the time grows in step with the samples.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lstsq

from neuroekf_cli.textbook.identification import polynomial
from neuroekf_cli.textbook.identification.polynomial import Orders, Polynomials, Record
from neuroekf_cli.textbook.identification.validation import radius

_SEARCHED, _PIECES = 10_000, 4
_SEARCH_STEPS, _FINAL_STEPS = 100, 30
# A step's gain in log-likelihood below which to stop. One useless coefficient gains 0.5.
_SEARCH_GAIN, _FINAL_GAIN = 1e-3, 0.02


class Solution(NamedTuple):
    theta: np.ndarray
    orders: Orders
    simpler: Solution | None = None  # The contained model that this one is, where none was better.

    @property
    def predictor(self) -> tuple[np.ndarray, Orders]:
        return self.simpler.predictor if self.simpler else (self.theta, self.orders)


def _least_squares(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """The weights on all rows but the last that best cancel it, by a running QR factorisation."""
    R: Any = None
    for block in blocks:
        R = np.linalg.qr(block.T if R is None else np.hstack([R.T, block]).T, "r")
    return lstsq(R[:, :-1], -R[:, -1], cond=1e-12)[0] if R.shape[1] > 1 else np.zeros(0)


def _regress(
    orders: Orders, records: Sequence[Record], shocks: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Least squares for A and B, and for C too if estimates of e are given."""

    def blocks() -> Iterator[np.ndarray]:
        for i, (y, u) in enumerate(records):
            lags = range(orders.delay, orders.delay + orders.nb)
            sources = [(y, range(1, orders.na + 1))]
            sources += [] if u is None else [(-x, lags) for x in u.T]
            sources += [(-e, range(1, orders.nc + 1)) for e in shocks[i : i + 1]]
            yield from polynomial.lagged_blocks([*sources, (y, range(1))], orders.memory)

    return _least_squares(blocks())


def _long_arx(orders: Orders, records: Sequence[Record]) -> Solution:
    """A model of high order, which comes near any of the structures."""
    room = (min(len(y) for y, _ in records) - orders.delay) // (4 * max(2, 1 + orders.inputs))
    n = max(1, min(20 + 2 * max(orders[:5]), room))
    long = orders._replace(na=n, nb=n * (orders.nb > 0), nc=0, nd=0, nf=0)
    return Solution(_regress(long, records), long)


def _hannan_rissanen(orders: Orders, records: Sequence[Record]) -> Polynomials:
    shocks = []
    if orders.nc:
        theta, long, _ = _long_arx(orders, records)
        shocks = [np.pad(polynomial.errors(theta, long, r), (long.memory, 0)) for r in records]
    return orders.polynomials(_regress(orders, records, shocks))


def _stabilised(model: Polynomials) -> Polynomials:
    def inside(coefficients: np.ndarray) -> np.ndarray:
        size = radius(coefficients)
        return coefficients * (0.99 / size if size >= 1 else 1) ** np.arange(len(coefficients))

    F = np.array([inside(row) for row in model.F]).reshape(model.F.shape)
    return model._replace(C=inside(model.C), F=F)


def _plants(orders: Orders, records: Sequence[Record]) -> Iterator[Polynomials]:
    """Estimates of A, B and F alone."""
    arx = orders._replace(na=orders.na + orders.nf, nc=0, nd=0, nf=0)

    def fitted(arx: Orders, version: Sequence[Record]) -> Polynomials:
        model = arx.polynomials(_regress(arx, version))
        if orders.nf:
            return model._replace(A=np.ones(1), F=np.tile(model.A, (arx.inputs, 1)))
        return model

    yield fitted(arx, records)
    if not orders.nb:
        return
    # The long model's response to u is free of the noise that biases least squares.
    theta, long, _ = _long_arx(orders, records)
    model = long.polynomials(theta)
    if radius(model.A) >= 1:
        return
    inputs = [u for _, u in records if u is not None]
    model = model._replace(F=np.tile(model.A, (orders.inputs, 1)))
    responses = [polynomial.responses(model, u) for u in inputs]
    yield fitted(arx, [(np.sum(r, 0), u) for r, u in zip(responses, inputs, strict=True)])
    if orders.nf and orders.inputs > 1:
        each = [
            fitted(
                arx._replace(inputs=1),
                [(r[i], u[:, i : i + 1]) for r, u in zip(responses, inputs, strict=True)],
            )
            for i in range(orders.inputs)
        ]
        yield each[0]._replace(B=np.vstack([m.B for m in each]), F=np.vstack([m.F for m in each]))


def _guesses(orders: Orders, records: Sequence[Record]) -> Iterator[Polynomials]:
    if not orders.nd + orders.nf:
        yield _hannan_rissanen(orders, records)
    bare = orders._replace(nc=0, nd=0)
    for plant in map(_stabilised, _plants(orders, records)):
        left: list[Record] = [(polynomial.errors(bare.pack(plant), bare, r), None) for r in records]
        noise = _hannan_rissanen(Orders(orders.nd, nc=orders.nc), left)
        yield plant._replace(C=noise.C, D=noise.A)


def _contained(orders: Orders) -> list[Orders]:
    """The largest simpler structures whose every model is one of these too."""
    _, nb, nc, nd, nf = orders[:5]
    if nf:  # Box–Jenkins holds the output-error model, and with F = D = A, ARMAX.
        armax = orders._replace(na=min(nf, nd), nd=0, nf=0)
        return [orders._replace(nc=0, nd=0), armax] if nc + nd else []
    simpler = [orders._replace(**{name: 0}) for name in ("nc", "nd") if getattr(orders, name)]
    if nb and min(orders.na, nc) and not nd and orders.inputs == 1:  # With A = C = F.
        simpler.append(orders._replace(na=0, nc=0, nf=min(orders.na, nc)))
    return simpler


def _as(orders: Orders, simpler: Orders, theta: np.ndarray) -> np.ndarray:
    """A contained model's coefficients in the richer structure."""
    model = simpler.polynomials(theta)
    if orders.nf and not simpler.nf:
        model = model._replace(D=model.A, F=np.tile(model.A, (orders.inputs, 1)))
    elif simpler.nf and not orders.nf:
        model = model._replace(A=model.F[0], C=model.F[0])
    return orders.pack(model)


def _cost(theta: np.ndarray, orders: Orders, records: Sequence[Record]) -> float:
    if not (np.isfinite(theta).all() and orders.polynomials(theta).predicts):
        return np.inf
    return sum(float(e @ e) for e in (polynomial.errors(theta, orders, r) for r in records))


def _products(theta: np.ndarray, orders: Orders, records: Sequence[Record]) -> np.ndarray:
    """JᵀJ, bordered by Jᵀe and eᵀe."""
    total = np.zeros((len(theta) + 1,) * 2)
    for record in records:
        for block in polynomial.slopes(theta, orders, record):
            total += block @ block.T
    return total


def _descend(
    theta: np.ndarray, orders: Orders, records: Sequence[Record], steps: int, least_gain: float
) -> np.ndarray:
    """Levenberg–Marquardt on the normal equations. SciPy's would hold and factorise all of J."""
    count, damping = sum(len(y) - orders.memory for y, _ in records), 1e-6
    for _ in range(steps):
        products = _products(theta, orders, records)
        cost, scale = products[-1, -1], np.sqrt(np.diag(products)[:-1]) + 1e-50
        values, vectors = np.linalg.eigh(products[:-1, :-1] / scale / scale[:, None])
        values, along = values.clip(0), vectors.T @ (products[-1, :-1] / scale)
        damping /= 10
        for _ in range(25):
            trial = theta - vectors @ (along / (values + damping + 1e-16)) / scale
            if (trial_cost := _cost(trial, orders, records)) < cost:
                break
            damping = 5 * damping + 1e-16
        else:
            break
        theta = trial
        if count / 2 * (1 - trial_cost / cost) < least_gain or cost < 1e-28 * count:
            break
    return theta


def _sample(records: Sequence[Record], memory: int) -> Sequence[Record]:
    """Evenly spread pieces of long records."""
    size = _SEARCHED // _PIECES + 2 * memory
    if sum(len(y) for y, _ in records) <= _PIECES * size:
        return records
    pieces = [
        (y[at : at + size], None if u is None else u[at : at + size])
        for y, u in records
        for at in range(0, max(1, len(y) - size + 1), size)
    ]
    return pieces[:: max(1, sum(len(y) for y, _ in pieces) // (_PIECES * size))]


class _Search:
    def __init__(self, records: Sequence[Record]) -> None:
        self._records, self._known = records, dict[Orders, Solution]()

    def solve(self, orders: Orders) -> Solution:
        if orders not in self._known:
            self._known[orders] = self._solve(orders)
        return self._known[orders]

    def _unexplained(self, solution: Solution) -> float:
        """The share of y's variance, as the report has it."""
        errors = [polynomial.errors(*solution.predictor, record) for record in self._records]
        y = np.concatenate([y[-len(e) :] for (y, _), e in zip(self._records, errors, strict=True)])
        return float(np.mean(np.concatenate(errors) ** 2) / (y.var() or 1))

    def _solve(self, orders: Orders) -> Solution:
        records = self._records
        if not orders.nc + orders.nd + orders.nf:
            return Solution(_regress(orders, records), orders)
        contained = [
            Solution(_as(orders, found.orders, found.theta), orders, found)
            for found in map(self.solve, _contained(orders))
        ]
        sample = _sample(records, orders.memory)
        guesses = [*_guesses(orders, sample), *(orders.polynomials(c.theta) for c in contained)]
        if sample is not records:  # The pieces may have missed the only step in the input.
            guesses.append(next(_plants(orders, records)))
        starts = [orders.pack(_stabilised(guess)) for guess in guesses]
        ends = [_descend(start, orders, sample, _SEARCH_STEPS, _SEARCH_GAIN) for start in starts]
        theta = min(ends + starts, key=lambda theta: _cost(theta, orders, records))
        if sample is not records:
            theta = _descend(theta, orders, records, _FINAL_STEPS, _FINAL_GAIN)
        # A simpler model can still win: it skips fewer samples, or cancels an unstable F exactly.
        return min([Solution(theta, orders), *contained], key=self._unexplained)


def fit(orders: Orders, records: Sequence[Record]) -> Solution:
    return _Search(records).solve(orders)


def standard_errors(solution: Solution, records: Sequence[Record]) -> np.ndarray:
    """√diag(σ²·(JᵀJ)⁻¹). Those of coefficients that the data does not determine are huge."""
    theta, orders, simpler = solution
    if simpler and not orders.polynomials(theta).predicts:
        return _as(orders, simpler.orders, standard_errors(simpler, records))
    products = _products(theta, orders, records)
    values, vectors = np.linalg.eigh(products[:-1, :-1])
    values = np.maximum(values, 1e-16 * values.max() + 1e-300)
    freedom = sum(len(y) - orders.memory for y, _ in records) - len(theta)
    return np.sqrt(products[-1, -1] / freedom * (vectors**2 / values).sum(1))

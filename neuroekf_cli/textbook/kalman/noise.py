"""Q and R by maximum likelihood.

Each is held as root·rootᵀ, so it stays a covariance, and a direction without noise stays without.
Multiplicative steps first find each column's scale from any start (the MM algorithm of Zhou, Hu,
Zhou and Lange, 2019). L-BFGS then climbs the exact gradient. One iteration is one pass of the
filter and one back, whatever is missing.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.textbook.kalman import linear
from neuroekf_cli.textbook.kalman.rows import Series
from neuroekf_cli.textbook.kalman.state_space import StateSpace

_MOST_RESCALINGS = 20
_REACH = 1.5  # Of a root's logarithm in one climb. Far further on, the likelihood is flat.
_FLAT = 1e-3  # A gradient, per standard error.
_FAINT = 0.1  # A noise that accounts for less than so many measurements.
_NO_GAIN = 1e-5
_FINEST = 1e-10  # Noise below this share of a column's range is not looked for.


class Fitted(NamedTuple):
    model: StateSpace
    iterations: int
    converged: bool


class _Point(NamedTuple):
    model: StateSpace
    log_likelihood: float
    roots: list[np.ndarray]  # Of Q and of R.
    scores: tuple[np.ndarray, np.ndarray]  # From `linear.score`.

    def shares(self) -> np.ndarray:
        """For each column of the roots, the noise found and the noise expected, in measurements."""
        pairs = zip(self.roots, self.scores, strict=True)
        return np.hstack([((score @ root) * root).sum(1) for root, score in pairs])

    def by_root(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, [self.roots[0].shape[1]])

    def scaled(self, factors: np.ndarray) -> list[np.ndarray]:
        """The roots, with each column's variance times its factor."""
        return [root * x**0.5 for root, x in zip(self.roots, self.by_root(factors), strict=True)]


class _OutOfIterations(Exception):
    pass


def _ranges(z: np.ndarray) -> np.ndarray:
    spread, size = np.nanmax(z, 0) - np.nanmin(z, 0), np.nanmax(np.abs(z), 0)
    ranges = np.where(size > 0, np.maximum(spread, 1e-5 * size), 1.0)
    limits.check_peak(ranges.min())
    return ranges


def first_guess(model: StateSpace, data: Series) -> StateSpace:
    """Scale whichever of Q and R the model lacks to the measurements' changes from row to row."""
    changes = (np.diff(column[~np.isnan(column)]) for column in data.z.T)
    spread = np.array([change.var() if len(change) else 0.0 for change in changes])
    R = np.diag(spread / 3 + (1e-6 * _ranges(data.z)) ** 2)
    sizes = linear.typical_sizes(model._replace(Q=0 * model.Q, R=R), data).states
    if model.continuous:
        sizes = sizes / linear.usual_step(data)
    guesses = {"Q": model.Q * np.sqrt(sizes) * np.sqrt(sizes)[:, None], "R": R}
    return model._replace(
        Q=guesses["Q"] if "Q" in model.unknown else model.Q,
        R=guesses["R"] if "R" in model.unknown else model.R,
        unknown=(),
    )


def _root(covariance: np.ndarray, diagonal: bool) -> np.ndarray:
    spread = np.sqrt(np.diag(covariance).clip(0))
    if diagonal or np.array_equal(covariance, np.diag(np.diag(covariance))):
        return np.diag(spread)[:, spread > 0]
    safe = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(covariance / safe / safe[:, None])
    return spread[:, None] * vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])


class _Search:
    def __init__(
        self, model: StateSpace, data: Series, diagonal: bool, most: int, tick: Callable[[], object]
    ) -> None:
        self._model, self._data, self._diagonal = model, data, diagonal
        self._most, self._tick, self.iterations = most, tick, 0
        self._floor = (_FINEST * _ranges(data.z)) ** 2
        self._sizes = linear.typical_sizes(model, data)  # Fixed, or the likelihood could jump.
        self.best = self._point([_root(matrix, diagonal) for matrix in (model.Q, model.R)])

    def _point(self, roots: list[np.ndarray]) -> _Point:
        Q, R = (root @ root.T for root in roots)
        model = self._model._replace(Q=Q, R=R + np.diag(self._floor + 1e-12 * np.diag(R)))
        found = linear.run(model, self._data, covariances=True, sizes=self._sizes)
        return _Point(model, found.log_likelihood, roots, linear.score(model, self._data, found))

    def _visit(self, roots: list[np.ndarray]) -> _Point:
        if self.iterations == self._most:
            raise _OutOfIterations
        point = self._point(roots)
        self.iterations += 1
        self._tick()
        if point.log_likelihood >= self.best.log_likelihood:
            self.best = point
        return point

    def rescale(self) -> None:
        point = self.best
        for _ in range(_MOST_RESCALINGS):
            found, expected = point.shares()
            ratios = np.divide(found, expected, np.ones(len(found)), where=expected > 0)
            overall = found.sum() / expected.sum() if expected.sum() > 0 else 1.0
            factors = np.sqrt(ratios * overall).clip(1e-8, 1e8)
            factors[(expected < _FAINT) & (factors < 1)] = 1  # It may be needed when others shrink.
            point = self._visit(point.scaled(factors))
            if np.abs(np.log(factors)).max() < 0.3:
                return

    def _aligned(self) -> _Point:
        """The best point, with roots whose columns the data tell apart, the strongest first."""
        if self._diagonal:
            return self.best
        pairs = zip(self.best.roots, self.best.scores, strict=True)
        roots = [
            root @ np.linalg.eigh(root.T @ score[1] @ root)[1][:, ::-1] for root, score in pairs
        ]
        return self.best._replace(roots=roots)

    def _revive(self) -> None:
        """Lift each column that wants to grow but is too faint to show a slope."""
        point = self._aligned()
        found, expected = point.shares()
        stuck = (found > expected) & (expected > 0) & (expected < _FAINT / 100)
        if stuck.any():
            self._visit(point.scaled(np.divide(_FAINT, expected, np.ones(len(found)), where=stuck)))

    def climb(self) -> float:
        """Search among root·X, for triangular X near I. Returns what the likelihood gained."""
        from scipy.optimize import minimize

        before = self.best.log_likelihood
        self._revive()
        start = self._aligned()
        cells = [
            np.diag_indices(root.shape[1]) if self._diagonal else np.tril_indices(root.shape[1])
            for root in start.roots
        ]
        logarithmic = np.concatenate([rows == columns for rows, columns in cells])
        # About a standard error of each entry, so that the search sees a round hill.
        pairs = zip(start.by_root(start.shares()[1]), cells, strict=True)
        units = np.concatenate([expected[rows] for expected, (rows, _) in pairs]).clip(1e-9) ** -0.5

        def descent(position: np.ndarray) -> tuple[float, np.ndarray]:
            entries = position * units
            entries[logarithmic] = np.exp(entries[logarithmic])
            roots = []
            for root, at, part in zip(
                start.roots, cells, np.split(entries, [len(cells[0][0])]), strict=True
            ):
                X = np.zeros((root.shape[1],) * 2)
                X[at] = part
                roots.append(root @ X)
            point = self._visit(roots) if position.any() else start
            slopes = [
                (old.T @ (score[0] - score[1]) @ new)[at]
                for old, new, score, at in zip(start.roots, roots, point.scores, cells, strict=True)
            ]
            slope = np.concatenate(slopes) * np.where(logarithmic, entries, 1) * units
            return start.log_likelihood - point.log_likelihood, -slope

        reach = np.where(logarithmic, _REACH / units, np.inf)
        minimize(
            descent,
            np.zeros(len(units)),
            jac=True,
            method="L-BFGS-B",
            bounds=np.c_[-reach, reach],
            options={"maxiter": 40, "maxcor": 30, "maxls": 8, "gtol": _FLAT, "ftol": 1e-7},
        )
        return self.best.log_likelihood - before


def estimate(
    model: StateSpace,
    data: Series,
    most: int,
    diagonal: bool = False,
    tick: Callable[[], object] = lambda: None,
) -> Fitted:
    """From the model's own Q and R, in at most `most` iterations."""
    search = _Search(
        first_guess(model, data) if model.unknown else model, data, diagonal, most, tick
    )
    converged = False
    with suppress(_OutOfIterations):
        search.rescale()
        while search.climb() > _NO_GAIN:
            pass
        converged = True
    return Fitted(search.best.model, search.iterations, converged)

"""Products and solves for kernels, on matrices too small to be worth a call to BLAS.

Each matrix sits in the top left corner of a square from `squares`, with zeros around it.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import inlined, kernel
from neuroekf_cli.compute.register_tile import register_tile

_SIDE = 4
_tile = register_tile(_SIDE, 1, _SIDE)


def squares(count: int, size: int, *first: np.ndarray) -> np.ndarray:
    """`count` squares that hold any matrix up to `size`, filled in order with `first`."""
    side = size + -size % _SIDE
    stack = np.zeros((count, side, side))
    for square, matrix in zip(stack, first, strict=False):
        square[: matrix.shape[0], : matrix.shape[1]] = matrix
    return stack


@inlined
def copy(source: np.ndarray, target: np.ndarray, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            target[i, j] = source[i, j]


@inlined
def add_product(
    base: np.ndarray, x: np.ndarray, w: np.ndarray, out: np.ndarray, rows: int, columns: int
) -> None:
    """out = base + x·w. Cut `w` to its own rows. `out` may be `base`, and `x` a transpose."""
    for i in range(0, rows, _SIDE):
        for j in range(0, columns, _SIDE):
            _tile(x, w, base, out, i, i, j)


@kernel
def solve_negated(S: np.ndarray, X: np.ndarray, rows: int, columns: int, work: np.ndarray) -> None:
    """X ← −S⁻¹X for a covariance S, by Gaussian elimination, which destroys S.

    A direction with no variance gets zeros.
    """
    factors, scale, least = work[:1].T, work[1], work[2]
    for j in range(rows):
        least[j] = max(1e-14 * S[j, j], 0.0)
    for j in range(rows):
        scale[j] = -1 / S[j, j] if S[j, j] > least[j] else 0.0
        for i in range(rows):
            factors[i, 0] = S[j, i] * scale[j] if i > j else 0.0
        for i in range((j + 1) // _SIDE * _SIDE, rows if j + 1 < rows else 0, _SIDE):
            for k in range((j + 1) // _SIDE * _SIDE, rows, _SIDE):
                _tile(factors, S[j : j + 1], S, S, i, i, k)
            for k in range(0, columns, _SIDE):
                _tile(factors, X[j : j + 1], X, X, i, i, k)
    for j in range(rows - 1, -1, -1):
        for k in range(columns):
            X[j, k] *= scale[j]
        for i in range(rows):
            factors[i, 0] = S[i, j] if i < j else 0.0
        add_product(X, factors, X[j : j + 1], X, j, columns)

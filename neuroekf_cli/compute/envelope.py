"""Cholesky's factorisation of a band matrix whose width varies from row to row.

Row i holds columns first[i] to i, and begins at rows[starts[i]]. `first` never decreases.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from neuroekf_cli.compute.jit import inlined, kernel


def row_starts(first: np.ndarray) -> np.ndarray:
    """Where each row begins, and then the size of them all."""
    return np.concatenate([[0], np.cumsum(np.arange(1, len(first) + 1) - first)])


@inlined
def dot(a: np.ndarray, at: int, b: np.ndarray, bt: int, count: int) -> float:
    total = 0.0
    for k in range(count):  # Unsigned indices need no wrapping, so the loop vectorises.
        total += a[uint64(at + k)] * b[uint64(bt + k)]
    return total


@inlined
def _advance_row(
    rows: np.ndarray, starts: np.ndarray, first: np.ndarray, i: int, begin: int, end: int
) -> None:
    """Columns `begin` to `end` of the factor's row i, the last excluded."""
    at, low = starts[i], first[i]
    for j in range(begin, end):
        entry = rows[at + j - low]
        rest = entry - dot(rows, at, rows, starts[j] + low - first[j], j - low)
        if j < i:
            rows[at + j - low] = rest / rows[starts[j + 1] - 1]
        else:
            rows[at + j - low] = math.sqrt(max(rest, 1e-14 * entry, 1e-300))


@inlined
def _advance_four_rows(rows: np.ndarray, starts: np.ndarray, first: np.ndarray, i: int) -> None:
    """Rows i to i + 3 over the columns before i that they share, each earlier row read once."""
    shared = first[i + 3]
    a, b = starts[i] - first[i], starts[i + 1] - first[i + 1]
    c, d = starts[i + 2] - first[i + 2], starts[i + 3] - first[i + 3]
    for j in range(shared, i):
        at = starts[j] - first[j]
        sa, sb, sc, sd = rows[a + j], rows[b + j], rows[c + j], rows[d + j]
        for k in range(first[i], shared):
            value = rows[uint64(at + k)]
            sa -= value * rows[uint64(a + k)]
            sb -= value * rows[uint64(b + k)] if k >= first[i + 1] else 0.0
            sc -= value * rows[uint64(c + k)] if k >= first[i + 2] else 0.0
        for k in range(shared, j):
            value = rows[uint64(at + k)]
            sa -= value * rows[uint64(a + k)]
            sb -= value * rows[uint64(b + k)]
            sc -= value * rows[uint64(c + k)]
            sd -= value * rows[uint64(d + k)]
        inverse = 1 / rows[at + j]
        rows[a + j], rows[b + j] = sa * inverse, sb * inverse
        rows[c + j], rows[d + j] = sc * inverse, sd * inverse


@kernel
def factor(rows: np.ndarray, starts: np.ndarray, first: np.ndarray) -> None:
    """Replace the matrix by L, where L·Lᵀ is the matrix."""
    i = 0
    while i < len(first):
        if i + 3 < len(first) and first[i + 3] < i and first[i + 3] - first[i] < 8:
            for row in range(i, i + 3):
                _advance_row(rows, starts, first, row, first[row], first[i + 3])
            _advance_four_rows(rows, starts, first, i)
            for row in range(i, i + 4):
                _advance_row(rows, starts, first, row, i, row + 1)
            i += 4
        else:
            _advance_row(rows, starts, first, i, first[i], i + 1)
            i += 1


@kernel
def solve(rows: np.ndarray, starts: np.ndarray, first: np.ndarray, x: np.ndarray) -> None:
    """x ← (L·Lᵀ)⁻¹x."""
    for i in range(len(first)):
        x[i] = (x[i] - dot(rows, starts[i], x, first[i], i - first[i])) / rows[starts[i + 1] - 1]
    for i in range(len(first) - 1, -1, -1):
        x[i] /= rows[starts[i + 1] - 1]
        at, low, value = starts[i], first[i], x[i]
        for k in range(i - low):
            x[uint64(low + k)] -= value * rows[uint64(at + k)]

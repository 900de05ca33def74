"""Cholesky's factorisation for kernels, which cannot call LAPACK without SciPy."""

from __future__ import annotations

import math

import numpy as np

from neuroekf_cli.compute.jit import inlined


@inlined
def factor(A: np.ndarray, n: int, L: np.ndarray) -> None:
    """L·Lᵀ = A[:n, :n], with L lower triangular. A direction with no variance gets zeros."""
    for j in range(n):
        pivot = A[j, j]
        for k in range(j):
            pivot -= L[j, k] * L[j, k]
        inverse = 1 / math.sqrt(pivot) if pivot > 1e-14 * A[j, j] and pivot > 0 else 0.0
        L[j, j] = pivot * inverse
        for i in range(j + 1, n):
            total = A[i, j]
            for k in range(j):
                total -= L[i, k] * L[j, k]
            L[i, j] = total * inverse


@inlined
def solve_transposed(L: np.ndarray, n: int, x: np.ndarray) -> None:
    """x ← L⁻ᵀx."""
    for i in range(n - 1, -1, -1):
        total = x[i]
        for k in range(i + 1, n):
            total -= L[k, i] * x[k]
        x[i] = total / L[i, i] if L[i, i] > 0 else 0.0

"""Products for kernels, on matrices too small to be worth a call to BLAS.

Each matrix sits in the top left corner of a square from `squares`, with zeros around it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from neuroekf_cli.compute.jit import inlined
from neuroekf_cli.compute.register_tile import register_tile

_SIDE = 4
_tile = register_tile(_SIDE, 1, _SIDE)


def _optimise_for_size(_: Any) -> Any:
    """Call `short_loops()` first in a kernel whose loops are a few steps long.

    Left alone, LLVM unrolls and vectorises each of them, which triples the time to compile.
    """

    def build(context: Any, builder: Any, *__: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.void(), build


short_loops: Any = intrinsic(_optimise_for_size)


def squares(count: int, size: int, *first: np.ndarray) -> np.ndarray:
    """`count` squares that hold any matrix up to `size`, filled in order with `first`."""
    side = size + -size % _SIDE
    stack = np.zeros((count, side, side))
    for square, matrix in zip(stack, first, strict=False):
        square[: matrix.shape[0], : matrix.shape[1]] = matrix
    return stack


@inlined
def copy(source: np.ndarray, target: np.ndarray, rows: int, columns: int) -> None:
    short_loops()
    for i in range(rows):
        for j in range(columns):
            target[i, j] = source[i, j]


@inlined
def add_product(
    base: np.ndarray, x: np.ndarray, w: np.ndarray, out: np.ndarray, rows: int, columns: int
) -> None:
    """out = base + x·w. Cut `w` to its own rows. `out` may be `base`, and `x` a transpose."""
    short_loops()
    for i in range(0, rows, _SIDE):
        for j in range(0, columns, _SIDE):
            _tile(x, w, base, out, i, i, j)

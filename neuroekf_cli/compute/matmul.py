"""A single-precision matrix product for use inside kernels.

BLAS would cost a SciPy import and a thread pool, and a call is too slow for the small
products of a recurrent step.
"""

from __future__ import annotations

import os

import numpy as np
from llvmlite import binding

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.compute.register_tile import register_tile

LANES = 16  # The width of a result must be a multiple of this.
_WIDE_REGISTERS = not os.environ.get("NUMBA_CPU_NAME") and binding.get_host_cpu_features().get(
    "avx512f"
)
_ROWS, _VECTORS = (8, 2) if _WIDE_REGISTERS else (4, 1)
_block, _narrow_block, _strip, _narrow_strip = (
    register_tile(*size, LANES) for size in ((_ROWS, _VECTORS), (_ROWS, 1), (1, 4), (1, 1))
)


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    raw = np.zeros(size + LANES, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + size].reshape(shape)


def bias_rows(bias: np.ndarray) -> np.ndarray:
    """A bias in the form that `affine` takes as its `base`."""
    rows = aligned(_ROWS, len(bias))
    rows[:] = bias
    return rows


@kernel
def affine(x: np.ndarray, w: np.ndarray, base: np.ndarray, out: np.ndarray) -> None:
    """out = base + x @ w, all C-contiguous. `base` is `bias_rows`, or like `out`, or `out`."""
    rows, columns = out.shape
    follows = len(base) == rows
    tall = rows - rows % _ROWS
    wide = columns - columns % (_VECTORS * LANES)
    for i in range(0, tall, _ROWS):
        for j in range(0, wide, _VECTORS * LANES):
            _block(x, w, base, out, i, i * follows, j)
        for j in range(wide, columns, LANES):
            _narrow_block(x, w, base, out, i, i * follows, j)
    wide = columns - columns % (4 * LANES)
    for i in range(tall, rows):
        for j in range(0, wide, 4 * LANES):
            _strip(x, w, base, out, i, i * follows, j)
        for j in range(wide, columns, LANES):
            _narrow_strip(x, w, base, out, i, i * follows, j)

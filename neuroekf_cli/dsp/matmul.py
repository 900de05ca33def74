"""A single-precision matrix product for use inside kernels.

BLAS would cost a SciPy import and a thread pool, and a call is too slow for the small
products of a recurrent step. This one keeps a tile of the result in vector registers.
"""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from neuroekf_cli.jit import kernel

LANES = 16  # The width of a result must be a multiple of this.
_WIDE_REGISTERS = not os.environ.get("NUMBA_CPU_NAME") and binding.get_host_cpu_features().get(
    "avx512f"
)
_ROWS, _VECTORS = (8, 2) if _WIDE_REGISTERS else (4, 1)


def _tile(rows: int, vectors: int) -> Any:
    """Make tile(x, w, base, out, row, base_row, column): that tile of out = base + x @ w."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), LANES)
        x, w, base, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:4], arguments[:4], strict=True)
        )
        row, base_row, column = arguments[4:]
        kind = ir.FunctionType(vector, [vector] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32")
        first, zeros = ir.IntType(32)(0), ir.VectorType(ir.IntType(32), LANES)(None)

        def at(array: Any, i: Any, j: Any) -> Any:
            width = builder.extract_value(array.shape, 1)
            return builder.gep(array.data, [builder.add(builder.mul(i, width), j)], inbounds=True)

        def lanes(array: Any, i: Any, v: int) -> Any:
            start = at(array, i, builder.add(column, column.type(v * LANES)))
            return builder.bitcast(start, vector.as_pointer())

        def plus(index: Any, offset: int) -> Any:
            return builder.add(index, index.type(offset))

        cells = [(r, v) for r in range(rows) for v in range(vectors)]
        sums = {}
        for r, v in cells:
            start = builder.load(lanes(base, plus(base_row, r), v), align=4)
            sums[r, v] = cgutils.alloca_once_value(builder, start)
        with cgutils.for_range(builder, builder.extract_value(x.shape, 1)) as loop:
            weights = [builder.load(lanes(w, loop.index, v), align=4) for v in range(vectors)]
            for r, v in cells:
                one = builder.load(at(x, plus(row, r), loop.index))
                one = builder.insert_element(vector(ir.Undefined), one, first)
                spread = builder.shuffle_vector(one, one, zeros)
                total = builder.call(fused, [spread, weights[v], builder.load(sums[r, v])])
                builder.store(total, sums[r, v])
        for r, v in cells:
            builder.store(builder.load(sums[r, v]), lanes(out, plus(row, r), v), align=4)

    @intrinsic
    def tile(_: Any, x: Any, w: Any, base: Any, out: Any, i: Any, base_i: Any, j: Any) -> Any:
        return types.void(x, w, base, out, types.intp, types.intp, types.intp), build

    return tile


_block, _narrow_block, _strip, _narrow_strip = (
    _tile(*size) for size in ((_ROWS, _VECTORS), (_ROWS, 1), (1, 4), (1, 1))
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

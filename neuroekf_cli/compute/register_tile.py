"""The heart of a matrix product, in LLVM's vectors: one tile of the result, held in registers.

Numba does not vectorise loops this short by itself.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def register_tile(rows: int, vectors: int, lanes: int) -> Any:
    """Make tile(x, w, base, out, row, base_row, column): that tile of out = base + x @ w.

    The sum runs over the rows of w. All are C-contiguous, but x may be a transpose.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        x_type = signature.args[0]
        vector = ir.VectorType(context.get_value_type(x_type.dtype), lanes)
        x, w, base, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:4], arguments[:4], strict=True)
        )
        row, base_row, column = arguments[4:]
        name = f"llvm.fmuladd.v{lanes}f{x_type.dtype.bitwidth}"
        kind = ir.FunctionType(vector, [vector] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, name)
        first, zeros = ir.IntType(32)(0), ir.VectorType(ir.IntType(32), lanes)(None)

        def at(array: Any, i: Any, j: Any, transposed: bool = False) -> Any:
            i, j = (j, i) if transposed else (i, j)
            width = builder.extract_value(array.shape, 0 if transposed else 1)
            return builder.gep(array.data, [builder.add(builder.mul(i, width), j)], inbounds=True)

        def vector_at(array: Any, i: Any, v: int) -> Any:
            return builder.bitcast(at(array, i, plus(column, v * lanes)), vector.as_pointer())

        def plus(index: Any, offset: int) -> Any:
            return builder.add(index, index.type(offset))

        cells = [(r, v) for r in range(rows) for v in range(vectors)]
        sums = {}
        for r, v in cells:
            start = builder.load(vector_at(base, plus(base_row, r), v), align=4)
            sums[r, v] = cgutils.alloca_once_value(builder, start)
        with cgutils.for_range(builder, builder.extract_value(w.shape, 0)) as loop:
            weights = [builder.load(vector_at(w, loop.index, v), align=4) for v in range(vectors)]
            for r, v in cells:
                one = builder.load(at(x, plus(row, r), loop.index, x_type.layout == "F"))
                one = builder.insert_element(vector(ir.Undefined), one, first)
                spread = builder.shuffle_vector(one, one, zeros)
                total = builder.call(fused, [spread, weights[v], builder.load(sums[r, v])])
                builder.store(total, sums[r, v])
        for r, v in cells:
            builder.store(builder.load(sums[r, v]), vector_at(out, plus(row, r), v), align=4)

    @intrinsic
    def tile(_: Any, x: Any, w: Any, base: Any, out: Any, i: Any, base_i: Any, j: Any) -> Any:
        return types.void(x, w, base, out, types.intp, types.intp, types.intp), build

    return tile

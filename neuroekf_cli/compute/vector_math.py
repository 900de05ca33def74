"""exp, log and tanh as plain arithmetic, which vectorises where the library's calls do not."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from neuroekf_cli.compute.jit import inlined

f32: Any = np.float32


@intrinsic
def _reinterpret(_: Any, value: Any) -> Any:
    """The same bits as the float or integer of equal width."""
    pairs: dict[Any, Any] = {types.float32: types.int32, types.float64: types.int64}
    other = {**pairs, **{integer: real for real, integer in pairs.items()}}[value]

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(other))

    return other(value), build


reinterpret: Any = _reinterpret


@inlined
def exp32(x: float) -> float:
    """Good to 4e-6. The clamp keeps results, and products of two, clear of denormals."""
    octaves = min(max(x, f32(-40)), f32(40)) * f32(1.4426950408889634)
    whole = np.floor(octaves + f32(0.5))
    r = (octaves - whole) * f32(0.6931471805599453)
    series = f32(1) + r * (
        f32(1) + r * (f32(1 / 2) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * f32(1 / 120))))
    )
    return series * reinterpret(np.int32((np.int32(whole) + 127) << 23))


@inlined
def log32(x: float) -> float:
    """For normal x > 0, by the series of artanh around the nearest power of two."""
    bits = reinterpret(x)
    exponent = np.int32((bits - 0x3F3504F3) >> 23)  # Leaves a mantissa from √½ to √2.
    mantissa = reinterpret(np.int32(bits - (exponent << 23)))
    t = (mantissa - f32(1)) / (mantissa + f32(1))
    series = f32(2) + t * t * (f32(2 / 3) + t * t * (f32(2 / 5) + t * t * f32(2 / 7)))
    return f32(exponent) * f32(0.6931471805599453) + t * series


@inlined
def sigmoid32(x: float) -> float:
    return f32(1) / (f32(1) + exp32(-x))


@inlined
def tanh32(x: float) -> float:
    return f32(2) * sigmoid32(x + x) - f32(1)


@inlined
def tanh64(x: float) -> float:
    """Good to a few 1e-16, absolutely. exp(2x) is 2^k times a (6, 6) Padé fraction."""
    doubled = min(max(2.0 * x, -40.0), 40.0)
    whole = np.floor(doubled * 1.4426950408889634 + 0.5)
    r = doubled - whole * 0.6931471805599453
    square = r * r
    even = 665280.0 + square * (75600.0 + square * (840.0 + square))
    odd = r * (332640.0 + square * (10080.0 + square * 42.0))
    above = (even + odd) * reinterpret((np.int64(whole) + 1023) << 52)
    return (above - (even - odd)) / (above + (even - odd))

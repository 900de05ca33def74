"""The unscented transform of the MLP (Wan and van der Merwe, 2000).

Sigma points are the mean, and the mean ± the columns of the lower Cholesky factor of (L+λ)P.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute import cholesky
from neuroekf_cli.compute.jit import inlined
from neuroekf_cli.textbook.nar_ekf import mlp


class Spread(NamedTuple):
    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0


@inlined
def transform(
    w: np.ndarray,
    inputs: int,
    hidden: int,
    x: np.ndarray,
    uncertain: np.ndarray,
    P: np.ndarray,
    dimension: int,
    spread: Spread,
    scratch: np.ndarray,
    units: np.ndarray,
    slopes: np.ndarray,
) -> tuple[float, float]:
    """Mean and variance of f when `uncertain`, which is x or w, has the covariance P.

    P·slopes is then its covariance with f. `dimension` is the filter's L, which may exceed
    len(slopes): the points for elements that f ignores all give f's central value.
    `scratch` has a row more than P.
    """
    n, centre = len(slopes), scratch[len(slopes)]
    scale = spread.alpha**2 * (dimension + spread.kappa)  # L + λ
    reach = math.sqrt(scale)
    cholesky.factor(P, n, scratch)
    for i in range(n):
        centre[i] = uncertain[i]
    central, total, squares = mlp.evaluate(w, inputs, hidden, x, units), 0.0, 0.0
    for j in range(n):
        slopes[j] = 0.0
        for sign in (1.0, -1.0):
            for i in range(j, n):
                uncertain[i] = centre[i] + sign * reach * scratch[i, j]
            change = mlp.evaluate(w, inputs, hidden, x, units) - central
            total, squares = total + change, squares + change * change
            slopes[j] += sign * change / (2 * reach)
        uncertain[j] = centre[j]
    cholesky.solve_transposed(scratch, n, slopes)
    shift = total / (2 * scale)
    variance = squares / (2 * scale) + (spread.beta - spread.alpha**2) * shift * shift
    return central + shift, max(variance, 0.0)

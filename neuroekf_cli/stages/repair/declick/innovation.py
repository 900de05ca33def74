"""A short AR model for each hop of a signal, and what it fails to predict."""

from __future__ import annotations

import numpy as np
from numba import uint64

from neuroekf_cli.compute import envelope
from neuroekf_cli.compute.envelope import dot
from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.stages.repair.band import Band
from neuroekf_cli.stages.repair.smoother import fit_lags


@kernel
def _autocorrelate(x: np.ndarray, taper: np.ndarray, lags: np.ndarray, piece: np.ndarray) -> None:
    hop = len(taper) // 3
    for f in range(1, len(lags) - 1):
        for k in range(len(taper)):
            piece[k] = taper[k] * x[uint64((f - 1) * hop + k)]
        for lag in range(lags.shape[1]):
            lags[f, lag] = dot(piece, 0, piece, lag, len(taper) - lag)


@kernel
def _square_errors(x: np.ndarray, a: np.ndarray, way: int, out: np.ndarray) -> None:
    hop = len(x) // len(a)
    for f in range(1, len(a) - 1):
        errors = out[f * hop : (f + 1) * hop]
        grouped = a.shape[1] // 4 * 4
        for k in range(0, grouped, 4):  # Four taps at a time, since the stores cost most.
            a0, a1, a2, a3 = a[f, k], a[f, k + 1], a[f, k + 2], a[f, k + 3]
            at = f * hop - way * k
            x0, x1, x2, x3 = x[at:], x[at - way :], x[at - 2 * way :], x[at - 3 * way :]
            for t in range(hop):
                errors[t] += a0 * x0[t] + a1 * x1[t] + a2 * x2[t] + a3 * x3[t]
        for k in range(grouped, a.shape[1]):
            weight, at = a[f, k], f * hop - way * k
            for t in range(hop):
                errors[t] += weight * x[uint64(at + t)]
        for t in range(hop):
            errors[t] *= errors[t]


@kernel
def _normal_equations(
    x: np.ndarray,
    gaps: np.ndarray,
    lags: np.ndarray,
    model: np.ndarray,
    first: np.ndarray,
    rows: np.ndarray,
    slope: np.ndarray,
) -> None:
    at = 0
    for i in range(len(gaps)):
        lag, place = lags[model[i]], gaps[i]
        for j in range(first[i], i + 1):
            rows[at] = lag[place - gaps[j]]
            at += 1
        total = lag[0] * x[place]
        for k in range(1, len(lag)):
            total += lag[k] * (x[uint64(place - k)] + x[uint64(place + k)])
        slope[i] = total


class Predictors:
    """For a signal of whole hops. The first and last hops are context, and have no model."""

    def __init__(self, x: np.ndarray, hop: int, order: int, band: Band | None = None) -> None:
        taper = np.sin(np.pi * (np.arange(3 * hop) + 0.5) / (3 * hop)) ** 2
        lags = np.zeros((len(x) // hop, order + 1))
        _autocorrelate(x, taper, lags, np.empty(3 * hop))
        self.a, self.hop, self.order = fit_lags(lags, band)[0], hop, order

    def squared_errors(self, x: np.ndarray, backward: bool = False) -> np.ndarray:
        """Of predicting each sample from those before it, or from those after it."""
        squares = np.zeros(len(x))
        _square_errors(x, self.a, -1 if backward else 1, squares)
        return squares

    def bridge(self, x: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """A quick `Smoother`: each cluster of gaps takes the one model at its start."""
        gaps = np.flatnonzero(missing)
        first = np.searchsorted(gaps, gaps - self.order)
        leads = first == np.arange(len(gaps))
        model = (gaps[leads] // self.hop)[np.cumsum(leads) - 1]
        power = np.abs(np.fft.rfft(self.a, 2 << self.order.bit_length())) ** 2
        lags = np.fft.irfft(power)[:, : self.order + 1].copy()
        starts = envelope.row_starts(first)
        rows, step = np.empty(starts[-1]), np.empty(len(gaps))
        _normal_equations(x, gaps, lags, model, first, rows, step)
        envelope.factor(rows, starts, first)
        envelope.solve(rows, starts, first, step)
        bridged = x.copy()
        bridged[gaps] -= step
        return bridged

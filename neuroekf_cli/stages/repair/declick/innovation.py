"""A short AR model for each hop of a signal, and what it fails to predict."""

from __future__ import annotations

import numpy as np
from numba import uint64

from neuroekf_cli.compute import envelope
from neuroekf_cli.compute.fir import fir
from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.stages.repair.band import Band
from neuroekf_cli.stages.repair.smoother import fit_lags


@kernel
def _autocorrelate(
    x: np.ndarray, taper: np.ndarray, hops: np.ndarray, lags: np.ndarray, piece: np.ndarray
) -> None:
    """Four lags at a time. Past the taper's length, `piece` holds a zero for each lag."""
    hop = len(taper) // 3
    for row, f in enumerate(hops):
        for k in range(len(taper)):
            piece[k] = taper[k] * x[uint64((f - 1) * hop + k)]
        for lag in range(0, lags.shape[1], 4):
            later = piece[lag:]
            r0 = r1 = r2 = r3 = 0.0
            for k in range(len(taper)):
                r0 += piece[k] * later[k]
                r1 += piece[k] * later[k + 1]
                r2 += piece[k] * later[k + 2]
                r3 += piece[k] * later[k + 3]
            for step, total in enumerate((r0, r1, r2, r3)):
                lags[row, lag + step] = total


@kernel
def _square_errors(
    x: np.ndarray, taps: np.ndarray, before: int, hops: np.ndarray, out: np.ndarray
) -> None:
    """Each hop's taps begin so many samples `before` the one that they predict."""
    hop = len(x) // len(taps)
    for f in hops:
        errors = out[f * hop : (f + 1) * hop]
        fir(x[f * hop - before :], taps[f], errors)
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
        self.hop, self.order, self._band = hop, order, band
        self._taper = np.sin(np.pi * (np.arange(3 * hop) + 0.5) / (3 * hop)) ** 2
        self.a = np.zeros((len(x) // hop, order + 1))
        self.a[:, 0], self._every = 1, np.arange(1, len(self.a) - 1)
        self.refit(x, self._every)

    def hops_near(self, marks: np.ndarray) -> np.ndarray:
        """Those whose models and errors depend on the marked samples."""
        touched = marks.reshape(-1, self.hop).max(1)
        return self._every[touched[:-2] | touched[1:-1] | touched[2:]]

    def refit(self, x: np.ndarray, hops: np.ndarray) -> None:
        lags = np.empty((len(hops), self.order // 4 * 4 + 4))
        _autocorrelate(x, self._taper, hops, lags, np.zeros(len(self._taper) + lags.shape[1]))
        self.a[hops] = fit_lags(lags[:, : self.order + 1], self._band)[0]

    def squared_errors(
        self,
        x: np.ndarray,
        backward: bool = False,
        hops: np.ndarray | None = None,
        elsewhere: np.ndarray | None = None,
    ) -> np.ndarray:
        """Of predicting each sample from those before it, or from those after it.

        If they are known `elsewhere`, only those in these `hops` are worked out.
        """
        squares = np.zeros(len(x)) if elsewhere is None else elsewhere.copy()
        taps, before = (self.a, 0) if backward else (self.a[:, ::-1].copy(), self.order)
        _square_errors(x, taps, before, self._every if hops is None else hops, squares)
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

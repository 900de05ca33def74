"""A Kalman smoother, in information form, for samples missing from an autoregressive signal.

Overlapping frames f each have a model a_f with innovation variance q_f. The smoothed signal
makes Σ_f ‖a_f * (taper·x_f)‖² / q_f least, and so does fitting a_f by the autocorrelation
method: smoothing and refitting in turn descend on one cost (Janssen's iteration).

Known samples carry no uncertainty, so the state is only the missing samples among the last
`order`. The forward pass is a square-root information filter on that state, which is Cholesky's
factorisation of their banded information matrix. The backward pass is the substitution.
The cost is the sum of the states' squared sizes, and nothing where no sample is missing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64

from neuroekf_cli.compute import envelope
from neuroekf_cli.compute.envelope import dot
from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.stages.repair.band import Band

_OVERLAP = 3
_ENVELOPE_LAGS = 33
_WHITE_FLOOR = 1e-7  # Of a frame's power. It keeps band-limited audio well conditioned.


@kernel
def _levinson(lags: np.ndarray, a: np.ndarray, q: np.ndarray, mirror: np.ndarray) -> None:
    order = lags.shape[1] - 1
    for f in range(len(lags)):
        r, forward = lags[f], a[f]
        mirror[:] = 0.0  # `forward` reversed, so that both loops run upwards and vectorise.
        forward[0] = mirror[order] = 1.0
        error = r[0]
        for m in range(1, order + 1):
            reflection = -dot(mirror, order - m + 1, r, 1, m) / error
            if not abs(reflection) < 1:
                break
            for j in range(m + 1):
                u, v = forward[uint64(j)], mirror[uint64(order - m + j)]
                forward[uint64(j)] = u + reflection * v
                mirror[uint64(order - m + j)] = v + reflection * u
            error *= 1 - reflection * reflection
        q[f] = error


def fit_lags(lags: np.ndarray, band: Band | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Error filters [1, −a₁, …] and their residual energies, from rows of autocorrelations."""
    lags = np.array(lags, order="C")
    if band:
        lags += band.filling(*fit_lags(lags[:, :_ENVELOPE_LAGS]), lags.shape[1])
    lags[:, 0] = lags[:, 0] * (1 + _WHITE_FLOOR) + 1e-60
    a, q = np.zeros_like(lags), np.empty(len(lags))
    _levinson(lags, a, q, np.empty(lags.shape[1]))
    return a, q


@kernel
def _add_information(
    rows: np.ndarray,
    starts: np.ndarray,
    first: np.ndarray,
    gaps: np.ndarray,
    frames: np.ndarray,
    taper: np.ndarray,
    lags: np.ndarray,
    weights: np.ndarray,
) -> None:
    """J[i, j] += taper[i]·taper[j]·lags[f, i − j], for each frame f that holds gaps i and j."""
    low = 0
    for f in range(len(frames)):
        while low < len(gaps) and gaps[low] < frames[f]:
            low += 1
        lag = lags[f]
        for i in range(low, len(gaps)):
            place = gaps[i]
            if place >= frames[f] + len(taper):
                break
            weights[i] = weight = taper[place - frames[f]]
            at = starts[i] - first[i]
            for j in range(max(low, first[i]), i + 1):
                apart = uint64(place - gaps[uint64(j)])
                rows[uint64(at + j)] += weight * weights[uint64(j)] * lag[apart]


def state_sizes(gaps: np.ndarray, order: int) -> np.ndarray:
    """How many missing samples the filter holds on reaching each one."""
    return np.arange(1, len(gaps) + 1) - np.searchsorted(gaps, gaps - order)


class Models(NamedTuple):
    a: np.ndarray  # (frames, order + 1) error filters.
    q: np.ndarray  # (frames,) innovation variances.
    lags: np.ndarray  # (frames, order + 1) the autocorrelation of a, over q.
    slope: np.ndarray  # (samples,) half the cost's gradient, at the signal that was fitted.


class Smoother:
    """Works in place on `x`, a copy of the samples with room for a frame at each end."""

    def __init__(
        self,
        samples: np.ndarray,
        missing: np.ndarray,
        hop: int,
        order: int,
        band: Band | None = None,
    ) -> None:
        size, self.order, self._band = _OVERLAP * hop, order, band
        self.x = np.pad(samples, size)
        self.samples = self.x[size:-size]
        self.gaps = np.flatnonzero(missing) + size
        self.taper = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 0.75
        frames = np.arange(0, len(self.x) - size + 1, hop)
        holds = np.searchsorted(self.gaps, frames + size) > np.searchsorted(self.gaps, frames)
        self.frames = frames[holds]
        unit = 1 << max(0, (size + order).bit_length() - 3)
        self._fft_size = -(-(size + order) // unit) * unit

    def fit(self) -> Models:
        """A model for each frame that holds a gap, from the present estimate."""
        size, n, count = len(self.taper), self._fft_size, self.order + 1
        pieces = np.lib.stride_tricks.sliding_window_view(self.x, size)[self.frames]
        spectra = np.fft.rfft(pieces * self.taper, n)
        lags = np.fft.irfft(spectra.real**2 + spectra.imag**2, n)[:, :count]
        a, energy = fit_lags(lags, self._band)
        q, response = energy / size, np.fft.rfft(a, n)
        precision = (response.real**2 + response.imag**2) / q[:, None]
        slopes = np.fft.irfft(precision * spectra, n)[:, :size] * self.taper
        slope = np.zeros_like(self.x)
        for start, part in zip(self.frames, slopes, strict=True):
            slope[start : start + size] += part
        return Models(a, q, np.fft.irfft(precision, n)[:, :count].copy(), slope)

    def smooth(
        self,
        models: Models,
        gaps: np.ndarray,
        y: np.ndarray | None = None,
        r: np.ndarray | float = 0,
    ) -> None:
        """Estimate the samples at `gaps` from all others, with models fitted to the present `x`.

        They are missing, or else were measured as `y` with noise of variance `r`.
        """
        first = np.searchsorted(gaps, gaps - self.order)
        starts = envelope.row_starts(first)
        rows, weights = np.zeros(starts[-1]), np.empty(len(gaps))
        _add_information(rows, starts, first, gaps, self.frames, self.taper, models.lags, weights)
        step = models.slope[gaps]
        if y is not None:
            rows[starts[1:] - 1] += 1 / r
            step += (self.x[gaps] - y) / r
        envelope.factor(rows, starts, first)
        envelope.solve(rows, starts, first, step)
        self.x[gaps] -= step

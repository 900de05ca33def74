"""A Kalman filter in each bin on the weights of the room's AR model (weighted prediction error).

    y(t) = wᵀh(t) + d(t)     h: all channels, from `delay` frames back
                             d: the dry sound, of variance r(t)

Channels share h and r, and so one covariance P. Complex arrays are stored as two real planes,
with the taps innermost, so that loops vectorise.
"""

from __future__ import annotations

import math

import numpy as np
from numba import float32, uint64

from neuroekf_cli.compute.jit import inlined, kernel

# Of the tail's variance under the prior. With a smaller r, rounding makes P indefinite.
_LEAST_R = 1e-3


@inlined
def _dot(a: np.ndarray, b: np.ndarray, at: int) -> tuple[np.float32, np.float32]:
    """Σ a[j]·b[at + j]."""
    real = imag = float32(0)
    for j in range(a.shape[1]):
        x, y = b[0, uint64(at + j)], b[1, uint64(at + j)]
        real += a[0, j] * x - a[1, j] * y
        imag += a[0, j] * y + a[1, j] * x
    return real, imag


@kernel
def _correct(
    w: np.ndarray,
    P: np.ndarray,
    y: np.ndarray,
    r: np.ndarray,
    least: np.ndarray,
    u: np.ndarray,
    dry: np.ndarray,
) -> None:
    """e = y − wᵀh,  u = P·h̄,  S = hᵀu + r,  w += u·e/S,  P −= u·uᴴ/S,  d = e·r/S.

    r is at least Σ least·|h|². Where it is infinite, the frame is skipped.
    """
    bins, channels, _, size = w.shape
    history = y.shape[2] - len(dry) * channels
    for b in range(bins):
        past, covariance = y[b], P[b]
        for t in range(r.shape[1]):
            if r[b, t] == np.inf:
                continue
            at, floor = t * channels, float32(0)
            for j in range(size):
                hr, hi = past[0, uint64(at + j)], past[1, uint64(at + j)]
                floor += least[j] * (hr * hr + hi * hi)
            noise = np.maximum(r[b, t], floor)
            for i in range(size):
                real = imag = float32(0)
                for j in range(size):
                    hr, hi = past[0, uint64(at + j)], past[1, uint64(at + j)]
                    real += covariance[0, i, j] * hr + covariance[1, i, j] * hi
                    imag += covariance[1, i, j] * hr - covariance[0, i, j] * hi
                u[0, i], u[1, i] = real, imag
            scale = float32(1 / math.sqrt(max(_dot(u, past, at)[0], 0.0) + noise))
            for j in range(size):
                u[0, j] *= scale
                u[1, j] *= scale
            for c in range(channels):
                weights, now = w[b, c], history + at + c
                real, imag = _dot(weights, past, at)
                er, ei = (past[0, now] - real) * scale, (past[1, now] - imag) * scale
                dry[t, c, b] = complex(er, ei) * (noise * scale)
                for j in range(size):
                    weights[0, j] += u[0, j] * er - u[1, j] * ei
                    weights[1, j] += u[0, j] * ei + u[1, j] * er
            for i in range(size):
                ur, ui = u[0, i], u[1, i]
                for j in range(size):
                    covariance[0, i, j] -= ur * u[0, j] + ui * u[1, j]
                for j in range(size):
                    covariance[1, i, j] -= ui * u[0, j] - ur * u[1, j]


@kernel
def _predict(w: np.ndarray, y: np.ndarray, tail: np.ndarray) -> None:
    frames, channels, bins = tail.shape
    for b in range(bins):
        for t in range(frames):
            for c in range(channels):
                real, imag = _dot(w[b, c], y[b], t * channels)
                tail[t, c, b] = complex(real, imag)


def _planes(spectra: np.ndarray) -> np.ndarray:
    """(bins, 2, frames·channels) from (frames, channels, bins)."""
    series = spectra.reshape(-1, spectra.shape[2]).T
    planes = np.empty((len(series), 2, series.shape[1]), np.float32)
    planes[:, 0], planes[:, 1] = series.real, series.imag
    return planes


class RoomFilter:
    """Spectra are (frames, channels, bins). Each call to `hear` brings the next frames.

    `prior` is each tap's variance before anything is heard, the nearest tap first.
    """

    def __init__(self, bins: int, channels: int, prior: np.ndarray, delay: int) -> None:
        self._history = len(prior) + delay - 1
        self._heard = np.zeros((self._history, channels, bins), np.complex64)
        self._prior = np.diag(prior[::-1].repeat(channels)).astype(np.float32)
        self._least = np.float32(_LEAST_R) * self._prior.diagonal()
        size = len(self._prior)
        self._w = np.zeros((bins, channels, 2, size), np.float32)
        self._P = np.zeros((bins, 2, size, size), np.float32)
        self._P[:, 0] = self._prior

    def hear(self, spectra: np.ndarray) -> None:
        self._heard = np.concatenate([self._heard[-self._history :], spectra], dtype=np.complex64)

    def drift(self, kept: float) -> None:
        """The time update: w ← kept·w + noise, of a size that holds P below the prior."""
        self._w *= np.float32(kept)
        self._P *= np.float32(kept * kept)
        self._P[:, 0] += np.float32(1 - kept * kept) * self._prior

    def tail(self) -> np.ndarray:
        """What the present weights predict for the frames just heard."""
        tail = np.empty_like(self._heard[self._history :])
        _predict(self._w, _planes(self._heard), tail)
        return tail

    def correct(self, r: np.ndarray) -> np.ndarray:
        """The measurement updates for the frames just heard, and their dry part.

        An infinite r marks a missing measurement, which comes back as it was heard.
        """
        u, dry = np.empty_like(self._w[0, 0]), self._heard[self._history :].copy()
        r = np.ascontiguousarray(r.T, np.float32)
        _correct(self._w, self._P, _planes(self._heard), r, self._least, u, dry)
        return dry

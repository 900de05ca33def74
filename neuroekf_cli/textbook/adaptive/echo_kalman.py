"""A partitioned frequency-domain Kalman filter (Kuech, Mabande and Enzner, 2014).

Its state is the path's spectrum in each partition, and its measurement noise is the error's own
power, so it adapts wherever the wanted speaker leaves room. Several filters that expect the path
to change at different speeds run side by side, and the best one's output is taken.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


class Pace(NamedTuple):
    """What one filter expects of the path."""

    drift: float  # Process noise in one block, as a share of the path's own power.
    novelty: float  # Added to that power, as a share of the most that the levels allow.
    memory: float  # Of the measurement noise, from block to block.


PATH = (Pace(1e-7, 1e-3, 0.5), Pace(1e-3, 1e-3, 0.8), Pace(3e-2, 0.1, 0.9))
LINES = (Pace(1e-5, 1e-3, 0.8),)
_ROOM_DECAY = 0.65  # Of the power, from one partition of 16 ms to the next.
_SCORE_MEMORY = 0.9
_DECISIVENESS = 20


def _power(spectrum: np.ndarray) -> np.ndarray:
    return spectrum.real**2 + spectrum.imag**2


class EchoKalman:
    def __init__(self, taps: int, block: int, paces: tuple[Pace, ...]) -> None:
        self._taps, self._block = taps, block
        self._drift, self._novelty, self._memory = np.array(paces).T[..., None, None]
        partitions = -(-taps // block)
        self.history = partitions * block  # Samples of the reference needed before the primary's.
        live = (np.arange(self.history) < taps).reshape(partitions, block)
        self._live = np.pad(live, ((0, 0), (0, block))).astype(float)
        self._W = np.zeros((len(paces), partitions, block + 1), complex)
        self._P = np.zeros(self._W.shape)
        self._noise, self._score = np.zeros((2, len(paces), block + 1))
        self._overall = np.zeros(len(paces))
        self._most = self._loudest = 0.0

    @property
    def taps(self) -> np.ndarray:
        best = self._W[self._overall.argmin()]
        return np.fft.irfft(best)[:, : self._block].ravel()[: self._taps]

    def step(self, d: np.ndarray, X: np.ndarray) -> np.ndarray:
        """One block's error. X has the reference's spectra by partition, the newest first."""
        n, W, P, X_power = self._block, self._W, self._P, _power(X)
        errors = np.fft.irfft((W * X).sum(1))
        errors[:, :n], errors[:, n:] = 0, d - errors[:, n:]
        E = np.fft.rfft(errors)
        power = _power(E)
        self._noise += (1 - self._memory[:, 0]) * (power - self._noise)
        explained = P * X_power
        inverse = 1 / (0.5 * explained.sum(1) + self._noise + 1e-200)
        gain = 0.5 * P * inverse[:, None]
        change = X.conj() * E[:, None]
        change *= gain
        response = np.fft.irfft(change)
        response *= self._live
        W += np.fft.rfft(response, out=change)
        P *= 1 - 0.5 * gain * X_power
        P += self._drift * (_power(W) + self._novelty * self._most - P)

        self._score += (1 - _SCORE_MEMORY) * (power - self._score)
        # In logarithms, the speaker's pauses decide, where the filters really differ.
        self._overall += 0.02 * (np.log(power + 1e-200).mean(1) - self._overall)
        near = self._score + 1e-200
        near[:, 1:] += self._score[:, :-1]
        near[:, :-1] += self._score[:, 1:]
        weights = (near.min(0) / near) ** 8
        weights *= np.exp(_DECISIVENESS * (self._overall.min() - self._overall))[:, None] + 1e-6
        return np.fft.irfft((weights * E).sum(0) / weights.sum(0))[n:]

    def cancel(self, d: np.ndarray, x: np.ndarray) -> np.ndarray:
        n, count = self._block, len(d)
        # Where the path is zero it may still appear, as large as the primary's level allows.
        self._loudest = max(self._loudest, float(np.mean(x**2)))
        self._most = float(np.mean(d**2)) / (self._loudest or np.inf) / self._W.shape[1]
        d, x = (np.pad(signal, (0, -count % n)) for signal in (d, x))
        X = np.fft.rfft(sliding_window_view(x, 2 * n)[::n])[::-1]
        partitions = self._W.shape[1]
        e = np.empty((len(d) // n, n))
        for k, block in enumerate(d.reshape(-1, n)):
            newest = slice(len(X) - partitions - k, len(X) - k)
            e[k] = self.step(block, X[newest]) if block.any() else 0
        return e.ravel()[:count]

    def expect(self, d: np.ndarray, x: np.ndarray) -> None:
        """Before the first `step`: a room's decaying path, which could make d of x."""
        coupling = float(np.mean(d**2)) / (float(np.mean(x**2)) or np.inf)
        decay = _ROOM_DECAY ** np.arange(self._W.shape[1])
        self._P[:], self._most = 2 * coupling * decay[:, None], coupling / len(decay)

    def rehearse(self, d: np.ndarray, x: np.ndarray) -> None:
        """Learn the path from samples that are yet to be cancelled, so that no start is lost."""
        self._P[:] = 4 * np.mean(d**2) / np.mean(x**2) / self._W.shape[1] ** 0.5
        self.cancel(d, x)
        # Start again, expecting little where little was found. Most partitions are empty.
        found = np.pad(_power(self._W[self._overall.argmin()]), ((0, 0), (4, 4)), "reflect")
        self._P[:], self._W[:] = sliding_window_view(found, 9, 1).mean(-1), 0
        self.cancel(d, x)

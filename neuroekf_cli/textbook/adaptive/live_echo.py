"""The echo canceller's Kalman filter for live audio: block by block, and from the past alone.

It reads the reference at a delay that need not be whole, and moves that with the clocks.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from neuroekf_cli.dsp.delay import find_delay
from neuroekf_cli.dsp.stft import hop_size
from neuroekf_cli.textbook.adaptive import drift
from neuroekf_cli.textbook.adaptive.echo_kalman import PATH, EchoKalman

# Lengths are in blocks of 16 ms.
_TAPS, _LEAD = 16, 1.5  # The path may begin before its strongest tap.
_LONGEST_DELAY, _SEARCHED, _SEARCH_EVERY = 63, 128, 8
_REPLAYED, _REPLAYED_AFTER_A_JUMP, _STEPS_AT_ONCE = 96, 48, 6
_YOUNG = 200  # The first sounds may give a wrong delay, so the search goes on for so long.
_SEARCH_RATE = 4000
_SAME_LAG_SECONDS = 0.002
# The delay is right if the microphone holds so much of the predicted echo, and that is no trifle.
_FITTING, _TRIFLING = 0.6, 0.01
_BY_CHANCE_DB, _PROOF_DB = 0.7, 25  # Removed from a block, and beyond that from many.
_REACH = 16  # Samples on each side of an interpolated one.
_TIMING_HZ = (200, 3000)


def _interpolated(samples: np.ndarray, start: float, count: int) -> np.ndarray:
    """By a sinc under a Hann window."""
    first = int(start)
    times = np.arange(1 - _REACH, _REACH + 1) - (start - first)
    taps = np.sinc(times) * np.cos(np.pi / 2 / _REACH * times) ** 2
    return np.correlate(samples[first + 1 - _REACH : first + count + _REACH], taps)


class Clock:
    """A Kalman filter on the echo's delay and its change in a block, both in samples.

    If the echo comes τ late, the error is E = −jωτ·Y, where Y is the echo as it was predicted.
    """

    _WANDER = (
        7e-7  # Of the clocks' ratio, in a block. It is high, since the path's filter hides a slip.
    )
    _CORRELATION = 3  # The filter's own errors last, so each block tells so many times less.

    def __init__(self, rate: int, delay: float) -> None:
        self._block, self.delay, self.change = hop_size(rate), delay, 0.0
        self._covariance = np.diag([0, (self._block * drift.MOST / 4) ** 2])
        self._bins = slice(*(2 * self._block * hertz // rate for hertz in _TIMING_HZ))
        self._omega = np.pi / self._block * np.arange(self._block + 1)[self._bins]
        self._taper, self._noise = np.hanning(self._block), np.zeros(len(self._omega))

    def advance(self) -> None:
        step = np.array([[1.0, 1], [0, 1]])
        self._covariance = step @ self._covariance @ step.T
        self._covariance[1, 1] += (self._block * self._WANDER) ** 2
        self.delay += self.change
        longest = _LONGEST_DELAY * self._block
        if not _REACH + 2 <= self.delay <= longest:
            self.delay, self.change = min(max(self.delay, _REACH + 2.0), longest), 0.0

    def correct(self, error: np.ndarray, echo: np.ndarray) -> None:
        E, Y = np.fft.rfft([error * self._taper, echo * self._taper], 2 * self._block)[
            :, self._bins
        ]
        self._noise = np.maximum(
            np.convolve(np.abs(E) ** 2, np.ones(7) / 7, "same"), self._noise / 2
        )
        weights = self._omega / (self._noise + 1e-200)
        if (information := weights * self._omega @ np.abs(Y) ** 2) > 0:
            late = -weights @ (E * Y.conj()).imag / information
            spread = self._covariance[0, 0] + self._CORRELATION / information
            gain = self._covariance[0] / spread
            self._covariance = self._covariance - np.outer(gain, gain) * spread
            most = self._block * drift.MOST
            self.delay += min(max(gain[0] * late, -0.4), 0.4)
            self.change = min(max(self.change + gain[1] * late, -most), most)


class LiveCanceller:
    """For one microphone. Once it has found the delay, it learns from the last second and a half,
    a few blocks at a time, so that no call takes long.
    """

    def __init__(self, rate: int) -> None:
        self._rate, self.block = rate, hop_size(rate)
        kept = (_SEARCHED + _LONGEST_DELAY + 4) * self.block
        self._microphone, self._reference = np.zeros((2, kept))
        self._blocks = self._behind = self._started = 0
        self._filter: EchoKalman | None = None
        self._clock, self._lead = Clock(rate, 0), 0.0
        self._spectra = np.zeros((_TAPS, self.block + 1), complex)  # The newest first.
        self._previous = np.zeros(self.block)
        self._evidence_db, self._proved = 0.0, False
        self._lags: deque[int] = deque(maxlen=3)
        self._products = np.zeros((2, 2))  # Of the microphone and the predicted echo, of late.

    @property
    def delay_ms(self) -> float | None:
        return float(1000 * (self._clock.delay + self._lead) / self._rate) if self._proved else None

    @property
    def drift_ppm(self) -> float:
        """How much faster the reference's clock runs."""
        return float(0 - 1e6 * self._clock.change / self.block) if self._proved else 0.0

    def _find_lag(self) -> int | None:
        thinning = self._rate // _SEARCH_RATE
        size = min(_SEARCHED, self._blocks) * self.block // thinning * thinning
        x, d = (
            s[-size:].reshape(-1, thinning).mean(1) for s in (self._reference, self._microphone)
        )
        lag = find_delay(x, d, _LONGEST_DELAY * self.block // thinning) if x.any() else None
        return None if lag is None or lag < 0 else lag * thinning

    def _search(self) -> None:
        (heard, shared), (_, predicted) = self._products
        fits = self._proved and shared > _FITTING * predicted and predicted > _TRIFLING * heard
        if self._behind or (fits and self._blocks > self._started + _YOUNG):
            return
        if (lag := self._find_lag()) is None:
            return
        self._lags.append(lag)
        near = _SAME_LAG_SECONDS * self._rate
        agreed = len(self._lags) > 1 and abs(lag - self._lags[-2]) < near
        settled = len(self._lags) == self._lags.maxlen and np.ptp(self._lags) < near
        # A filter that fits needs no new start for a reflection that is a little stronger.
        moved = abs(lag - self._clock.delay - self._lead) > (self.block if fits else near)
        if agreed and not self._filter:
            self._restart(lag, _REPLAYED)
        elif settled and moved:
            self._restart(lag, _REPLAYED_AFTER_A_JUMP)

    def _restart(self, lag: int, replayed: int) -> None:
        delay = max(_REACH + 2.0, lag / 2, lag - _LEAD * self.block)
        self._clock, self._lead = Clock(self._rate, delay), lag - delay
        self._filter = EchoKalman(_TAPS * self.block, self.block, PATH)
        self._behind, self._spectra[:], self._previous[:] = min(replayed, self._blocks), 0, 0
        self._filter.expect(self._microphone, self._reference)
        self._lags.clear()
        self._started, self._evidence_db, self._proved = self._blocks, 0.0, False

    def _step(self, kalman: EchoKalman) -> np.ndarray:
        """For the oldest block that is still to do."""
        n, clock = self.block, self._clock
        start = len(self._reference) - (self._behind + 1) * n
        clock.advance()
        delays = (clock.delay, clock.delay + clock.change)
        early, late = (_interpolated(self._reference, start - delay, n) for delay in delays)
        x, d = early + (late - early) * (np.arange(n) / n), self._microphone[start : start + n]
        self._spectra[1:] = self._spectra[:-1]
        self._spectra[0], self._previous = np.fft.rfft(np.concatenate([self._previous, x])), x
        if not (d.any() and self._spectra.any()):
            return d
        error = kalman.step(d, self._spectra)
        clock.correct(error, d - error)
        both = np.array([d, d - error])
        self._products += 0.02 * (both @ both.T - self._products)
        removed_db = 10 * np.log10(d @ d / (error @ error + 1e-300))
        self._evidence_db = min(
            max(self._evidence_db + min(removed_db, 10) - _BY_CHANCE_DB, 0), _PROOF_DB
        )
        self._proved |= self._evidence_db == _PROOF_DB
        # Neither a chance likeness of two voices nor a wrong path may add an echo of its own.
        return error if self._proved and removed_db > -6 else d

    def __call__(self, microphone: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """One block, without its echo."""
        for history, block in ((self._microphone, microphone), (self._reference, reference)):
            history[: -self.block] = history[self.block :]
            history[-self.block :] = block
        self._blocks += 1
        if self._blocks % _SEARCH_EVERY == 0:
            self._search()
        if not self._filter:
            return microphone
        for _ in range(_STEPS_AT_ONCE):
            error = self._step(self._filter)
            if not self._behind:
                return error.copy()
            self._behind -= 1
        self._behind += 1  # By the next call, that block lies one further back.
        return microphone

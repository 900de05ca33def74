"""A streaming canceller for each channel, which follows the drift between the two clocks."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.delay import find_delay
from neuroekf_cli.dsp.linear_prediction import convolve
from neuroekf_cli.errors import SettingError, flag, warn
from neuroekf_cli.scoring.metrics import decibels
from neuroekf_cli.textbook.adaptive import drift
from neuroekf_cli.textbook.adaptive.aligned import AlignedFilter, CancellerSettings

MOST_SLIP_SECONDS = 8  # Eleven hours at 200 ppm.
_SIGNIFICANT = 4  # Standard errors.
_SLIGHT, _LARGE = 0.1e-6, 3e-6  # Changes of drift: taken on trust, and calling for a new start.
_WANDER = 0.03e-6  # Of a clock's rate, from one chunk to the next.
_TRIALS = 3
_BETTER_DB = 0.1


def _level(e: np.ndarray, d: np.ndarray, block: int) -> float:
    """The mean over blocks in dB, so that the speaker's pauses decide."""
    power = np.add.reduceat(e**2, np.arange(0, len(e), block)) / block
    return float(10 * np.log10(power + 1e-9 * np.mean(d**2) + 1e-300).mean())


class Canceller:
    """Takes blocks (frames, 2) of primary and reference. `line`: the reference is the primary.

    A drift that is measured in a chunk is followed only if that chunk then comes out better.
    """

    def __init__(self, settings: CancellerSettings, rate: int | None, line: bool = False) -> None:
        self._filter, self._rate = AlignedFilter(settings, rate, line), rate or 0
        self._two_clocks = bool(rate) and not line
        if settings.drift and not self._two_clocks:
            raise SettingError(f"{flag('drift')} is for audio with a reference. Leave it out.")
        self._measuring = self._two_clocks and settings.drift is None
        self._drift, self._variance = (settings.drift or 0) * 1e-6, np.inf
        self._slip = 0.0  # Samples by which the reference has got ahead at this chunk's start.
        self._sum, self._frames = 0.0, 0  # Of the drift, since it was first followed.
        self._room = MOST_SLIP_SECONDS * self._rate * bool(self._measuring or self._drift)
        self.sequel = np.empty(0)  # The reference past the primary's end. A fast one's is needed.
        before, after = self._filter.context
        self._chunker = Chunker(self._filter.chunk, before + self._room, after + self._room)

    @property
    def taps(self) -> np.ndarray:
        """Tap j acts on the reference `delay` + j samples back, once the drift is taken out."""
        return self._filter.taps

    @property
    def delay(self) -> int:
        return self._filter.delay

    @property
    def drift_ppm(self) -> float | None:
        return 1e6 * self._sum / (self._frames or 1) if self._two_clocks else None

    def _reference(self, x: np.ndarray, span: slice, rate: float) -> tuple[np.ndarray, slice]:
        """The chunk and its context on the primary's clock, and where the chunk lies in that."""
        if not (rate or self._slip):
            return x, span
        before, after = self._filter.context
        if len(x) - span.stop < after + self._room:
            x = np.r_[x, self.sequel]
        times = np.arange(-before, span.stop - span.start + after)
        positions = span.start + self._slip + times * (1 + rate)
        return drift.read_at(x, positions), slice(before, len(times) - after)

    def _measure(self, d: np.ndarray, x: np.ndarray, span: slice) -> drift.Estimate | None:
        """The drift that is left in x."""
        aligned = self._filter
        if self._drift:  # The path is known, and blurs the measurement less if it is applied.
            echo = convolve(aligned.delayed(x, span, aligned.delay), aligned.taps)
            if found := drift.measure(d, echo[aligned.history :][: len(d)], self._rate):
                return found
        lag = aligned.strongest_lag
        if lag is None:  # Drift can smear a whole chunk's correlation away. Try a loud part.
            size = 3 * self._rate
            starts = range(0, len(d), size)
            at = max(starts, key=lambda at: np.square(x[span][at : at + size]).sum())
            lag = find_delay(x[span][at : at + size], d[at : at + size], self._rate)
        shifted = aligned.delayed(x, span, aligned.delay if lag is None else lag)
        return drift.measure(d, shifted[aligned.history :], self._rate)

    def _cancel(self, window: np.ndarray, span: slice) -> np.ndarray:
        d, first_drift = np.ascontiguousarray(window[span, 0]), self._drift
        untouched = deepcopy(self._filter) if self._measuring else self._filter
        reference = self._reference(window[:, 1], span, self._drift)
        e, trusted = self._filter.cancel(d, *reference), None
        for _ in range(_TRIALS * self._measuring):
            found = self._measure(d, *reference)
            if not found or abs(found.drift) < max(_SLIGHT, _SIGNIFICANT * found.error):
                trusted = found
                break
            trial, proposed = deepcopy(untouched), self._drift + found.drift
            if abs(proposed - first_drift) > _LARGE:
                trial.relearn()
            reference = self._reference(window[:, 1], span, proposed)
            tried = trial.cancel(d, *reference)
            if _level(tried, d, trial.block) > _level(e, d, trial.block) - _BETTER_DB:
                trusted = found
                break
            e, self._filter, self._drift, self._variance = tried, trial, proposed, np.inf
        self._advance(len(d))
        if trusted and self._drift:
            self._refine(trusted)
        return e

    def _advance(self, frames: int) -> None:
        was_within = abs(self._slip) <= self._room
        self._slip += self._drift * frames
        self._sum += self._drift * frames
        self._frames += frames * bool(self._drift)
        if was_within and abs(self._slip) > self._room:
            warn(
                f"the clocks are over {MOST_SLIP_SECONDS} s apart after "
                f"{self._frames / self._rate / 3600:.1f} h, and less is cancelled from there on. "
                "Split the recordings."
            )

    def _refine(self, found: drift.Estimate) -> None:
        """A scalar Kalman filter on the drift, for the next chunk."""
        noise, variance = found.error**2 + 1e-24, self._variance + _WANDER**2
        if found.drift**2 < max(_LARGE**2, _SIGNIFICANT**2 * noise):
            gain = 1 / (1 + noise / min(variance, _LARGE**2))
            self._drift, self._variance = self._drift + gain * found.drift, gain * noise

    def process(self, block: np.ndarray, last: bool = False) -> np.ndarray:
        """(frames, 2): the cleaned signal, beside the primary that it came from."""
        done = [
            np.c_[self._cancel(w, span), w[span, 0]] for w, span in self._chunker.push(block, last)
        ]
        return np.concatenate(done) if done else np.empty((0, 2))


class Cancellers:
    """One for each channel of the primary. The reference has one channel, or as many."""

    def __init__(
        self, settings: CancellerSettings, rate: int | None, channels: int, line: bool
    ) -> None:
        self.each: Sequence[Canceller] = [Canceller(settings, rate, line) for _ in range(channels)]
        self._algorithm, self._line, self._energies = settings.algorithm, line, np.zeros(2)

    def _cancelled(self, d: np.ndarray, x: np.ndarray, last: bool) -> np.ndarray:
        for i, canceller in enumerate(self.each):
            canceller.sequel = x[len(d) :, i % x.shape[1]]
        blocks = (np.c_[d[:, i], x[: len(d), i % x.shape[1]]] for i in range(len(self.each)))
        return np.array([c.process(b, last) for c, b in zip(self.each, blocks, strict=True)]).T

    def process(self, d: np.ndarray, x: np.ndarray, last: bool = False) -> np.ndarray:
        """(2, frames, channels): the cleaned signal, and the primary that it came from.

        The last x may go on past d.
        """
        done = self._cancelled(d, x, last)
        self._energies += np.square(done).sum((1, 2))
        return done

    @property
    def idle(self) -> bool:
        return self._energies[0] == self._energies[1]

    @property
    def report(self) -> dict[str, Any]:
        drifts = [canceller.drift_ppm for canceller in self.each]
        return {
            "algorithm": self._algorithm,
            "line_enhancer": self._line,
            "taps": len(self.each[0].taps),
            "delay": self.each[0].delay,
            "drift_ppm": next(filter(None, drifts), drifts[0]),
            "reduction_db": decibels(self._energies[1], self._energies[0]),
        }

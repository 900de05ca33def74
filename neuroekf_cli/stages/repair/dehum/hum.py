"""The hum in a stretch of one channel: found by a comb, locked by the smoother, and tested."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neuroekf_cli.stages.repair.dehum import comb, mains
from neuroekf_cli.stages.repair.series import around, decimated

LOW_RATE, _TOP_HERTZ = 4000, 8000
_SHORTEST, _SHORTEST_OFF_SPEED = 3.0, 7.0  # Seconds. Held notes are shorter, and seldom in tune.
_SHORTEST_RECORDING = 1.5
_IN_TUNE = 0.007
_MARGIN_SECONDS = 1.0  # Where hum starts or stops is looked for this far outside a trace.
_PHASE_DRIFTS = (1e-7, 3e-8, 1e-8)  # One for each pass, in (radians per cycle)² per cycle.
_SWAY, _SETTLING = 3e-6, 3000  # An amplitude's q: of its own power, and the noise's over this.
_CLEAR = 30  # A harmonic's power over the variance of its estimate.
_DWELL = 25  # Cycles.


class Hum(NamedTuple):
    knots: np.ndarray
    amplitudes: np.ndarray  # (knots, harmonics), and 0 where it is off.
    hertz: float

    def samples(self, start: int, end: int) -> np.ndarray:
        return mains.synthesise(self.amplitudes, self.knots - start, end - start)

    def length(self, start: int, end: int) -> float:
        """For how many of these samples it is on."""
        return float(np.diff(self.knots.clip(start, end)) @ self.amplitudes[1:].any(1))


def _measured(x: np.ndarray, knots: np.ndarray, harmonics: int) -> np.ndarray:
    z = mains.demodulate(x, knots, harmonics)
    # Cycles that hang over an end are incomplete, and repeat the nearest whole one.
    (whole,) = np.nonzero((knots[:-2] >= 0) & (knots[2:] <= len(x)))
    return z[np.arange(len(z)).clip(whole[0] + 1, whole[-1] + 1)]


def _noise(error: np.ndarray) -> np.ndarray:
    """r, from the error's power in the cycles and harmonics around each."""
    power = around(error.real**2 + error.imag**2, 2)
    power = 0.7 * power + 0.3 * around(power.T, 1).T
    return power + np.quantile(power[::4], 0.1, 0) + 1e-12 * power.mean() + 1e-100


def _steady(z: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The constant amplitudes that fit best, and their variances."""
    variance = 1 / (1 / r).sum(0)
    return (z / r).sum(0) * variance, variance


def _locked(x: np.ndarray, knots: np.ndarray, sure: slice) -> np.ndarray:
    """The knots, moved onto the hum's phase. It is known to be there in the cycles of `sure`."""
    for number, q in enumerate(_PHASE_DRIFTS):
        z = _measured(x, knots, comb.TEETH)[sure]
        r = _noise(z - around(z, 3))
        if number:
            a, doubt = _steady(z, _noise(z - _steady(z, r)[0]))
            r = _noise(z - a)
        else:
            a, doubt = np.zeros(comb.TEETH), np.median(abs(z) ** 2, 0)
        theta = mains.smooth_phase(z, r, a, doubt, q)
        cycles = np.arange(len(knots)) - sure.start
        outside = np.minimum(cycles, 0) * (theta[1] - theta[0])
        outside += np.maximum(cycles - len(theta) + 1, 0) * (theta[-1] - theta[-2])
        turns = (theta[cycles.clip(0, len(theta) - 1)] + outside) / (2 * np.pi)
        moved = knots - turns * np.gradient(knots)
        if np.abs(np.diff(turns)).max() > 0.02:  # It has lost hold, and will fail the test.
            break
        knots = moved
    return knots


def _is_hum(z: np.ndarray, in_tune: bool) -> bool:
    """Hum keeps each harmonic's size and phase throughout, and is no series on a higher note."""
    r = _noise(z - around(z, 3))
    a, variance = _steady(z, r)
    parts = zip(np.array_split(z, 4), np.array_split(r, 4), strict=True)
    quarters, variances = map(np.array, zip(*(_steady(*part) for part in parts), strict=True))
    power = abs(a) ** 2
    strays = np.sort(abs(quarters - a) ** 2 - 6 * variances, 0)
    holds = (strays[-2] < 0.1 * power) & (strays[-1] < 0.7 * power)  # A voice can sway one quarter.
    clear = power > _CLEAR * variance
    orders = np.flatnonzero(clear & holds) + 1
    if not len(orders) or power[clear & holds].sum() < 0.5 * power[clear].sum():
        return False
    # A note near twice the mains has vibrato, which leaves a remainder on its own harmonics only.
    remainder = np.median(abs(z - a) ** 2, 0)
    if remainder[1::2].sum() > max(10 * remainder[::2].sum(), 0.05 * power.sum()):
        return False
    if in_tune and orders[0] <= 2:
        return True
    return len(orders) >= 3 and np.gcd.reduce(orders) <= 2


def _sounding(z: np.ndarray, sure: slice) -> np.ndarray:
    """For each cycle, whether the hum is on: the likeliest sequence, with a price on a switch."""
    a = _steady(z[sure], _noise(z[sure] - around(z[sure], 3)))[0]
    with_hum, without = abs(z - a) ** 2, abs(z) ** 2
    r = around(np.minimum(with_hum, without), 2) + 0.01 * abs(a) ** 2 + 1e-100
    odds = np.clip(((without - with_hum) / r).sum(1) / 10, -1, 1).tolist()
    leads, lead, price = [], 0.0, _DWELL / 5
    for each in odds:
        lead = min(max(lead, -price), price) + each
        leads.append(lead)
    on, state = np.empty(len(z), bool), lead > 0
    for m in range(len(z) - 1, -1, -1):
        on[m] = state = leads[m] > (-price if state else price)
    return on


def _trusted(power: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The share to keep of an estimate. One that is all error would only take some of the voice."""
    return np.clip(1 - 3 * variance / (power + 1e-200), 0, 1)


def _amplitudes(z: np.ndarray, on: np.ndarray) -> np.ndarray:
    ignored = np.where(around(on.astype(float), 1) < 0.9, 1e9, 1)[:, None]
    r = _noise(z - around(z, 3))
    a = _steady(z, r * ignored)[0]
    steady, doubt = _steady(z, _noise(z - a) * ignored)
    q = _SWAY * abs(steady) ** 2 + np.quantile(r[on], 0.1, 0) / _SETTLING
    for _ in range(2):
        a, variance = mains.smooth_amplitudes(z, _noise(z - a) * ignored, q)
    sway = a - steady
    sway *= _trusted(np.mean(abs(sway[on]) ** 2, 0), variance[on].mean(0) / 2)
    a = (steady * _trusted(abs(steady) ** 2, doubt) + sway) * on[:, None]
    return a[:, : np.flatnonzero(a.any(0)).max(initial=0) + 1]


def _knots(trace: comb.MainsTrack, seconds: float) -> np.ndarray:
    """In seconds, from before the trace's margin or the signal's start to after their end."""
    first = max(0, trace.seconds[0] - _MARGIN_SECONDS) - 0.05
    times = np.arange(first, min(seconds, trace.seconds[-1] + _MARGIN_SECONDS) + 0.1, 0.02)
    cycles = np.cumsum(around(np.interp(times, *trace), 12)) * 0.02
    return np.interp(np.arange(cycles[0], cycles[-1]), cycles, times)


def find_hums(x: np.ndarray, rate: int, low: np.ndarray | None = None) -> Iterator[Hum]:
    """One for each time that it sounds. They do not overlap.

    `low` is x decimated to about `LOW_RATE`, if the caller has that already.
    """
    factor, seconds, taken = rate // LOW_RATE, len(x) / rate, -np.inf
    if low is None:
        low = decimated(x, factor)
    for trace in comb.traces(low, rate / factor):
        hertz, lasts = float(np.median(trace.hertz)), np.ptp(trace.seconds) + 1
        in_tune = min(abs(hertz / nominal - 1) for nominal in comb.MAINS) < _IN_TUNE
        throughout = lasts > max(seconds - 1, _SHORTEST_RECORDING if in_tune else 4) - 0.01
        if lasts < (_SHORTEST if in_tune else _SHORTEST_OFF_SPEED) and not throughout:
            continue
        times = _knots(trace, seconds)
        # The outer frames of a trace may hold only a little of the hum, unless the signal ends.
        first = trace.seconds[0] + 0.5 if trace.seconds[0] > 0.75 else 0
        last = trace.seconds[-1] - 0.5 if trace.seconds[-1] < seconds - 1 else seconds
        sure = slice(*np.searchsorted(times, [first, last]))
        knots = _locked(low, times * rate / factor, sure)
        z = _measured(low, knots, comb.TEETH)
        if not _is_hum(z[sure], in_tune):
            continue
        knots *= factor
        on = _sounding(z, sure) & (knots > taken)
        if on.sum() >= _DWELL:
            harmonics = int(min(_TOP_HERTZ, 0.49 * rate) / trace.hertz.max())
            yield Hum(knots, _amplitudes(_measured(x, knots, harmonics), on), hertz)
            taken = knots[on][-1]

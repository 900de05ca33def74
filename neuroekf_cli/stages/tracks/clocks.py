"""Where one track lies against another, from the sounds that both have heard.

The curves of onsets propose a lag. Single seconds of the waveforms must then confirm it. Each
talker has a lag of their own, by their place in the room, so those seconds lie on parallel lines,
whose slope is the drift between the clocks. The offset is midway between the outer lines.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.delay import find_delay
from neuroekf_cli.dsp.linear_prediction import convolve
from neuroekf_cli.scoring.timeline import Span
from neuroekf_cli.stages.tracks.sketch import HOP, RATE, Sketch

MOST_OFFSET = 300.0  # Seconds.
_MOST_DRIFT = 250e-6
_HOPS = RATE / HOP  # In a second.
_STRETCH, _STRETCHES, _PROPOSALS = 30, 12, 3  # Seconds of onsets, and how many are tried.
_REACH = 0.25  # Seconds around a proposed lag.
_EDGE = RATE // 10
_MAINS_PERIOD = RATE // 10  # Whole cycles of both 50 and 60 Hz.
_FADE_IN = np.hanning(2 * _EDGE)[:_EDGE]
_PROBES, _MOST_SECONDS = 16, 120
_TIGHT, _WANDER = 0.2e-3, 1e-6  # Seconds on one line scatter so much, and more in a long take.
_ROOM = 0.05  # The most seconds between the lines of one room.
_FEWEST, _LEAST_SHARE = 3, 0.4  # Of the seconds that show any lag, those that must be on a line.


class Clock(NamedTuple):
    """What happens t seconds into one track is `lag + t·(1 + drift)` seconds into the other."""

    lag: float = 0.0
    drift: float = 0.0

    def at(self, seconds: float) -> float:
        return self.lag + seconds * (1 + self.drift)

    def then(self, other: Clock) -> Clock:
        return Clock(other.at(self.lag), (1 + self.drift) * (1 + other.drift) - 1)

    def inverse(self) -> Clock:
        return Clock(-self.lag / (1 + self.drift), 1 / (1 + self.drift) - 1)


class Match(NamedTuple):
    clock: Clock
    apart: float  # The most seconds between the two tracks as they stand, at either end.
    first: float  # The first and last seconds that confirm it.
    last: float


class Jump(NamedTuple):
    """Between these two times of one track, the other's lag changes by `size` seconds."""

    after: float
    before: float
    size: float


def _proposals(a: Sketch, b: Sketch, centre: float, within: Span) -> Iterator[tuple[float, float]]:
    """(time, lag) in seconds, the clearest first."""
    size, found = round(_STRETCH * _HOPS), []
    reach = round((MOST_OFFSET + 5) * _HOPS)
    low, high = (round(seconds * _HOPS) for seconds in within)
    room = max(0, min(high, len(b.onsets) - round(centre * _HOPS) + reach) - size - low)
    for start in low + np.linspace(0, room, min(_STRETCHES, 1 - -2 * room // size)).astype(int):
        first = max(0, start + round(centre * _HOPS) - reach)
        ours = a.onsets[start : min(start + size, high)].astype(float)
        theirs = b.onsets[first : max(0, start + round(centre * _HOPS) + reach + size)]
        if ours.any() and theirs.any():
            scores = convolve(theirs - float(theirs.mean()), (ours - ours.mean())[::-1])
            lag = first + int(scores.argmax()) - (len(ours) - 1) - start
            found.append((scores.max() / (scores.std() + 1e-300), start + len(ours) / 2, lag))
    for _, time, lag in sorted(found, reverse=True)[:_PROPOSALS]:
        yield time / _HOPS, lag / _HOPS


def _lively(a: Sketch, b: Sketch, lag: float, count: int, low: float, high: float) -> np.ndarray:
    """Up to `count` whole seconds of `a` that `b` also has: the most eventful in each stretch."""
    low, high = max(low, 0, -lag), min(high, a.length / RATE, b.length / RATE - lag)
    seconds = np.arange(round(low), int(high))
    if len(seconds) <= count:
        return seconds
    sums = np.r_[0, np.cumsum(a.onsets, dtype=float)]
    events = np.diff(sums.take((np.r_[seconds, seconds[-1] + 1] * _HOPS).astype(int), mode="clip"))
    parts = np.array_split(np.arange(len(seconds)), count)
    return seconds[[part[events[part].argmax()] for part in parts]]


def _without_hum(sketch: Sketch, start: int, size: int) -> np.ndarray:
    """Two tracks that hold the same hum would match at any number of its cycles."""
    periods = -(-size // _MAINS_PERIOD)
    rows = sketch.read(start, periods * _MAINS_PERIOD).reshape(periods, _MAINS_PERIOD)
    return (rows - rows.mean(0)).ravel()[:size]


def _lags(a: Sketch, b: Sketch, time: float, lag: float, seconds: np.ndarray) -> np.ndarray:
    """(times, lags) of the seconds that show one."""
    found, taper = [], np.hanning(RATE) ** 0.25
    for second in seconds:
        reach = round((_REACH + _MOST_DRIFT * abs(second - time)) * RATE)
        ours = np.pad(_without_hum(a, second * RATE, RATE) * taper, reach)
        theirs = _without_hum(b, second * RATE + round(lag * RATE) - reach, len(ours))
        # Where both hold only a tone, the excerpts' edges would match if both were sharp.
        theirs[:_EDGE] *= _FADE_IN
        theirs[-_EDGE:] *= _FADE_IN[::-1]
        if (more := find_delay(ours, theirs, reach)) is not None:
            found.append((second + 0.5, (round(lag * RATE) + more) / RATE))
    return np.array(found).reshape(-1, 2).T


def _drift(times: np.ndarray, lags: np.ndarray, width: float) -> float:
    """The slope that brings the most pairs of seconds to one lag. No drift wins a close call."""
    first, second = np.triu_indices(len(times), 1)
    spans, steps = times[second] - times[first], lags[second] - lags[first]
    near = abs(steps) < _MOST_DRIFT * spans + 3 * width
    spans, steps = spans[near], steps[near]

    def weights(slope: float) -> np.ndarray:
        return np.exp(-0.5 * ((steps - slope * spans) / width) ** 2)

    slopes = np.arange(-_MOST_DRIFT, _MOST_DRIFT, width / np.ptp(times) / 2)
    slope = max(slopes, key=lambda slope: weights(slope).sum())
    for _ in range(4):
        slope = (weights(slope) * spans) @ steps / (weights(slope) @ spans**2 + 1e-300)
    return 0.0 if weights(0).sum() >= 0.8 * weights(slope).sum() else float(slope)


def _fitted(times: np.ndarray, lags: np.ndarray) -> tuple[Clock, np.ndarray] | None:
    """The clock, and the times that confirm it."""
    if len(times) < _FEWEST:
        return None
    width = max(_TIGHT, _WANDER * np.ptp(times))
    drift = _drift(times, lags, width)
    lines = lags - drift * times
    company = (abs(lines[:, None] - lines) < 2 * width).sum(1)
    near = abs(lines - lines[company.argmax()]) < _ROOM
    on = near & (company >= max(2, company.max() / 5))
    if company.max() < _FEWEST or on.mean() < _LEAST_SHARE:
        return None
    return Clock(float(lines[on].min() + lines[on].max()) / 2, drift), times[near]


def _confirmed(
    a: Sketch, b: Sketch, time: float, lag: float, around: float, within: Span
) -> Match | None:
    probes = _lively(
        a, b, lag, _PROBES, max(time - around, within[0]), min(time + around, within[1])
    )
    if _lags(a, b, time, lag, probes).shape[1] < _FEWEST:
        return None
    fitted = _fitted(*_lags(a, b, time, lag, _lively(a, b, lag, _MOST_SECONDS, *within)))
    if fitted is None:
        return None
    clock, times = fitted
    end = min(a.length / RATE, b.length / RATE - clock.lag)
    return Match(clock, max(abs(clock.lag), abs(clock.at(end) - end)), times[0], times[-1])


def match(a: Sketch, b: Sketch, expected: float = 0.0, within: Span | None = None) -> Match | None:
    """None if the two share no sound within five minutes of the `expected` lag.

    Only the seconds `within` a stretch of `a` are heard.
    """
    within = within or (0.0, a.length / RATE)
    if found := _confirmed(a, b, within[0], expected, np.inf, within):
        return found
    proposals = _proposals(a, b, expected, within)
    tried = (_confirmed(a, b, time, lag, _STRETCH / 2, within) for time, lag in proposals)
    return next(filter(None, tried), None)


def find_jump(a: Sketch, b: Sketch, found: Match) -> Jump | None:
    """Where a recorder was paused or dropped samples: another lag holds before or after `found`."""
    for edge, within in (
        (found.last, (found.last + 0.5, a.length / RATE)),
        (found.first, (0.0, found.first - 0.5)),
    ):
        other = match(a, b, found.clock.at(edge) - edge, within)
        if not other:
            continue
        early, late = (found, other) if edge < other.first else (other, found)
        size = late.clock.at(late.first) - early.clock.at(late.first)
        # A sound that is played twice comes out of order, and an echo's lag comes and goes.
        in_order = late.clock.at(late.first) > early.clock.at(early.last)
        if abs(size) > _ROOM and in_order and not _recurs(a, b, other, found):
            return Jump(early.last, late.first, size)
    return None


def _recurs(a: Sketch, b: Sketch, other: Match, found: Match) -> bool:
    """Whether the lag of `other` also shows between the seconds of `found`."""
    lag = other.clock.at(other.first) - other.first
    seconds = _lively(a, b, lag, _MOST_SECONDS, found.first + 0.5, found.last - 0.5)
    times, lags = _lags(a, b, other.first, lag, seconds)
    return bool(
        np.sum(abs(lags - other.clock.lag - times * other.clock.drift) < _ROOM / 2) >= _FEWEST
    )

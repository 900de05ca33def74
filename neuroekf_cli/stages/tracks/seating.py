"""Who belongs to which microphone, whatever the gains.

The level of microphone i over j is gᵢ − gⱼ + b while i's owner talks, and gᵢ − gⱼ − b while j's
does, where b is how far the bleed lies down. So the gains g differ by the middle of that range,
and with them taken out, the talker's own microphone is the loudest.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.delay import find_delay
from neuroekf_cli.stages.tracks.clocks import Clock
from neuroekf_cli.stages.tracks.sketch import HOP, RATE, Sketch

_SMOOTHING, _STEP, _MOST_STEPS = 13, 4, 40_000  # Hops.
_LOUD_DB, _EXTREME = 15.0, 3  # Under a track's loud level; percent.
_SILENT = 1e-8  # Of a track's highest power: what a gate or a fade leaves.
_TWO_TALKERS_DB = 13.0  # One voice varies by less between two microphones.
_FARTHER_DB, _QUIET_DB, _ONSET_WEIGHT = 12.0, 30.0, 4.0
# By how much one microphone is louder, and what that counts for. Gains are seldom so far apart.
_LOUDER_DB, _LOUDER_COUNTS_DB = (-20, -12, 12, 20), (-24, -3, 3, 24)
_FIRST_DB = 4.0  # What it counts to hear a sound first. A device's delay can feign that.
_SHARED_DB = 10.0  # A second microphone on a talker tells the others apart by so much more.
_OWNS_DB, _LEAST_STEPS = 3.0, 8


class Seating(NamedTuple):
    hears: np.ndarray  # (tracks, tracks): whether the row's has bleed of the column's.
    gains_db: np.ndarray  # Of the microphones. One without an owner counts as turned up.
    owners_db: np.ndarray  # Each owner's level in their own microphone, re full scale, or NaN.


def _curves(sketch: Sketch, clock: Clock, times: np.ndarray) -> np.ndarray:
    """The level in dB and the onsets at these times. NaN where the track is silent or has ended."""
    hops, window = (clock.lag + times * (1 + clock.drift)) * RATE / HOP, np.hanning(_SMOOTHING)
    if len(sketch.power) < _SMOOTHING:
        return np.full((2, len(times)), np.nan)
    power, onsets = (
        np.interp(
            hops, np.arange(len(curve)), np.convolve(curve, window / window.sum(), "same"), 0, 0
        )
        for curve in (sketch.power, sketch.onsets)
    )
    heard = power > _SILENT * power.max()
    return np.array([10 * np.log10(np.where(heard, power, np.nan)), onsets], np.float32)


def _is_loud(levels: np.ndarray) -> np.ndarray:
    if np.isnan(levels).all():
        return np.zeros(len(levels), bool)
    floor, top = np.nanpercentile(levels, [5, 98])
    return levels > max(top - _LOUD_DB, min(floor + 10, top - 3))


def _above_the_floor(levels: np.ndarray) -> np.ndarray:
    """Without the track's steady noise, which would make two talkers look like one."""
    if np.isnan(levels).all():
        return levels
    floor, top = np.nanpercentile(levels, [5, 98])
    power = 10 ** (levels.astype(float) / 10)
    steady = 10 ** (floor / 10) * (top > floor + 3)
    return 10 * np.log10(np.maximum(power - steady, steady / 10))


def _second(sketch: Sketch, middle: float) -> np.ndarray:
    return sketch.read(round((middle - 0.5) * RATE), RATE)


def _closeness(curves: np.ndarray, told: np.ndarray) -> float:
    """In dB. Of two microphones on one voice, the nearer has it further above the noise, and with
    onsets that the room has blunted less.
    """
    levels, onsets = curves
    above = min(levels[told].mean() - np.nanpercentile(levels, 5), _QUIET_DB)
    sharpness = 10 * np.log10(onsets[told].mean() + 1e-9)
    return float(above + _ONSET_WEIGHT * sharpness)


def _with_seconds(seating: Seating, middles: np.ndarray, ranges: np.ndarray) -> Seating:
    """A microphone without an owner may be a second one on a talker, as a boom is beside a lapel.

    Its level then follows that talker's microphone and no other, as an empty seat's does not.
    """
    hears, gains, owners = (part.copy() for part in seating)
    owned = ~np.isnan(seating.owners_db)
    for second in np.flatnonzero(~owned):
        talkers = sorted(np.flatnonzero(owned & hears[second]), key=lambda i: ranges[second, i])
        if not talkers or ranges[second, talkers[0]] >= _TWO_TALKERS_DB:
            continue
        first, *others = talkers
        if all(ranges[second, i] > ranges[second, first] + _SHARED_DB for i in others):
            hears[second, first] = hears[:, second] = False
            gains[second] = gains[first] + middles[second, first]
            owners[second] = owners[first] + middles[second, first]
    return Seating(hears, gains, owners)


def find_seating(
    sketches: Sequence[Sketch], clocks: Sequence[Clock], hears: np.ndarray, summed: bool
) -> Seating:
    """`clocks` lead from the common time to each track's own.

    Tracks that are to be `summed` keep each talker only once, since two copies make a comb.
    """
    count = len(sketches)
    end = max(s.length / RATE - c.lag for s, c in zip(sketches, clocks, strict=True))
    times = np.arange(0, end, max(_STEP * HOP / RATE, end / _MOST_STEPS))
    curves = np.array([_curves(s, c, times) for s, c in zip(sketches, clocks, strict=True)])
    levels = curves[:, 0]
    loud, hears = np.array([_is_loud(row) for row in levels]), hears.copy()
    voices = np.array([_above_the_floor(row) for row in levels])
    (middles, ranges), farther = np.zeros((2, count, count)), np.zeros(count, bool)
    for i, j in combinations(range(count), 2):
        told = (loud[i] | loud[j]) & np.isfinite(levels[i] - levels[j])
        hears[i, j] = hears[j, i] = hears[i, j] and told.any()
        if hears[i, j]:
            low, high = np.percentile((voices[i] - voices[j])[told], [_EXTREME, 100 - _EXTREME])
            middles[i, j], middles[j, i] = (low + high) / 2, -(low + high) / 2
            ranges[i, j] = ranges[j, i] = high - low
            if high - low < _TWO_TALKERS_DB:
                time = times[np.where(told, levels[i], -np.inf).argmax()]
                ours, theirs = (_second(sketches[k], clocks[k].at(time)) for k in (i, j))
                first = np.sign(find_delay(ours, theirs, RATE // 10) or 0)
                lead = _closeness(curves[i], told) - _closeness(curves[j], told)
                lead += float(np.interp(middles[i, j], _LOUDER_DB, _LOUDER_COUNTS_DB))
                farther[j if lead + _FIRST_DB * first >= 0 else i] = True
    laplacian = np.diag(hears.sum(1)) - hears  # Least squares on the differences.
    gains = np.linalg.lstsq(laplacian, middles.sum(1), rcond=None)[0] + _FARTHER_DB * farther
    fair, owners = np.nan_to_num(voices - gains[:, None], nan=-np.inf), np.full(count, np.nan)
    for i in range(count):
        own = loud[i] & (fair[i] > fair[hears[i]].max(0, initial=-np.inf) + _OWNS_DB)
        if own.sum() >= _LEAST_STEPS:
            owners[i] = 10 * np.log10(np.mean(10 ** (levels[i, own].astype(float) / 10)))
    seating = Seating(hears, gains + _FARTHER_DB / 2 * (np.isnan(owners) & ~farther), owners)
    return seating if summed else _with_seconds(seating, middles, ranges)

"""Finding clicks and dropouts as outliers of an AR model's innovation, and mending them.

A click begins where prediction from the past fails, and ends where prediction from the future
stops failing. Pitch pulses and plosives fail too, but the voice rings on after them, so bridging
them needs a long gap and removes little of the error. That is the test.

Lengths are in cells of about a millisecond.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import inlined, kernel
from neuroekf_cli.dsp.runs import closed, marked, runs, sums
from neuroekf_cli.stages.repair.band import Band, find_band
from neuroekf_cli.stages.repair.declick.click_odds import (
    FAINTEST,
    Bursts,
    RecentClicks,
    log_odds,
    peaks,
)
from neuroekf_cli.stages.repair.declick.innovation import Predictors
from neuroekf_cli.stages.repair.smoother import Smoother

_HOP, _LONGEST, _SIDE = 16, 6, 9
_PASSES = 3  # Each fit sees less of the clicks than the one before.
_DENSE = 0.015  # With a smaller share of suspect samples, two passes are enough.
_OUTLIER, _STILL_OUT = 16.0, 4.0  # Squared errors over their usual size.
# The least fall in the error, in dB, for a burst of one cell, and its rise for ten times that.
_CLICK_DB, _DECADE_DB = 24.5, 18.0
_TREBLE_DB, _ONSET_DB = 2.5, 10.0  # More where clicks stand out more, and where plosives stand.
_NOTE_RISE, _ATTACK = 1.2, 1.0  # Ratios of energies.
_DROPOUT_DB, _JUMP_DB = 10.0, 34.0
_SMOOTHER_ORDER = 8
_DOUBT = 10.0  # A click's variance is overstated, since a trace of it is worse than a loss.
_SHARP = 0.75  # The share of a burst's squared steps that makes one of them a jump.
_BOX = 2
_RINGING, _RINGS_FOR = 0.3, 2  # Of a click's peak, a sample away at its band's own rate; cells.
_ONE_CLICK = 2  # A codec splits a click into bursts that lie so close.


class Clicks(NamedTuple):
    places: np.ndarray  # Where each begins.
    variance: np.ndarray  # For each sample, that of its damage: 0 if sound, inf if lost.
    bridged: np.ndarray  # A first guess at the damaged samples.
    band: Band | None


def hop_size(rate: int) -> int:
    return _HOP * round(rate / 1000)


def _background(squares: np.ndarray, cell: int) -> np.ndarray:
    """Each cell's usual error: the larger median of its two sides, so onsets do not stand out."""
    cells = np.pad(squares.reshape(-1, cell) @ np.full(cell, 1 / cell), _SIDE, "edge")
    medians = np.sort(np.lib.stride_tricks.sliding_window_view(cells, _SIDE))[:, _SIDE // 2]
    return np.maximum(medians[: -_SIDE - 1], medians[_SIDE + 1 :])


def _last_bit(x: np.ndarray) -> float:
    """Of 16 bits, or of as few as 8 if the steps are so coarse. Rounding is not damage."""
    steps = np.abs(np.diff(x))
    return max(2.0**-15, steps.min(where=steps > 0, initial=2.0**-7))


@inlined
def _reach(squares: np.ndarray, at: int, way: int, cost: float, cell: int) -> int:
    """How far from `at` the errors stay above `cost`, but for lulls of half a cell."""
    balance, reach = 0.0, 0
    for step in range(1, (_LONGEST - 1) * cell):
        balance += squares[at + way * step] - cost
        if balance > 0:
            balance, reach = 0.0, step
        elif 2 * (step - reach) > cell:
            break
    return reach


@kernel
def _mark_outliers(
    forward: np.ndarray, backward: np.ndarray, usual: np.ndarray, t: int, end: int, mask: np.ndarray
) -> None:
    cell = len(mask) // len(usual)
    for c in range(t // cell, end // cell + 1):
        level = usual[c]
        while t < min(end, (c + 1) * cell):
            if min(forward[t], max(backward[t], backward[t - 1])) > _OUTLIER * level:
                start = t - _reach(forward, t, -1, _STILL_OUT * level, cell)
                t += _reach(backward, t, 1, _STILL_OUT * level, cell)
                mask[start : t + 1] = True
            t += 1


def _frozen(x: np.ndarray, cell: int, bit: float) -> np.ndarray:
    """Short runs of one value, as a lost buffer leaves. A flat crest is not one."""
    starts, ends = runs(x[1:] == x[:-1])
    short = (ends + 1 - starts >= max(4, cell // 4)) & (ends - starts <= _LONGEST * cell)
    starts, ends = starts[short], ends[short] + 1
    value, sides = x[starts], x[np.stack([starts - 1, ends])]
    lost = (np.abs(value) <= np.abs(sides).max(0)) & (np.abs(sides - value).max(0) > 4 * bit)
    return marked(starts[lost], ends[lost], len(x))


def _in_a_train(starts: np.ndarray, energy: np.ndarray, cell: int) -> np.ndarray:
    """Bursts among three alike and evenly spaced, at a pitch above 40 Hz."""
    if len(starts) < 3:
        return np.zeros(len(starts), bool)
    period, alike = np.diff(starts), np.abs(np.diff(np.log(energy + 1e-60))) < np.log(4)
    even = (np.abs(np.diff(period)) < 0.15 * period[1:] + cell / 4) & (period[1:] < 25 * cell)
    return np.convolve(even & alike[1:] & alike[:-1], np.ones(3)) > 0


def _onsets(x: np.ndarray, starts: np.ndarray, ends: np.ndarray, cell: int) -> np.ndarray:
    """Bursts after which the sound goes on 15 dB louder than it was."""
    squares, span = np.square(np.diff(x)), 4 * cell
    return sums(squares, ends, ends + span) > 30 * sums(squares, starts - span, starts)


def _struck(x: np.ndarray, starts: np.ndarray, ends: np.ndarray, span: int) -> np.ndarray:
    """Bursts that are the attack of a note: it rings on, and is not dwarfed by them."""
    squares = np.square(np.diff(x))
    before, after = sums(squares, starts - span, starts), sums(squares, ends, ends + span)
    return (after > _NOTE_RISE * before) & (sums(squares, starts - 1, ends) < _ATTACK * after)


def _jumps(x: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each burst: 1 or −1 if it is one step up or down, `_BOX` if a step and back, else 0."""
    jumps = np.zeros(len(starts), int)
    for i, (start, end) in enumerate(zip(starts, ends, strict=True)):
        steps = np.diff(x[start - 3 : end + 3])
        steps -= (steps[0] + steps[-1]) / 2
        up, down = steps.argmax(), steps.argmin()
        rise, fall, most = steps[up] ** 2, steps[down] ** 2, _SHARP * (steps @ steps)
        if max(rise, fall) > most:
            jumps[i] = 1 if rise > fall else -1
        elif rise + fall > most and abs(up - down) > 3:
            jumps[i] = _BOX
    return jumps


def _offsets(
    starts: np.ndarray, ends: np.ndarray, jumps: np.ndarray, sure: np.ndarray, cell: int
) -> tuple[np.ndarray, np.ndarray]:
    """What follows a jump is displaced but smooth: up to the jump back, or while it decays."""
    back = (jumps[:-1] * jumps[1:] == -1) & (ends[1:] - starts[:-1] <= _LONGEST * cell)
    opens = np.flatnonzero(back & (sure[:-1] | sure[1:]))
    lone = sure & (jumps != 0)
    lone[opens] = lone[opens + 1] = False
    decayed = np.where(jumps == _BOX, ends, np.maximum(ends, starts + 3 * cell // 2))
    return np.r_[starts[opens], starts[lone]], np.r_[ends[opens + 1], decayed[lone]]


def _local_mean(values: np.ndarray, places: np.ndarray, cell: int) -> np.ndarray:
    reach = cell // 8
    return np.mean([values[places + k] for k in range(-reach, reach + 1)], 0)


def _add_ringing(
    variance: np.ndarray,
    clicks: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    band: Band,
    cell: int,
) -> None:
    """A band's edge makes a click ring on both sides, with a size that falls as 1/t."""
    away = np.arange(-_RINGS_FOR * cell, _RINGS_FOR * cell + 1)
    shape = np.square(_RINGING / np.maximum(1, band.edge * np.abs(away)))
    for start, end in zip(starts, ends, strict=True):
        peak = start + np.abs(clicks[start:end]).argmax()
        variance[peak + away] += clicks[peak] ** 2 * shape


def _bursts(
    x: np.ndarray, frozen: np.ndarray, own: slice, hop: int, bit: float, band: Band | None
) -> tuple[Bursts, Predictors, np.ndarray, np.ndarray, np.ndarray]:
    """With the last models, their forward and backward errors, and x with the bursts bridged."""
    cell = hop // _HOP
    order = min(64, 8 + cell // 2)
    models, fitted_to = Predictors(x, hop, order, band), x
    forward, backward = models.squared_errors(x), models.squared_errors(x, backward=True)
    rest = forward  # The errors that are left once the suspect samples are bridged.
    for done in range(1, _PASSES + 1):
        usual = _background(rest, cell) + bit * bit / 10
        suspect = frozen.copy()
        _mark_outliers(forward, backward, usual, own.start, own.stop, suspect)
        bridged = models.bridge(x, suspect)
        last = done == _PASSES or (done > 1 and suspect.mean() < _DENSE)
        if not last:
            stale, fitted_to = models.hops_near(bridged != fitted_to), bridged
            models.refit(bridged, stale)
            forward = models.squared_errors(x, hops=stale, elsewhere=forward)
            backward = models.squared_errors(x, backward=True, hops=stale, elsewhere=backward)
        rest = models.squared_errors(bridged, hops=models.hops_near(suspect), elsewhere=forward)
        if last:
            break
    starts, ends = runs(suspect)
    # A recording's own ends are steps too.
    keep = (
        (starts > own.start + 2) & (ends < own.stop - 2) & (ends - starts <= (_LONGEST + 2) * cell)
    )
    starts, ends = starts[keep], ends[keep]
    error, level = sums(forward, starts, ends + order), usual[starts // cell]
    left = sums(rest, starts, ends + order) + level
    return Bursts(starts, ends, error, left, level), models, forward, backward, bridged


def find_clicks(
    samples: np.ndarray,
    rate: int,
    history: RecentClicks,
    in_music: Callable[[np.ndarray], np.ndarray],
) -> Clicks:
    """In the next window of a channel. `in_music` tells at which places a note may be struck."""
    hop = hop_size(rate)
    cell, pad = hop // _HOP, 2 * hop
    own, raw = slice(pad, pad + len(samples)), np.pad(samples, (pad, pad + -len(samples) % hop))
    bit = _last_bit(raw)
    voice = max(history.voice(raw[pad:-pad].reshape(-1, hop)), bit)
    frozen = _frozen(raw, cell, bit)  # No filter has been at samples that are still equal.
    band = None if frozen.any() else find_band(samples, rate, FAINTEST * voice)
    x = band.tapered(raw) if band else raw
    bursts, models, forward, backward, bridged = _bursts(x, frozen, own, hop, bit, band)

    starts, ends, error, left, level = bursts
    dropout = sums(frozen, starts, ends) > 0
    needed = _CLICK_DB + _DECADE_DB * np.log10((ends - starts) / cell)
    needed += _TREBLE_DB * (rate > 24000)
    needed += _ONSET_DB * _onsets(bridged, starts, ends, cell)
    stands_out = error > left * 10 ** (np.where(dropout, _DROPOUT_DB, needed) / 10)
    jumps = np.zeros(len(starts), int)
    loud = ~dropout & (error > 100 * level)
    jumps[loud] = _jumps(x, starts[loud], ends[loud])
    stands_out |= (jumps != 0) & (error > level * 10 ** (_JUMP_DB / 10))
    if (struck := in_music(starts - pad)).any():
        struck &= _struck(x, starts, ends, 8 * cell)
    lone, removed = ~_in_a_train(starts, error, cell) & ~struck, (x - bridged) / voice
    odds = np.where(lone, log_odds(bursts, forward, removed, cell, band is not None), -np.inf)
    stands_out &= lone
    sure = history.clicks(odds, stands_out, peaks(np.abs(removed), starts, ends))
    sure |= stands_out & dropout

    lost = marked(*_offsets(starts, ends, jumps, sure, cell), len(x))
    lost |= marked(starts[sure & dropout], ends[sure & dropout], len(x))
    damaged = lost | marked(starts[sure] - cell // 16, ends[sure] + cell // 3, len(x))
    # White noise of this variance would give the errors seen. A pitch pulse that a click touches
    # has small errors for its size, so it is mostly kept.
    places, variance = np.flatnonzero(damaged), np.zeros(len(x))
    seen = np.minimum(_local_mean(forward, places, cell), _local_mean(backward, places, cell))
    variance[places] = _DOUBT * seen / np.square(models.a).sum(1)[places // hop] + 1e-30
    variance[lost] = np.inf
    if band:
        _add_ringing(variance, raw - bridged, starts[sure], ends[sure], band, cell)
    places = runs(closed(damaged, _ONE_CLICK * cell))[0] - pad
    return Clicks(places, variance[own], np.where(damaged, bridged, raw)[own], band)


def mend_clicks(samples: np.ndarray, clicks: Clicks, rate: int) -> np.ndarray:
    """Smooth the damaged samples, with a model long enough to know the pitch."""
    hop, damaged = hop_size(rate), clicks.variance > 0
    cell = hop // _HOP
    smoother = Smoother(clicks.bridged, damaged, hop, _SMOOTHER_ORDER * cell, clicks.band)
    gaps, y, r = smoother.gaps, samples[damaged], clicks.variance[damaged]
    smoother.smooth(smoother.fit(), gaps, y, r)
    # A dull click is larger than its errors suggest, and the first estimate shows by how much.
    removed = np.zeros(len(smoother.x))
    removed[gaps] = np.square(y - smoother.x[gaps])
    smoother.smooth(smoother.fit(), gaps, y, np.maximum(r, 3 * _local_mean(removed, gaps, cell)))
    return smoother.samples

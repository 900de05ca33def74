"""The buzz that a mobile phone's transmitter induces: one pulse in each GSM frame that it sends.

The frames keep a crystal's time, but any of them may be left out, so this is no steady hum.
Harmonic k of frame m is measured as

    z[m, k] = g[m]·p[k] + v        p: the pulse      g: its size in that frame, or 0

where the variance r of v is the power of whatever else is heard there. The pulse and the sizes are
fitted in turn by weighted least squares, so the pauses in the speech teach the pulse.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.runs import closed
from neuroekf_cli.stages.repair.series import around

_MULTIFRAME = 26  # Frames. A call leaves out one of them.
HERTZ = _MULTIFRAME / 0.12
_LOW_HARMONICS, _TOP_HERTZ = 8, 16000
_BLOCK = 4 * _MULTIFRAME  # Two of these, or a second, are searched together.
_COHERENT, _FEWEST_HARMONICS = 4.0, 4  # A harmonic's power over what chance gives.
_CLOCKS_APART, _CLOCK_DOUBTS = 300e-6, (100e-6, 30e-6, 10e-6)  # At first, and in each later round.
_CENTRE = 0.3  # Where the pulse is put in its frame, so that its tail has room.
_TAIL = 0.2  # What is left of a tail after a frame, as behind a high-pass at 55 Hz.
_PASSES, _POINTS = 5, 2048
_SWAY, _FAINTEST = 0.1, 0.1  # A pulse's size: its spread around its neighbours', and its least.
# Log odds that a frame is sent, and what is added for each sent one so many frames away.
_ALONE, _NEIGHBOURS = -7.0, {1: 2.0, _MULTIFRAME: 2.5, 2 * _MULTIFRAME: 1.0, 4 * _MULTIFRAME: 1.0}
_USUAL = 0.5  # The weight of the usual size, 1, in the mean of the sizes around a frame.
_BRIEF, _FEWEST_BREAKS = 0.85, 3  # The share of a pulse's steps that lie near its middle.
_FEWEST_SENT = 8


class Buzz(NamedTuple):
    first: float  # The sample at which frame 0 begins.
    period: float  # Samples.
    sizes: np.ndarray
    pulse: np.ndarray  # One frame, finely sampled.

    def samples(self, count: int) -> np.ndarray:
        """`pulse` begins with the tails of those before it, which is put right after a break."""
        frames, way = np.divmod((np.arange(count) - self.first) / self.period, 1)
        frames, shape = frames.astype(int), np.interp(way * _POINTS, np.arange(_POINTS), self.pulse)
        earlier = np.convolve(self.sizes, np.r_[0, (1 - _TAIL) * _TAIL ** np.arange(8)])
        tails = (earlier[frames] - self.sizes[frames]) * self.pulse[0] * _TAIL**way
        return self.sizes[frames] * shape + tails

    def length(self, start: int, end: int) -> float:
        """For how many of these samples it is on, with the short breaks in it."""
        edges = self.first + self.period * np.arange(len(self.sizes) + 1)
        return float(np.diff(edges.clip(start, end)) @ closed(self.sizes > 0, _BLOCK))


def _measured(steps: np.ndarray, first: float, period: float, harmonics: int) -> np.ndarray:
    """z (frames, harmonics), for frames from `first` ≤ 0 to past the end."""
    size, orders = round(period), np.arange(1, harmonics + 1)
    starts = first + period * np.arange((len(steps) - first) // period + 1)
    whole = np.round(starts).astype(int)
    rows = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 3 * size), size)[whole + 3 * size]
    angles = 2 * np.pi / period * np.outer(np.arange(size), orders)
    z = rows @ np.cos(angles) - 1j * (rows @ np.sin(angles))
    turns = np.exp(2j * np.pi / period * (starts - whole))
    return z * np.cumprod(np.broadcast_to(turns[:, None], z.shape), 1) / period


def _power(z: np.ndarray) -> np.ndarray:
    return z.real**2 + z.imag**2


def _coherent(z: np.ndarray) -> np.ndarray:
    """The frames of each second in which several harmonics keep their phase."""
    parts = z[: len(z) // _BLOCK * _BLOCK].reshape(-1, 4, _MULTIFRAME, z.shape[1])
    sums = (parts.sum(2) / np.sqrt(_power(parts).sum(2) + 1e-100)).sum(1)
    # A voice that passes through this pitch is coherent for a moment, and seldom in both halves.
    agree = (sums[1:] * sums[:-1].conj()).real / 2
    found = (agree > _COHERENT).sum(1) >= _FEWEST_HARMONICS
    marks = (np.r_[found, False] | np.r_[False, found]).repeat(_BLOCK)
    return _resized(marks, len(z))


def _drift(weighted: np.ndarray, most: float) -> float:
    """The change of period, up to this share, that best lines up the frames' harmonics."""
    parts = np.add.reduceat(weighted, np.arange(0, len(weighted), _MULTIFRAME))
    cycles = np.outer(_MULTIFRAME * np.arange(len(parts)), np.arange(1, parts.shape[1] + 1))
    drifts = np.linspace(-most, most, 61)
    scores = [_power((parts * np.exp(2j * np.pi * d * cycles)).sum(0)).sum() for d in drifts]
    return float(drifts[np.argmax(scores)])


def _noise(error: np.ndarray) -> np.ndarray:
    power = around(around(_power(error), 2).T, 1).T
    return power + 1e-9 * power.mean() + 1e-100


def _pulse(z: np.ndarray, sizes: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Harmonics that are all error are left out."""
    variance = 1 / (sizes**2 @ (1 / r) + 1e-100)
    p = sizes @ (z / r) * variance
    return p * np.clip(1 - 2 * variance / (_power(p) + 1e-200), 0, 1)


def _beside(values: np.ndarray, lag: int) -> np.ndarray:
    padded = np.pad(values, lag)
    return padded[: -2 * lag] + padded[2 * lag :]


def _sizes(seen: np.ndarray, variance: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """g, from its measurements and from the frames that were last thought to be `sent`."""
    weights = sent / (variance + _SWAY**2)
    level = (around(weights * seen, _MULTIFRAME) + _USUAL) / (around(weights, _MULTIFRAME) + _USUAL)
    spread = variance + (_SWAY * level) ** 2
    odds = (seen - level / 2) * level / spread
    odds += _ALONE + sum(weight * _beside(sent * 1.0, lag) for lag, weight in _NEIGHBOURS.items())
    sizes = seen + (level - seen) * variance / spread
    return np.where((odds > 0) & (level > _FAINTEST), np.maximum(sizes, 0), 0)


def _shape(p: np.ndarray) -> np.ndarray:
    return _POINTS * np.fft.irfft(np.r_[0, p], _POINTS)


def _matched(z: np.ndarray, p: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The size of the pulse that each frame shows, and its variance."""
    variance = 1 / (2 / r @ _power(p) + 1e-100)
    return 2 * ((z / r) @ p.conj()).real * variance, variance


def _resized(marks: np.ndarray, length: int) -> np.ndarray:
    return np.pad(marks, (0, length))[:length]


def _first_pulse(z: np.ndarray, near: np.ndarray) -> np.ndarray:
    """From frames of which only some were sent. The quiet ones must not count most."""
    r = _noise(z)
    return _pulse(z, near * 1.0, r + np.median(r[near], 0))


def _fitted(z: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """p and g, from a first guess at g. None if they are not a phone's."""
    p = _first_pulse(z, sizes > 0)
    for _ in range(_PASSES):
        r = _noise(z - np.outer(sizes, p))
        p = _pulse(z, sizes, r)
        seen, variance = _matched(z, p, r)
        sizes = _sizes(seen, variance, sizes > 0)
        if not sizes.any():
            return None
    # A note at this pitch fills its cycle, and keeps most of its size from one to the next.
    energy = _shape(p) ** 2
    brief = energy[abs(np.arange(_POINTS) / _POINTS - _CENTRE) < 0.2].sum() > _BRIEF * energy.sum()
    least, most = seen - 2 * np.sqrt(variance), abs(seen) + 2 * np.sqrt(variance)
    breaks = (sizes[:-1] > 0) & (most[1:] < least[:-1] / 2)
    return (p, sizes) if brief and breaks.sum() >= _FEWEST_BREAKS else None


def find_buzz(x: np.ndarray, rate: int, low: np.ndarray, low_rate: float) -> Buzz | None:
    """`low` is x at about 4 kHz. The search needs no more, and most recordings end there."""
    if len(x) < 2 * _BLOCK * rate / HERTZ:
        return None
    z = _measured(np.diff(low), 0, low_rate / HERTZ, _LOW_HARMONICS)
    if not (near := _coherent(z)).any():
        return None
    period = rate / HERTZ * (1 + _drift(z * near[:, None] / np.sqrt(_noise(z)), _CLOCKS_APART))
    # Steps are measured, since a voice's bass would leak into every harmonic.
    steps, harmonics = np.diff(x, prepend=x[0]), int(min(_TOP_HERTZ, 0.49 * rate) / HERTZ)
    first, sent = 0.0, near
    for doubt in _CLOCK_DOUBTS:  # Each round finds more of the frames that were sent.
        z = _measured(steps, first, period, harmonics)
        r, sent = _noise(z), _resized(sent, len(z))
        period *= 1 + _drift(z * sent[:, None] / np.sqrt(r), doubt)
        z = _measured(steps, first, period, harmonics)
        r, sent = _noise(z), _resized(sent, len(z))
        p = _first_pulse(z, sent)
        seen, variance = _matched(z, p, r)
        least = seen - 2 * np.sqrt(variance)
        sent = least > max(np.quantile(least[sent], 0.97) / 2, 0)
        if sent.sum() < _FEWEST_SENT:
            return None
        middle = -np.angle(np.fft.rfft(_shape(p) ** 2)[1]) / (2 * np.pi) % 1
        first += (middle - _CENTRE) * period
        if first > 0:
            first, sent = first - period, np.r_[False, sent]

    z = _measured(steps, first, period, harmonics)
    if not (fitted := _fitted(z, _resized(sent, len(z)) * 1.0)):
        return None
    p, sizes = fitted
    differencing = 1 - np.exp(-2j * np.pi / period * np.arange(1, harmonics + 1))
    return Buzz(first, period, sizes, _shape(p / differencing))

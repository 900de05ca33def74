"""Carrying a voice across a gap by its pitch: the last cycle before it turns into the first after.

An AR model's prediction dies away, and keeps its pitch while the voice glides. This does neither.
"""

from __future__ import annotations

import math

import numpy as np

from neuroekf_cli.compute.envelope import dot
from neuroekf_cli.compute.jit import kernel

_HIGHEST, _LOWEST = 400, 65  # Hertz.
_VOICED, _GLIDE = 0.5, 1.33  # The least likeness of two cycles, and the most change of pitch.
_POINTS = 128


@kernel
def _period(x: np.ndarray, shortest: int, longest: int, least: int) -> tuple[int, float]:
    """The lag at which the end of x best repeats, and its correlation less a charge for length."""
    best, likeness = 1, -1.0
    for lag in range(shortest, min(longest, len(x) - least)):
        count = min(max(least, lag), len(x) - lag)
        now, then = len(x) - count, len(x) - count - lag
        energy = dot(x, now, x, now, count) * dot(x, then, x, then, count)
        found = dot(x, now, x, then, count) / math.sqrt(energy + 1e-200) - 0.1 * lag / longest
        if found > likeness:
            best, likeness = lag, found
    return best, likeness


def last_cycle(x: np.ndarray, rate: int) -> tuple[np.ndarray, bool]:
    """And whether it is a voice's."""
    lag, likeness = _period(np.ascontiguousarray(x), rate // _HIGHEST, rate // _LOWEST, rate // 125)
    return x[-lag:] if likeness > -1 else x, likeness > _VOICED


def _repeated(cycle: np.ndarray, phase: np.ndarray) -> np.ndarray:
    return np.interp(phase % 1 * len(cycle), np.arange(len(cycle) + 1), np.r_[cycle, cycle[0]])


def _noise_like(x: np.ndarray, count: int) -> np.ndarray:
    """With the spectrum of x, and the same each time."""
    size, taper = 2 * max(count, len(x)), np.hanning(len(x) + 2)[1:-1]
    white = np.fft.rfft(np.random.default_rng(len(x)).normal(size=size))
    return np.fft.irfft(white * np.abs(np.fft.rfft(x * taper, size)))[:count] / np.sqrt(
        taper @ taper
    )


def carried(past: np.ndarray, future: np.ndarray, count: int, rate: int) -> np.ndarray:
    """The gap's samples. `future` is reversed. A side with no pitch goes on as noise."""
    (first, voiced_before), (last, voiced_after) = (last_cycle(x, rate) for x in (past, future))
    last, at, near = last[::-1], np.arange(count), rate // 100
    way = (at + 0.5) / count
    if voiced_before and voiced_after and 1 / _GLIDE < len(first) / len(last) < _GLIDE:
        one, other = (
            np.fft.rfft(_repeated(c, np.arange(_POINTS) / _POINTS)) for c in (first, last)
        )
        shift = np.fft.irfft(one * other.conj()).argmax() / _POINTS
        phase = np.r_[0, np.cumsum((1 - way) / len(first) + way / len(last))]
        # The pitch bends just enough to arrive in step.
        phase = phase[:-1] + ((shift - phase[-1] + 0.5) % 1 - 0.5) * way**2 * (3 - 2 * way)
        x = (1 - way) * _repeated(first, phase) + way * _repeated(last, phase - shift)
    else:
        before, after = (_noise_like(x[-near:], count) for x in (past, future))
        if voiced_before:
            before = _repeated(first, at / len(first))
        if voiced_after:
            after = _repeated(last, (at - count) / len(last))
        x = before + (after - before) * np.sin(np.pi / 2 * way) ** 2
    # Levels change evenly in decibels, more than in amplitude.
    a, b = first.std() + 1e-100, last.std() + 1e-100
    return x * np.sqrt(a ** (1 - way) * b**way / (a * (1 - way) + b * way))

"""Finding dropouts, and filling them with a two-filter smoother.

Each side has its own AR model, long enough to span the pitch. With nothing measured, a Kalman
filter only predicts: one runs forwards into the gap and one backwards, and the smoother weighs
them by their variances (the two-filter form). That joins both edges exactly. Further in, most of
the signal is taken from `cycles`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64

from neuroekf_cli.compute.envelope import dot
from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.dsp.runs import runs
from neuroekf_cli.stages.repair.fill_gaps.cycles import carried

LONGEST_SECONDS = 0.1205
_SHORTEST_SECONDS, _LONGEST_COUNTED = 0.002, 1.0
_SIDE_SECONDS, _ORDER_SECONDS = 0.03, 0.015
_BY_PITCH, _JOIN_SECONDS = 0.7, 0.006


class Gaps(NamedTuple):
    starts: np.ndarray
    ends: np.ndarray
    fillable: np.ndarray


def _power(x: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
    return x[(starts[:, None] + np.arange(count)).clip(0, len(x) - 1)].var(1)


def find_gaps(x: np.ndarray, rate: int) -> Gaps:
    """Silence that cuts sound off. A pause or a gate's silence begins where the sound has faded."""
    size, tiny = np.abs(x), 1e-3 * np.sqrt(x @ x / len(x))
    starts, ends = runs(size <= tiny)
    long_enough = ends - starts >= _SHORTEST_SECONDS * rate
    starts, ends = starts[long_enough], ends[long_enough]
    if not len(starts):
        return Gaps(starts, ends, np.zeros(0, bool))
    edge, near = rate // 500, rate // 100
    frames = x[: len(x) // near * near].reshape(-1, near)
    heard = frames[(np.abs(frames) > tiny).mean(1) > 0.5].var(1)
    floor = np.quantile(heard, 0.1) if len(heard) else 0.0
    before, after = _power(x, starts - near, near), _power(x, ends, near)
    last, first = _power(x, starts - edge, edge), _power(x, ends, edge)
    # In a coarse format a faint sound is mostly zeros, so the edges must be well over one step.
    step = size.min(initial=np.inf, where=size > 0)
    faintest = np.maximum(
        max(tiny, 2 * step) ** 2, 50 * _power(x, (starts + ends - edge) // 2, edge)
    )
    inner = (starts > 0) & (ends < len(x))
    abrupt = (np.maximum(last, first) > 4 * faintest) & (np.minimum(before, after) > faintest)
    abrupt &= inner & (last > before / 100)
    loud, brief = inner & (before > 8 * floor), ends - starts <= LONGEST_SECONDS * rate
    cuts_a_word = abrupt & (np.min([before, last, first, after], 0) > 12 * floor)
    # A long silence after faint sound shows a gate, which has closed the brief ones too. But a gate
    # cuts no word, so beside such a gap it is an outage that began in a pause.
    if np.any(~brief & ~loud) and not np.any(cuts_a_word & brief):
        abrupt = cuts_a_word
    found = abrupt & (brief | (loud & (ends - starts <= _LONGEST_COUNTED * rate)))
    return Gaps(starts[found], ends[found], brief[found])


@kernel
def _burg(f: np.ndarray, b: np.ndarray, a: np.ndarray, spare: np.ndarray) -> None:
    a[0] = 1.0
    for m in range(1, len(a)):
        count = len(f) - m
        k = -2 * dot(f, m, b, 0, count) / (dot(f, m, f, m, count) + dot(b, 0, b, 0, count) + 1e-200)
        for n in range(count):
            u, v = f[uint64(m + n)], b[n]
            f[uint64(m + n)], b[n] = u + k * v, v + k * u
        for j in range(m + 1):
            spare[j] = a[m - j]
        for j in range(m + 1):
            a[j] += k * spare[j]


@kernel
def _run_on(mirror: np.ndarray, x: np.ndarray) -> None:
    order = len(mirror)
    for n in range(order, len(x)):
        x[n] -= dot(mirror, 0, x, n - order, order)


def burg(x: np.ndarray, order: int) -> tuple[np.ndarray, float]:
    """A stable error filter [1, −a₁, …], and its innovation variance q.

    Burg's recursion on the forward and backward errors:
    k = −2Σfb / Σ(f² + b²),  (f, b) = (f + kb, b + kf),  a += k·reversed(a)
    """
    f, a = np.array(x, float), np.zeros(order + 1)
    _burg(f, f.copy(), a, a.copy())
    return a, float(np.mean(f[order:] ** 2))


def predict(past: np.ndarray, order: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The next samples and their variances: x[n] = Σ aⱼx[n − j], and P[n] = q·Σ h[j ≤ n]².

    h is the model's impulse response.
    """
    a, q = burg(past, order)
    x, h = np.r_[past[-order:], np.zeros(count)], np.zeros(order + count)
    h[order] = 1
    for series in (x, h):
        _run_on(a[:0:-1].copy(), series)
    return x[order:], (q + 1e-200) * np.cumsum(h[order:] ** 2)


def _between(past: np.ndarray, future: np.ndarray, count: int, rate: int) -> np.ndarray:
    """x = (P_b·x_f + P_f·x_b) / (P_f + P_b). `future` is reversed, so that both end at the gap."""
    (forward, P_f), (backward, P_b) = (
        predict(x, min(round(_ORDER_SECONDS * rate), len(x) // 2), count) for x in (past, future)
    )
    # A model also goes stale, and has nothing to say where the other side begins. A quiet side is
    # no likelier to be right than a loud one, so each variance counts against its own last value.
    way = (np.arange(count) + 0.5) / count
    P_f, P_b = (P / P[-1] * way / (1 - way) for P in (P_f, P_b))
    return (P_b[::-1] * forward + P_f * backward[::-1]) / (P_f + P_b[::-1])


def fill_gaps(x: np.ndarray, gaps: Gaps, wanted: np.ndarray, rate: int) -> np.ndarray:
    """With the wanted gaps filled, in order: a side may hold an earlier gap, but no later one."""
    if not wanted.any():
        return x
    x, side = x.copy(), round(_SIDE_SECONDS * rate)
    limits = np.r_[gaps.starts[1:], len(x)]
    for start, end, limit in zip(
        gaps.starts[wanted], gaps.ends[wanted], limits[wanted], strict=True
    ):
        past, future = x[max(0, start - side) : start], x[end : min(end + side, limit)][::-1]
        past, future = (np.pad(part, (max(0, 2 - len(part)), 0)) for part in (past, future))
        smoothed, at = _between(past, future, end - start, rate), np.arange(end - start)
        share = _BY_PITCH * np.minimum(1, np.minimum(at, at[::-1]) / (_JOIN_SECONDS * rate))
        x[start:end] = smoothed + share * (carried(past, future, end - start, rate) - smoothed)
    return x

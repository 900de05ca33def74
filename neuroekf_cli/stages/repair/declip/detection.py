"""The one detector of clipping, for `--declip`, its warning and `clipped_share`.

It knows flat tops at any level, tops that a coupling capacitor has tilted, and peaks that wrapped.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.runs import holding, runs
from neuroekf_cli.errors import flag
from neuroekf_cli.scoring.catalogue import Outcome
from neuroekf_cli.stages.repair.smoother import fit_lags

WINDOW, CONTEXT = 96, 5  # Hops.
_HOP_SECONDS, _BINS, _FEW = 0.021, 4096, 24
_WIDTHS = (1, 2, 4, 8, 16, 32, 64, 128)  # Of a plateau, in bins.
_CORNER_HERTZ = (0.5, 150)  # Of the high-pass filters that tilt a top.
_STRAIGHT, _FEWEST_STRAIGHT = 0.004, 10  # A tilted top's bend in 1/8 ms, against its height.
_WRAP_SECONDS, _SMOOTHER_DB, _TURNS, _ORDER = 0.004, 4, 2, 12
# Error filters to start from: for dark vowels, and for ever brighter sounds.
_FIRST_MODELS = ((1, -2.7, 2.5, -0.78), (1, -1.6, 0.8), (1, -1, 0.7), (1, 0, 0.6), (1, 1, 0.6))
_PATIENCE = 6  # Groups of jumps in a window. If none of so many is a wrap, the rest are not tried.
_RIPPLES_DB = (0.25, 0.5, 1.0)
_WORTH_A_WARNING = 1e-3


class Plateau(NamedTuple):
    """Samples from `low` to `high` were clipped. Dither and rounding give the band its width."""

    low: float
    high: float

    def holds(self, samples: np.ndarray) -> np.ndarray:
        return (samples >= self.low) & (samples <= self.high)


FULL_SCALE = Plateau(32766 / 32768, 1.0)


class Clipping(NamedTuple):
    samples: np.ndarray  # The window, with its wrapped peaks put back.
    level: np.ndarray  # The same, as it was before the capacitor.
    sides: np.ndarray  # 1 or −1 for each sample on a top, and else 0.
    leak: float = 0.0  # The capacitor's corner, in radians per sample.


def hop_size(rate: int) -> int:
    return round(_HOP_SECONDS * rate)


def find_plateau(samples: np.ndarray) -> Plateau | None:
    """The band above the mean in which samples pile up, with few beyond it.

    A sine's crest holds 0.8 times the samples of a band four times as wide below it, and a
    plateau must hold twice as many. Clicks may lie beyond, so the band need not be the top one.
    """
    centred = samples - (mean := samples.mean())
    spread = np.sqrt(centred @ centred / len(samples))
    bottom = mean - spread / 2
    step = (samples.max() - bottom) / (_BINS - 0.5)
    if spread < 1e-6 or step <= 0:
        return None
    bins = ((samples[samples >= bottom] - bottom) / step).astype(np.intp)
    counts = np.bincount(bins, minlength=_BINS + 5 * _WIDTHS[-1])
    total = np.concatenate([[0], np.cumsum(counts)])
    used = np.flatnonzero(counts)
    # Coarse formats leave bins empty, so "below" reaches at least three values that occur.
    third_below = used[np.maximum(np.arange(len(used)) - 3, 0)]
    height = used - spread / 2 / step
    # With nothing below it, a faint pile is the flicker of a last bit, and no square wave.
    stands_out = height * step >= np.where(third_below < used, 0.7 * spread, 0.01)
    best, found = 0.0, None
    for width in _WIDTHS:
        inside = total[used + width] - total[used]
        above = total[used + 5 * width] - total[used + width]
        piled = stands_out & (inside >= 4 + 4 * width) & (8 * above <= inside)
        if not piled.any():
            continue
        below = total[used] - total[np.clip(used - 4 * width, 0, third_below)] + 1
        piled &= (inside >= 2 * below) & (height >= 16 * width)
        if not piled.any():
            continue
        evidence = np.where(piled, inside * np.log(4 * inside / (below + inside / 50)), 0)
        if evidence.max() > best:
            at, best = evidence.argmax(), evidence.max()
            top = min(used[at] + width, _BINS)
            found = Plateau(bottom + (used[at] - 0.01) * step, bottom + (top + width) * step)
    if found is None:
        return None
    # A strictly periodic signal repeats its crest, but that is never flat.
    starts, ends = runs(found.holds(samples))
    lengths = ends - starts
    return found if lengths.max() > min(2, lengths.min()) else None


def _find_rippled(samples: np.ndarray) -> Plateau | None:
    """A top that resampling or a lossy codec has blurred. A sine's crest piles up by only 2.4."""
    peak = samples.max()
    if peak < 1e-3:
        return None
    depths = 20 * np.log10(peak / samples[samples > peak / 2])
    total = np.r_[0, np.cumsum(np.bincount((20 * depths).astype(np.intp), minlength=122))]
    for width in (round(20 * ripple) for ripple in _RIPPLES_DB):
        top = np.arange(0, 60)
        pile, below = total[top + width] - total[top], total[top + 2 * width] - total[top + width]
        clear = (pile > 4 * below + 2 * np.sqrt(4 * below + 1) + 12) & (2 * total[top] < pile)
        # A coarse format or a periodic signal leaves most levels unused.
        if clear.any() and np.count_nonzero(np.diff(total)) > 60 and samples.min() < 0:
            return Plateau(peak * 10 ** (-(np.argmax(clear * pile) + width) / 400), peak)
    return None


def _levelled(y: np.ndarray, rate: int) -> tuple[np.ndarray, float] | None:
    """The signal before a first-order high-pass, and its leak, if there are tilted tops to fit.

    On a top, y + leak·Σy is constant. An offset that was added later puts a ramp into that sum.
    """
    stride = rate // 8000
    few = y[::stride]
    middle, fall = few[1:-1], (few[:-2] - few[2:]) / (2 * stride)
    bend = np.abs(few[:-2] - 2 * middle + few[2:])
    (at,) = np.nonzero(
        (np.abs(middle) > 0.3 * np.abs(few).max()) & (bend < _STRAIGHT * abs(middle))
    )
    leaks, (least, most) = fall[at] / middle[at], 2 * np.pi * np.array(_CORNER_HERTZ) / rate
    likely = (leaks > least) & (leaks < most)
    if likely.sum() < _FEWEST_STRAIGHT:
        return None
    typical = np.median(leaks[likely])
    at = (at[(leaks > typical / 2) & (leaks < 2 * typical)] + 1) * stride
    total, ramp = np.cumsum(y) - y / 2, np.linspace(-1, 1, len(y))
    design = np.column_stack([total[at], ramp[at], y[at] > 0, y[at] < 0])
    weights, height = np.ones(len(at)), np.abs(y[at]).mean() if len(at) else 0
    for _ in range(12 * (len(at) >= _FEWEST_STRAIGHT)):  # Natural crests are among them.
        fit = np.linalg.lstsq(design * weights[:, None], -y[at] * weights)[0]
        misses = np.abs(design @ fit + y[at])
        weights = 1 / (1 + (misses / (2 * np.median(misses) + 1e-9 * height)) ** 2)
    if (
        weights.min(initial=1) == 1
        or np.median(misses) > 0.01 * height
        or not least < fit[0] < most
    ):
        return None
    level = y + fit[0] * total + fit[1] * ramp
    return level - level.mean(), float(fit[0])


def _roughness(x: np.ndarray) -> float:
    """The mean of the log spectrum, in dB, which is the least error of any linear prediction."""
    return float(np.mean(10 * np.log10(np.abs(np.fft.rfft(x * np.hanning(len(x)))) ** 2 + 1e-100)))


@kernel
def _search(
    x: np.ndarray,
    span: float,
    a: np.ndarray,
    sources: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Viterbi's search for the whole turns k that make Σ (a * (x + k·span))² least.

    A state is the present k, and keeps the cost and the last samples of its best path.
    """
    states, order = sources.shape[1], len(a) - 1
    for s in range(states):
        work[0, s, order] = 0.0 if s == states // 2 else 1e100
        for j in range(order):
            work[0, s, j] = x[0]
    for n in range(len(x)):
        old, new = work[n % 2], work[1 - n % 2]
        for s in range(states):
            new[s, order] = np.inf
        for p in range(states):
            error = x[n]
            for j in range(order):
                error += a[j + 1] * old[p, j]
            for s in range(states):
                cost = old[p, order] + (error + (s - states // 2) * span) ** 2
                if cost < new[s, order]:
                    new[s, order], sources[n, s] = cost, p
        for s in range(states):
            new[s, 0] = x[n] + (s - states // 2) * span
            for j in range(1, order):
                new[s, j] = old[sources[n, s], j - 1]
    s = states // 2
    for n in range(len(x) - 1, -1, -1):
        out[n], s = x[n] + (s - states // 2) * span, sources[n, s]


def _likeliest(x: np.ndarray, span: float, model: tuple[float, ...]) -> np.ndarray:
    """Unwrapping and refitting the AR model, in turn."""
    a, out = np.array(model, float), np.empty(len(x))
    sources, work = (
        np.zeros((len(x), 2 * _TURNS + 1), int),
        np.empty((2, 2 * _TURNS + 1, _ORDER + 1)),
    )
    taper, before = np.hanning(len(x)), np.empty(0)
    for _ in range(3):
        _search(x, span, a, sources, work, out)
        if np.array_equal(out, before):
            break
        before, tapered = out.copy(), out * taper
        lags = np.correlate(np.r_[tapered, np.zeros(_ORDER)], tapered)
        lags[0] *= 1 + 1e-6
        a = fit_lags(lags[None])[0][0]
    return out


def _unwrapped(x: np.ndarray, rate: int) -> np.ndarray:
    """An integer that overflows jumps by the whole range. Without such jumps, `x` itself."""
    top, bottom = x.max(), -x.min()
    if min(top, bottom) <= 0.7 * max(top, bottom):
        return x
    ceiling = 1.0 if 0.9 < max(top, bottom) <= 1 else max(top, bottom)
    steps, reach = np.abs(np.diff(x)), round(_WRAP_SECONDS * rate)
    jumps = np.flatnonzero(steps > ceiling)
    # A square wave or a sawtooth jumps too, but does not spend most of its time near the middle.
    if steps.max() < 1.5 * ceiling or np.mean(np.abs(x) > ceiling / 2) > 0.4:
        return x
    mended, tries = x.copy(), 0
    for group in np.split(jumps, np.flatnonzero(np.diff(jumps) > 2 * reach) + 1):
        part = mended[max(0, group[0] - reach) : group[-1] + reach]
        if tries >= _PATIENCE and np.array_equal(mended, x):  # Loud hiss jumps as far.
            break
        if len(part) > 2 * _ORDER:
            tries += 1
            tried = min((_likeliest(part, 2 * ceiling, a) for a in _FIRST_MODELS), key=_roughness)
            # A sawtooth's jump can only be moved, to an end where the taper hides it.
            moved = np.roll(tried != part, reach // 4)[: reach // 2].any()
            if not moved and _roughness(tried) < _roughness(part) - _SMOOTHER_DB:
                part[:] = tried
    return x if np.array_equal(mended, x) else mended


class ClipDetector:
    """For the windows of one channel, in their order."""

    def __init__(self, rate: int) -> None:
        self._rate, self._plateaus = rate, {1: FULL_SCALE, -1: FULL_SCALE}

    def _flat(self, window: np.ndarray, side: int) -> np.ndarray:
        """A level once found also serves windows with too few clipped samples to show it."""
        samples = side * window
        found, rippled = find_plateau(samples), _find_rippled(samples)
        if rippled and (
            not found or rippled.holds(samples).sum() > 1.4 * found.holds(samples).sum()
        ):
            found = rippled
        low, high = self._plateaus[side] = found or self._plateaus[side]
        clipped = (samples >= low) & (samples <= high)
        if not found and (low, high) == FULL_SCALE and clipped.sum() > _FEW:
            return holding(clipped, clipped, 3)  # So many without a pile are a tone's crests.
        # A lone sample at the level is a normalised peak, and louder ones mean that it has moved.
        count = clipped.sum()
        return clipped & bool(found or (count > 1 and np.sum(samples > high) <= count // 8))

    def __call__(self, window: np.ndarray) -> Clipping:
        sides = self._flat(window, 1).astype(np.int8) - self._flat(window, -1)
        if len(window) < hop_size(self._rate):
            return Clipping(window, window, sides)
        if levelled := _levelled(window, self._rate):
            (level, leak), tops = levelled, np.zeros_like(sides)
            for side in 1, -1:
                if found := find_plateau(side * level):
                    tops[found.holds(side * level)] = side
            if np.count_nonzero(tops) > 0.8 * np.count_nonzero(sides):
                return Clipping(window, level, tops, leak)
        whole = window if np.count_nonzero(sides) > _FEW else _unwrapped(window, self._rate)
        return Clipping(whole, whole, sides * (whole is window))


class ClipMeter:
    """Counts the samples that `--declip` would find.

    A `quick` one, which runs beside every `enhance`, skips what lies well under the peak so far.
    """

    def __init__(self, channels: int, rate: int = 16000, quick: bool = False) -> None:
        self._least, self._peaks = 0.85 * quick, np.zeros(channels)
        hop = hop_size(rate)
        self._chunker = Chunker(WINDOW * hop, CONTEXT * hop, CONTEXT * hop)
        self._detectors, self._clipped, self._samples = (
            [ClipDetector(rate) for _ in range(channels)],
            0,
            0,
        )

    def add(self, piece: np.ndarray, last: bool = False) -> None:
        self._samples += piece.size
        for window, span in self._chunker.push(piece, last):
            peaks = np.abs(window).max(0)
            self._peaks = np.maximum(self._peaks, peaks)
            for index in np.flatnonzero(peaks >= self._least * self._peaks):
                channel = window[:, index].astype(float)
                found = self._detectors[index](channel)
                self._clipped += int(
                    np.sum(((found.sides != 0) | (found.samples != channel))[span])
                )

    def _share(self) -> float:
        self.add(np.empty((0, len(self._detectors))), last=True)
        return self._clipped / max(1, self._samples)

    def outcome(self) -> Outcome:
        return {"clipped_share": self._share()}

    def warning(self) -> str | None:
        """At the recording's end: what to tell a user who has not asked for `--declip`."""
        if (share := self._share()) > _WORTH_A_WARNING and self._clipped > 4:
            return f"it is clipped ({share:.1%} of its samples). {flag('declip')} restores them."
        return None

"""How a recording's channels add up to one, without a voice cancelling itself."""

from __future__ import annotations

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.dsp.delay import find_delay
from neuroekf_cli.dsp.linear_prediction import convolve

MOST_DELAY_SECONDS = 0.1
_EXCERPTS, _EXCERPT_SECONDS = 16, 0.5
_RELATED = 0.3  # The correlation of two channels that carry one sound.
_BETTER = 1.05  # A shift must raise it by this factor.
_STEADY, _FAINT = 4.0, 0.01  # A dead channel's range of power, and its power beside the lead's.
_ALIKE = 0.999
_CANCELLED = 0.25  # The sum's power over the sum of the channels' powers.
_AUDIBLE, _OVER_NOISE = 1e-4, 10.0  # An excerpt's power over the loudest's, and over the floor.
_HILBERT_SECONDS = 0.02  # To each side. It is accurate from 60 Hz up.


def _hilbert(rate: int) -> np.ndarray:
    """Taps that shift every frequency by 90°."""
    reach = round(_HILBERT_SECONDS * rate)
    n = np.arange(-reach, reach + 1)
    return n % 2 * 2 / (np.pi * np.where(n, n, 1)) * np.hanning(len(n))


class Fold(NamedTuple):
    """y(t) = Σ gains[c] · x(t + delays[c], c), with the channels in `quadrature` shifted by 90°."""

    gains: np.ndarray  # Negative for an inverted channel, and 0 for a dead one.
    delays: np.ndarray  # Frames after the earliest channel.
    lead: int  # The loudest channel.
    wide: bool  # The channels differ by more than gain and delay.
    quadrature: tuple[int, ...] = ()

    def apply(self, window: np.ndarray, span: slice, rate: int) -> np.ndarray:
        out = np.zeros(span.stop - span.start)
        for channel in np.flatnonzero(self.gains):
            samples = window[:, channel]
            if channel in self.quadrature:
                taps = _hilbert(rate)
                samples = convolve(samples.astype(float), taps)[len(taps) // 2 :][: len(samples)]
            part = samples[span.start + self.delays[channel] :][: len(out)]
            out[: len(part)] += self.gains[channel] * part
        return out[:, None]


def _correlation(lead: np.ndarray, other: np.ndarray, lag: int) -> float:
    a, b = (lead[: len(lead) - lag], other[lag:]) if lag >= 0 else (lead[-lag:], other[:lag])
    return float(a @ b / (np.sqrt(a @ a) * np.sqrt(b @ b) + 1e-300))


def _relation(lead: np.ndarray, other: np.ndarray, rate: int) -> tuple[int, float]:
    """The lag and the correlation there. Slopes are compared, since a comb begins in the treble."""
    if len(lead) < 3:
        return 0, 0.0
    lead, other = np.diff(lead), np.diff(other)
    lag = find_delay(lead, other, min(round(MOST_DELAY_SECONDS * rate), len(lead) // 2)) or 0
    still, moved = _correlation(lead, other, 0), _correlation(lead, other, lag)
    return (lag, moved) if abs(moved) > max(_RELATED, _BETTER * abs(still)) else (0, still)


def _opposed(parts: np.ndarray) -> np.ndarray:
    """The channels that carry the loudest sound inverted, against the first that carries it."""
    energies = np.square(parts).sum(0)
    products = parts[:, energies.argmax()] @ parts
    signs = np.sign(products) * (products**2 > _RELATED**2 * energies * energies.max())
    return signs == -signs[np.flatnonzero(signs)[0]]


def _in_quadrature(fold: Fold, pieces: Iterable[np.ndarray], faintest: float) -> Fold:
    """Where one talker is in phase and another inverted, either sign would cancel one of them.

    At 90° to each other, the channels add their powers for both.
    """
    for piece in pieces:
        length = len(piece) - fold.delays.max()
        if length < len(piece) / 2:
            continue
        parts = np.column_stack([piece[d:, c][:length] for c, d in enumerate(fold.delays)])
        parts = (parts - parts.mean(0)) * fold.gains
        power = parts.var(0).sum()
        if power > faintest and parts.sum(1).var() < _CANCELLED * power:
            opposed = _opposed(parts)
            gains = np.where(opposed, abs(fold.gains), fold.gains)
            return fold._replace(gains=gains, quadrature=tuple(np.flatnonzero(opposed).tolist()))
    return fold


def find_fold(blocks: Iterable[np.ndarray], rate: int, channels: int) -> Fold:
    """Judged on the loudest moments, and checked on all in a second pass over `blocks`.

    The sum has the power of the loudest channel.
    """
    loudest: list[tuple[float, int, np.ndarray]] = []
    rows, size = [], round(_EXCERPT_SECONDS * rate)
    for number, piece in enumerate(rechunk(blocks, size)):
        rows.append(np.float32(piece.var(0)))
        push = heapq.heappush if len(loudest) < _EXCERPTS else heapq.heappushpop
        push(loudest, (float(rows[-1].sum()), number, (piece - piece.mean(0)).astype("f")))
    if not np.any(rows):
        return Fold(np.full(channels, 1 / channels), np.zeros(channels, int), 0, False)
    powers = np.array(rows, float)
    heard = np.concatenate([piece for *_, piece in sorted(loudest, key=lambda kept: kept[1])])
    lead = int(powers.sum(0).argmax())
    guide = heard[:, lead].astype(float)
    lags, likeness = np.array([_relation(guide, x.astype(float), rate) for x in heard.T]).T
    top = powers.max(0)
    steady = top <= _STEADY * np.percentile(powers, 10, axis=0)
    dead = steady & (top < _FAINT * top[lead]) & (abs(likeness) < _RELATED)
    delays = np.where(dead, 0, lags - lags[~dead].min()).astype(int)
    signs = np.where(likeness < -_RELATED, -1.0, 1.0) * ~dead
    signs *= signs[np.argmin(dead)]  # The first channel keeps its polarity.
    plain = Fold(signs, delays, lead, bool((abs(likeness[~dead]) < _ALIKE).any()))
    faintest = max(_AUDIBLE * powers.sum(1).max(), _OVER_NOISE * np.percentile(powers.sum(1), 2))
    plain = _in_quadrature(plain, rechunk(blocks, size), faintest)
    total = plain.apply(heard, slice(0, len(heard)), rate)
    scale = np.sqrt(guide @ guide / (np.sum(total**2) + 1e-300))
    return plain._replace(gains=plain.gains * min(scale, 1.0))

"""When a microphone's owner makes a sound: whenever it holds more than the bleed explains.

Powers are (frames, bands), with a frame every 16 ms.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.runs import closed, holding, marked, runs

_DECAY = 0.28  # Nepers of power in a frame: a room that rings for 0.8 s.
_AUDIBLE = 30.0  # Times the noise.
_SURPRISE = 8.0  # Times the expected power.
_SURE, _LIKELY, _FEWEST = 0.5, 0.15, 4  # Shares of a frame's power that surprise, and frames.
_GAP, _BEFORE, _AFTER = 25, 8, 12  # Frames of a pause within a phrase, and around a phrase.
_MEMORY, _PRIOR = 600.0, 2.0  # Frames.
_SPREADS = 2.0
TINY = 1e-60


def band_edges(bins: int) -> np.ndarray:
    """The first bin of each band. They are 125 Hz wide, and wider above 2 kHz."""
    edges = [0, 3]
    while (following := edges[-1] + max(4, edges[-1] // 14)) < bins - 3:
        edges.append(following)
    return np.array(edges)


def widened(marks: np.ndarray, before: int, after: int) -> np.ndarray:
    starts, ends = runs(marks)
    return marked(np.maximum(starts - before, 0), ends + after, len(marks))


def smoothed(values: np.ndarray) -> np.ndarray:
    padded = np.concatenate([values[:1], values, values[-1:]])
    return (padded[:-2] + padded[2:] + 2 * values) / 4


def ringing(power: np.ndarray, ahead: int, held: int = 0) -> np.ndarray:
    """What a room makes of a sound: each peak decays slowly.

    It starts `ahead` frames early, and is `held` for some frames before it decays.
    """
    early = power.copy()
    for shift in range(1, ahead + 1):
        np.maximum(early[:-shift], power[shift:], out=early[:-shift])
    for shift in range(1, held + 1):
        np.maximum(early[shift:], power[:-shift], out=early[shift:])
    ramp = _DECAY * np.arange(len(power))[:, None]
    return np.exp(np.maximum.accumulate(np.log(early + TINY) + ramp) - ramp)


def noise_floor(power: np.ndarray) -> np.ndarray:
    heard = power[power.any(1)]
    return (
        2 * np.percentile(heard, 8, axis=0) + TINY if len(heard) else np.full(power.shape[1], TINY)
    )


def speaking(power: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The frames of the owner's phrases, with a margin. The lowest band is rumble."""
    surprising = (power * (power > _SURPRISE * expected))[:, 1:].sum(1)
    share = smoothed(surprising / (power[:, 1:].sum(1) + TINY))
    sure = (share > _SURE) & (power[:, 1:].sum(1) > expected[:, 1:].sum(1))
    found = holding(closed(share > _LIKELY, 3), sure, _FEWEST)
    return widened(closed(found, _GAP), _BEFORE, _AFTER)


class Coupling:
    """The power that one track's sound has in another, by band.

    The ratio's logarithm has a running mean and spread, which a stray loud frame hardly moves.
    """

    def __init__(self, bands: int, usual: float) -> None:
        self._log, self._weight = np.full(bands, np.log(usual)), np.full(bands, _PRIOR)
        self._above = np.full(bands, 0.5)  # The mean of what lies over the mean.

    def learn(
        self, target: np.ndarray, noise: np.ndarray, source: np.ndarray, source_noise: np.ndarray
    ) -> None:
        """From frames in which the source's owner speaks alone."""
        told = source > _AUDIBLE * source_noise
        ratios = np.log(np.maximum(target - noise, noise / 10) / source)
        count = told.sum(0)
        self._log += (told * (ratios - self._log)).sum(0) / (self._weight + count)
        above = np.maximum(ratios - self._log, 0)
        self._above += (told * (above - self._above)).sum(0) / (self._weight + count)
        self._weight = np.minimum(self._weight + count, _MEMORY)

    @property
    def ratio(self) -> np.ndarray:
        """On the high side of what has been heard."""
        return np.exp(self._log + _SPREADS * self._above)

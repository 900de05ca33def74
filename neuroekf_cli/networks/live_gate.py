"""Shuts a causal guide's gains on what it keeps of an animal or a bell, while nobody is there.

The live detector is a tenth of a second late with a first word. So the gate shuts only on a sound
that is like those it has heard with nobody there, and a word in quiet or in steady noise opens it
at once. Lengths are in frames of 16 ms.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.networks.guide import LEAST_GAIN

_EDGES = np.unique(np.r_[0, np.geomspace(5, 220, 15).round(), 256]).astype(np.int64)  # Bins.
# The chance of words, and of any person's sound, that opens it. A laugh comes near words.
_WORDS, _SURE_WORDS, _PERSON, _PERSON_NEAR_WORDS, _NEAR = 0.82, 0.95, 0.98, 0.8, 300
_SHORTEST_HOLD, _LONGEST_HOLD = 8, 50  # It stays open for as long as someone was heard.
_WAIT = 8  # A frame is background once nobody has been found for so long after it.
_FORGETTING = 0.9985  # Of the background's peaks.
_FAINT, _ENDED = 1e-3, 200  # A background that stays so far under its peaks so long is forgotten.
# A laugh takes the detector so long, from the first frame of which the guide keeps this share.
_BENEFIT_OF_DOUBT, _KEPT_SHARE = 45, 0.02
_OVER_THE_PEAKS, _NEW_SHARE = 8.0, 0.7  # A frame with so much power so far above them is new.
_LEAST = float(LEAST_GAIN)
_HOLD, _SHUT_FOR, _SINCE_WORDS, _FAINT_FOR, _KNOWN_FOR, _FRAME = range(6)


@kernel
def _run(
    parts: np.ndarray,
    logits: np.ndarray,
    counts: np.ndarray,
    recent: np.ndarray,
    peaks: np.ndarray,
    gains: np.ndarray,
) -> None:
    for t in range(len(gains)):
        words, wordless = 1 / (1 + np.exp(-logits[t, 0])), 1 / (1 + np.exp(-logits[t, 1]))
        counts[_SINCE_WORDS] = 0 if words > _SURE_WORDS else counts[_SINCE_WORDS] + 1
        near = counts[_SINCE_WORDS] < _NEAR or counts[_HOLD] > 0
        if words > _WORDS or words + wordless > (_PERSON_NEAR_WORDS if near else _PERSON):
            counts[_HOLD] = min(max(counts[_HOLD] + 1, _SHORTEST_HOLD), _LONGEST_HOLD)
        else:
            counts[_HOLD] = max(counts[_HOLD] - 1, 0)
        counts[_SHUT_FOR] = 0 if counts[_HOLD] else counts[_SHUT_FOR] + 1
        kept, given, whole, new = recent[counts[_FRAME] % _WAIT], 0.0, 0.0, 0.0
        counts[_FRAME] += 1
        for band in range(len(peaks)):
            peaks[band] = max(_FORGETTING * peaks[band], kept[band] * (counts[_SHUT_FOR] > _WAIT))
            kept[band] = 0
            for channel in range(parts.shape[1]):
                for k in range(_EDGES[band], min(_EDGES[band + 1], gains.shape[1])):
                    re, im = float(parts[t, channel, 2 * k]), float(parts[t, channel, 2 * k + 1])
                    given += re * re + im * im
                    kept[band] += gains[t, k] ** 2 * (re * re + im * im)
            whole += kept[band]
            new += max(kept[band] - _OVER_THE_PEAKS * peaks[band], 0.0)
        if counts[_KNOWN_FOR] or (counts[_SHUT_FOR] > _WAIT and whole > _KEPT_SHARE * given):
            counts[_KNOWN_FOR] += 1
        known = counts[_KNOWN_FOR] > _BENEFIT_OF_DOUBT
        if known and not counts[_HOLD] and new < _NEW_SHARE * whole:
            gains[t] = _LEAST
        counts[_FAINT_FOR] = counts[_FAINT_FOR] + 1 if whole < _FAINT * peaks.sum() else 0
        if counts[_FAINT_FOR] > _ENDED:
            peaks[:], counts[_KNOWN_FOR] = 0, 0


class LiveGate:
    def __init__(self) -> None:
        self._counts = np.array([0, 0, _NEAR, 0, 0, 0], np.int64)
        self._recent, self._peaks = np.zeros((_WAIT, len(_EDGES) - 1)), np.zeros(len(_EDGES) - 1)

    def __call__(self, spectra: np.ndarray, logits: np.ndarray, gains: np.ndarray) -> None:
        """Changes the `gains` (frames, bins) in place. `logits` are the live detector's."""
        parts = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
        logits = np.ascontiguousarray(logits, np.float32)
        _run(parts, logits, self._counts, self._recent, self._peaks, gains)

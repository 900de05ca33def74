"""Which passages came through a narrow channel, and where its edges lie. Lengths are in frames."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.runs import closed, holding, runs, widened
from neuroekf_cli.dsp.smoothing import moving_average
from neuroekf_cli.stages.repair.extend.sources import BASS, BASS_BINS, HZ, TREBLE_HZ

_TELLING = (TREBLE_HZ > 5800) & (TREBLE_HZ < 7200)  # A voice that has these bands is wide.
_SMOOTHING = 9
# A whole voice must never be touched, so a passage needs so many frames of speech that are sure.
_LIKELY, _SURE, _FEWEST_SURE = 0.6, 0.97, 30
_USUAL = 0.997  # A whole voice whose treble the denoiser took stays below this.
# The faint end of a whole voice may pass for narrow, and a narrow "s" for whole.
_WIDE, _FEWEST_WIDE, _CLEARANCE, _LONGEST_DOUBT = 0.4, 12, 8, 12


class Passage(NamedTuple):
    frames: slice
    low: float  # Hz. Up to here the bass is missing, or 0.
    high: float  # From here the treble is.


def narrow_passages(logits: np.ndarray, speech: np.ndarray) -> Iterator[Passage]:
    """`logits` are the network's, that each band is missing in each frame."""
    chances = 0.5 + 0.5 * np.tanh(logits / 2)
    bass, treble = chances[:, :BASS_BINS], chances[:, BASS_BINS:]
    narrow = moving_average(treble[:, _TELLING].mean(1), _SMOOTHING)
    wide = holding(narrow < _WIDE, speech, _FEWEST_WIDE)
    likely = closed(narrow > _LIKELY, _LONGEST_DOUBT) & ~widened(wide, _CLEARANCE)
    for start, end in zip(*runs(likely), strict=True):
        sure = start + np.flatnonzero(speech[start:end] & (narrow[start:end] > _SURE))
        spoken = narrow[start:end][speech[start:end]]
        if len(sure) >= _FEWEST_SURE and np.median(spoken) > _USUAL:
            low = HZ[BASS][bass[sure].mean(0) > 0.5].max(initial=0)
            rising = np.minimum.accumulate(treble[sure].mean(0)[::-1])[::-1]
            high = np.interp(0.5, rising, TREBLE_HZ)
            yield Passage(slice(start, end), float(low), float(high))

"""A ceiling on the gain where nothing stands above a faint noise floor.

Beside speech, a guide takes very faint hiss for the room's tail, and keeps some of it.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.dsp.noise import neighbourhood_mean
from neuroekf_cli.networks.features import OVER_FLOOR, POWER
from neuroekf_cli.networks.spec import BINS, TREBLE_BANDS

# Under the window's level. A louder floor may be a held note. A steeper ramp harms clean speech.
_FAINT_DB = (20, 40)
_CLOSED, _OPEN = 1.5, 2.5  # Power over the floor, in 80 ms and 600 Hz.
_LARGEST_BY_CHANCE = 0.5
_GROUP = 4  # Bins.


def ceiling(features: np.ndarray) -> np.ndarray:
    """(frames, BANDS), from a window's features."""
    power, over = 4 * (features[:, POWER, :BINS] - 1), 4 * features[:, OVER_FLOOR, :BINS]
    floor = np.exp(np.take_along_axis(power - over, np.abs(over).argmin(0)[None], 0))
    share = np.interp(-10 * np.log10(floor[0, 2:].mean()), _FAINT_DB, (0, 1))
    near = neighbourhood_mean(np.exp(over).reshape(len(over), -1, _GROUP).mean(2), 5, 5)
    # Weak treble lies under the floor even in speech, so it goes only where the whole frame does.
    treble = neighbourhood_mean(np.exp(4 * features[:, OVER_FLOOR, BINS:]), 5, 3)
    whole = np.maximum(near.max(1), treble.max(1))[:, None] - _LARGEST_BY_CHANCE
    both = np.hstack([near.repeat(_GROUP, 1), whole.repeat(TREBLE_BANDS, 1)])
    return np.clip((both - _CLOSED) / (_OPEN - _CLOSED), 1e-2, 1) ** np.float32(share)

"""Whether a recording will do as an intro or an outro."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError

_WIDE = 1e-3  # The power of the difference between the channels, over that of their sum.


def check_jingle(blocks: Iterable[np.ndarray], rate: int) -> bool:
    """Returns whether it has a left and a right."""
    frames, middle, side = 0, 0.0, 0.0
    for block in blocks:
        frames += len(block)
        if frames > limits.MAX_JINGLE_SECONDS * rate:
            raise NeuroEKFError(
                f"an intro or an outro may last at most {limits.MAX_JINGLE_SECONDS // 60} minutes. "
                "Cut out a shorter part."
            )
        middle += np.square(block.sum(1)).sum()
        if block.shape[1] == 2:
            side += np.square(block[:, 0] - block[:, 1]).sum()
    if not middle:
        raise NeuroEKFError("it is digital silence, and cannot be an intro or an outro. Check it.")
    return bool(side > _WIDE * middle)

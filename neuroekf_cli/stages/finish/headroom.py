"""Room for restored peaks in a format that ends at full scale."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from neuroekf_cli.errors import flag, warn
from neuroekf_cli.stages.finish.limiter import LARGEST
from neuroekf_cli.stages.protocol import Report, Stage

_PEAK = 0.99


class Headroom(Stage):
    """Turns the whole recording down just enough. A limiter would flatten those peaks again."""

    latency, measures, relevels = 0, True, True

    def __init__(self, channels: int) -> None:
        self._channels, self._gain = channels, 1.0

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        peak = max(max(block.max() / LARGEST, -block.min()) for block in recording)
        if peak > 1:
            self._gain = _PEAK / float(peak)
            warn(
                f"it was turned down by {-self.report()['gain_db']:.1f} dB, so that its restored "
                f"peaks fit. A float WAV ({flag('subtype', 'FLOAT')}) keeps its level."
            )

    def process(self, block: np.ndarray) -> np.ndarray:
        return block * self._gain

    def flush(self) -> np.ndarray:
        return np.empty((0, self._channels))

    def report(self) -> Report:
        return {"gain_db": 20 * math.log10(self._gain)}

"""Audio in, its timeline out. The classifier says what is heard, and `reading` what that means."""

from __future__ import annotations

from functools import cache

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.networks.graph import Graph
from neuroekf_cli.networks.shipped import shipped_model
from neuroekf_cli.scene import bands, reading
from neuroekf_cli.scene.bands import FRAMES_PER_STEP
from neuroekf_cli.scoring.timeline import Span, Timeline

_CHUNK, _CONTEXT = 64, 32  # Steps of 64 ms. The classifier hears 8 s to judge the middle 4.
_PAST, _AHEAD = 7 * _CHUNK, 3 * _CHUNK  # What is decided from: 29 s back, and 12 s or more on.
LATENCY_STEPS = _CHUNK + _AHEAD + _CONTEXT + 1


@cache
def _classifier() -> Graph:
    return Graph("scene-1", shipped_model("scene.npz"))


def _heard(window: np.ndarray, span: slice) -> np.ndarray:
    """(steps, 5): the chances of speech and music, and the powers of speech, music and the rest."""
    window = np.pad(window, ((0, len(window) % FRAMES_PER_STEP), (0, 0)))
    power = (window @ bands.WEIGHTS).reshape(-1, FRAMES_PER_STEP).mean(1)
    (outputs,) = _classifier().runner()(bands.features(window))
    chances = (0.5 + 0.5 * np.tanh(outputs[:, :2] / 2)) * window.any()
    rows = np.hstack([chances, np.exp(outputs[:, 2:]) * power[:, None]])
    return rows[span.start // FRAMES_PER_STEP : -(-span.stop // FRAMES_PER_STEP)]


class Analysis:
    """`music` is `auto`, `keep` or `remove`. Block size does not change the timeline."""

    def __init__(
        self, rate: int, channels: int, music: str = "auto", spared: tuple[Span, ...] = ()
    ) -> None:
        self._bands, self._reader = bands.Bands(rate, channels), reading.Reader(music)
        self.step = self._bands.step
        self.timeline = Timeline(self.step / rate, spared)
        self._windows = Chunker(*(FRAMES_PER_STEP * n for n in (_CHUNK, _CONTEXT, _CONTEXT)))
        self._views = Chunker(_CHUNK, _PAST, _AHEAD)

    def add(self, block: np.ndarray, last: bool = False) -> None:
        windows = self._windows.push(self._bands(block, last), last)
        heard = np.concatenate([np.empty((0, 5)), *(_heard(*window) for window in windows)])
        for view in self._views.push(heard, last):
            self.timeline.extend(self._reader(*view))

"""A stage that scales each frame's spectrum, by gains chosen from the band powers around it."""

from __future__ import annotations

from abc import abstractmethod
from collections import deque
from collections.abc import Sequence

import numpy as np

from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.blocks import FrameQueue, pieces
from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.stages.protocol import Blueprint, Stage


class Shaping(Stage):
    """All channels get the same gains. Only the change is resynthesised, so 0 dB is exact.

    The bands lie between `edges`, in hertz. `size`, `past` and `ahead` count frames of 16 ms.
    """

    def __init__(
        self, blueprint: Blueprint, edges: Sequence[float], size: int, past: int, ahead: int
    ) -> None:
        self._rate, self._channels = blueprint.rate, blueprint.channels
        self._scene = blueprint.scene
        self._stft = stft.Stft(*blueprint.format[:2], np.float32)
        self._hop = hop = self._stft.hop
        self.hertz = np.fft.rfftfreq(2 * hop, 1 / blueprint.rate)
        bands = np.searchsorted(edges, self.hertz, "right") - 1
        self._bands = (bands[:, None] == np.arange(len(edges) - 1)) / hop
        self._chunker, self._frames = Chunker(size, past, ahead), 0
        self._unshaped, self._waiting = deque[np.ndarray](), FrameQueue(self._channels)
        self.latency, self.period = (size + ahead + 2) * hop, size * hop
        self.history = (past + size) * hop

    @abstractmethod
    def _gains(self, powers: np.ndarray, seconds: np.ndarray, span: slice) -> np.ndarray:
        """(frames of `span`, bins), from the power (frames, bands) at each of these times."""

    def _shaped(self, powers: np.ndarray, span: slice) -> np.ndarray:
        seconds = (self._frames - span.start + np.arange(len(powers))) * (self._hop / self._rate)
        gains = self._gains(powers, seconds, span)
        self._frames += len(gains)
        spectra = np.array([self._unshaped.popleft() for _ in gains])
        changed = (gains != 1).any(1)
        spectra = spectra[changed] * (gains[changed] - 1).astype(np.float32)[:, None]
        change = self._stft.synthesise(spectra, changed)
        return self._waiting.take(len(change)) + change

    def _advance(self, block: np.ndarray, last: bool) -> list[np.ndarray]:
        self._waiting.put(block)
        self._unshaped.extend(spectra := self._stft.analyse(block, last))
        powers = stft.scene_power(spectra) @ self._bands / 2
        return [self._shaped(*chunk) for chunk in self._chunker.push(powers, last)]

    def process(self, block: np.ndarray) -> np.ndarray:
        parts = (part for piece in pieces(block) for part in self._advance(piece, last=False))
        return np.concatenate([block[:0], *parts])

    def flush(self) -> np.ndarray:
        return np.concatenate(self._advance(np.empty((0, self._channels)), last=True))

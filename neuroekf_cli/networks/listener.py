"""Audio in; its spectra, and the gains that a guide finds for them, out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.stft import Stft
from neuroekf_cli.estimation.nonlinear.bin_ekf import ORDER
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks.features import to_bands
from neuroekf_cli.networks.frames import Frames
from neuroekf_cli.networks.guide import guide_for
from neuroekf_cli.networks.spec import BINS
from neuroekf_cli.networks.windows import Windows
from neuroekf_cli.scoring.timeline import Timeline

_PIECE = 1 << 21  # Bins of all channels that are handed over at once.
_THREADED = 1 << 15  # Past so many bins a frame, each thread's window would cost too much memory.


class Heard(NamedTuple):
    """Successive frames. `spectra` may be read again, so leave it unchanged."""

    spectra: np.ndarray  # (frames, channels, bins), from `Stft`. Frame t is centred on t hops.
    voice: np.ndarray  # (frames, bins): the gain that keeps the voices with their room.
    dry: np.ndarray  # The gain that keeps their direct sound and its first 50 ms.


def _main_level(scene: Timeline, hop: int, rate: int, channels: int, frame: int) -> float:
    """From a mean square to the mean |Y|² of the bins up to 8 kHz, summed over channels."""
    return float(scene.at(np.array([frame * hop / rate]))["main"][0]) * channels * hop / (2 * BINS)


class Listener:
    """`latency`, `period` and `history` are those of a stage that resynthesises through `stft`.

    With no `lag`, the guide is used as a plain mask. `noise` is as `Blueprint.known_noise`.
    Given a scene to `isolate` by, only the near talkers are kept. A causal guide finds their level
    for itself.
    """

    def __init__(
        self,
        model: ModelFile,
        rate: int,
        channels: int,
        threads: int = 1,
        lag: int | None = ORDER - 1,
        noise: Callable[[int, int], np.ndarray | None] | None = None,
        isolate: Timeline | None = None,
    ) -> None:
        self.stft, self._channels = Stft(rate, channels, np.float32), channels
        hop, guide = self.stft.hop, guide_for(model)
        known = noise(hop + 1, rate) if noise else None
        floor = None if known is None else to_bands(known) * channels / 2
        self._source: Frames | Windows
        if guide.spec.causal:
            self._source = Frames(guide, lag is not None, floor, isolate is not None)
        else:
            main = None if isolate is None else partial(_main_level, isolate, hop, rate, channels)
            threads = threads if channels * hop <= _THREADED else 1
            self._source = Windows(guide, lag, floor, threads, main)
        self.looks_ahead = not guide.spec.causal
        self.latency = (self._source.latency + 2) * hop
        self.period, self.history = self._source.period * hop, self._source.history * hop
        self._piece = max(1, _PIECE // (channels * hop))

    def _heard(self, block: np.ndarray, last: bool) -> Iterator[Heard]:
        for spectra, gains in self._source.push(self.stft.analyse(block, last), last):
            for first in range(0, len(spectra), self._piece):
                yield Heard(*(part[first : first + self._piece] for part in (spectra, *gains)))

    def push(self, block: np.ndarray) -> list[Heard]:
        """The frames that are ready, after `block` (samples, channels)."""
        return list(self._heard(block, last=False))

    def flush(self) -> list[Heard]:
        return list(self._heard(np.empty((0, self._channels)), last=True))

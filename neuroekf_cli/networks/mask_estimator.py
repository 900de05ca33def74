"""Audio in; its spectra, and the gains that a guide finds for them, out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp.stft import Stft
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks.features import to_bands
from neuroekf_cli.networks.frames import Frames
from neuroekf_cli.networks.guide import Gains, guide_for
from neuroekf_cli.networks.spec import BINS
from neuroekf_cli.networks.windows import Told, Windows
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.textbook.nar_ekf.bin_ekf import ORDER

_PIECE = 1 << 21  # Bins of all channels that are handed over at once.
_THREADED = 1 << 15  # Past so many bins a frame, each thread's window would cost too much memory.


class Masks(NamedTuple):
    """Successive frames. `spectra` may be read again, so leave it unchanged."""

    spectra: np.ndarray  # (frames, channels, bins), from `Stft`. Frame t is centred on t hops.
    voice: np.ndarray  # (frames, bins): the gain that keeps the voices with their room.
    dry: np.ndarray  # The gain that keeps their direct sound and its first 50 ms.


def _told(
    scene: Timeline, isolate: bool, hop: int, rate: int, channels: int, frames: range
) -> Told:
    times = np.array(frames) * (hop / rate)
    main = None
    if isolate and (steps := scene.at(times))["main"].all():
        # From a mean square to the mean |Y|² of the bins up to 8 kHz, summed over channels.
        main = steps["talker"].astype(float) * (channels * hop / (2 * BINS))
    presence, sibilant, logits = (
        scene.interpolated(name, times) for name in ("presence", "sibilant", "logits")
    )
    return Told(presence, sibilant, logits, main)


class MaskEstimator:
    """`latency`, `period` and `history` are those of a stage that resynthesises through `stft`.

    With no `lag`, the guide is used as a plain mask. `noise` is as `Blueprint.known_noise`.
    A guide that looks ahead is told what the `scene` found. With `isolate`, only those who take
    turns in it are kept. A causal guide is told by a live `detector`, and finds the talkers' level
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
        scene: Timeline | None = None,
        isolate: bool = False,
        detector: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.stft, self._channels = Stft(rate, channels, np.float32), channels
        hop, guide = self.stft.hop, guide_for(model)
        known = noise(hop + 1, rate) if noise else None
        floor = None if known is None else to_bands(known) * channels / 2
        self._source: Frames | Windows
        if guide.spec.causal:
            self._source = Frames(guide, lag is not None, floor, isolate)
        else:
            tell = None if scene is None else partial(_told, scene, isolate, hop, rate, channels)
            threads = threads if channels * hop <= _THREADED else 1
            self._source = Windows(guide, lag, floor, threads, tell)
        self._detector, self._frames = detector, 0
        self.looks_ahead = not guide.spec.causal
        self.latency = (self._source.latency + 2) * hop
        self.period, self.history = self._source.period * hop, self._source.history * hop
        self._piece = max(1, _PIECE // (channels * hop))

    def _judged(self, block: np.ndarray, last: bool) -> Iterator[tuple[np.ndarray, Gains]]:
        spectra = self.stft.analyse(block, last)
        if isinstance(self._source, Windows):
            return self._source.push(spectra, last)
        ends = self.stft.hop * (self._frames + 1 + np.arange(len(spectra)))
        self._frames += len(spectra)
        logits = self._detector(block, ends) if self._detector else np.zeros((len(spectra), 2))
        return self._source.push(spectra, logits[:, :2])

    def _masks(self, block: np.ndarray, last: bool) -> Iterator[Masks]:
        for spectra, gains in self._judged(block, last):
            for first in range(0, len(spectra), self._piece):
                yield Masks(*(part[first : first + self._piece] for part in (spectra, *gains)))

    def push(self, block: np.ndarray) -> list[Masks]:
        """The frames that are ready, after `block` (samples, channels)."""
        return list(self._masks(block, last=False))

    def flush(self) -> list[Masks]:
        return list(self._masks(np.empty((0, self._channels)), last=True))

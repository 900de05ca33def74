"""A model file made ready to run: from features, through the network and the NAR-EKF, to gains."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks.features import MAGNITUDE
from neuroekf_cli.networks.graph import Graph
from neuroekf_cli.networks.spec import COMPRESSION, spec_of
from neuroekf_cli.textbook.nar_ekf.bin_ekf import ORDER, BinFilter

_LEAST = np.float32(1e-2)  # Of a compressed gain: −133 dB.
LEAST_GAIN = _LEAST ** np.float32(1 / COMPRESSION)


class Gains(NamedTuple):
    """Each is (frames, bands or bins), from 0 to 1."""

    voice: np.ndarray  # Keeps the voices with their room.
    dry: np.ndarray  # Keeps their direct sound and its first 50 ms.

    def gated(self, presence: np.ndarray) -> Gains:
        """Shut in the frames in which nobody is there."""
        return Gains(*(np.maximum(gain * presence[:, None], LEAST_GAIN) for gain in self))


def _expanded(compressed: np.ndarray) -> np.ndarray:
    return np.exp(np.log(np.maximum(np.minimum(compressed, 1), _LEAST)) / np.float32(COMPRESSION))


class Guide:
    def __init__(self, model: ModelFile) -> None:
        self.model, self.spec = model, spec_of(model)
        self.nar = model.array("filter.units", ORDER, ORDER + 2), model.array("filter.skip", ORDER)
        self.graph = Graph(self.spec.plain, model)

    @cached_property
    def isolating_graph(self) -> Graph:
        """It takes the seventh feature, the power over the main voice's."""
        return Graph(self.spec.architecture, self.model)


@lru_cache(maxsize=2)
def guide_for(model: ModelFile) -> Guide:
    return Guide(model)


class GuideRun:
    """One run over successive frames. With no `lag`, the guide is used as a plain mask."""

    def __init__(self, guide: Guide, lag: int | None, isolate: bool = False) -> None:
        self._guide, self._lag = guide, lag
        graph = guide.isolating_graph if isolate else guide.graph
        self._network, self._filter = graph.runner(), BinFilter(*guide.nar)

    def __call__(self, features: np.ndarray) -> Gains:
        spec = self._guide.spec
        outputs = dict(zip(spec.outputs, self._network(features), strict=True))
        gain = outputs["mask"]
        if self._lag is not None:
            noisy = features[:, MAGNITUDE, : spec.band_count]
            gain = self._filter(gain * noisy, outputs["q"], outputs["r"], self._lag) / noisy
        voice = _expanded(gain)
        dry = voice * _expanded(outputs["dry"]) if "dry" in outputs else voice
        if np.isnan(dry.sum()):
            raise self._guide.model.damaged("its weights give results that are not numbers")
        return Gains(voice, dry)

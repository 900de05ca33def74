"""Stages in a row, which are one stage again."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuroekf_cli.dsp.blocks import joined, pieces
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.stages.events import Events
from neuroekf_cli.stages.protocol import Format, Report, Stage


@dataclass
class _Counted:
    """Each pass over it reports its progress."""

    events: Events
    name: str
    rate: int
    blocks: Iterable[np.ndarray]

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.events.counted(self.name, self.rate, self.blocks)


class Chain(Stage):
    """It gives each stage that measures its pass, from audio stored in `folder`.

    `run` does that in flat memory. `process` then holds everything back until `flush`.
    """

    def __init__(
        self,
        stages: Mapping[str, Stage],
        takes: Format,
        folder: Path | None = None,
        events: Events | None = None,
    ) -> None:
        self.stages, self._folder, self._events = dict(stages), folder, events or Events()
        self.takes = self.output = takes
        self.formats: dict[str, Format] = {}  # What each stage takes.
        for name, stage in stages.items():
            self.formats[name], self.output = self.output, stage.gives(self.output)
        self.stores = any(stage.measures for stage in stages.values())
        held = (s.latency * takes.rate // self.formats[name].rate for name, s in stages.items())
        self.latency = sys.maxsize if self.stores else sum(held)
        self.period = math.lcm(*(stage.period for stage in stages.values()))
        self.history = sum(stage.history for stage in stages.values())
        self._pushed: Spool | None = None  # What `process` gave the first stage that measures.

    def gives(self, input_format: Format) -> Format:
        return self.output

    def _spool(self, name: str) -> Spool:
        return Spool(self.formats[name].channels, self._folder)

    def _measured(self, name: str, blocks: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
        stage, rate = self.stages[name], self.formats[name].rate
        if isinstance(blocks, Iterator):
            blocks = self._spool(name).extend(blocks)
        stage.measure(_Counted(self._events, f"measuring {name}", rate, blocks))
        return self._events.counted(f"setting {name}", rate, blocks)

    def _through(self, name: str, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        stage = self.stages[name]
        for block in self._measured(name, blocks) if stage.measures else blocks:
            # Copies, since a view that a later step still holds would keep all of a large block.
            yield from map(np.copy, pieces(stage.process(block)))
            if stage.finished:
                break
        yield from pieces(stage.flush())

    def run(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """All the output. Input that can be gone through again, as a list can, is not stored."""
        for name in self.stages:
            blocks = self._through(name, blocks)
        return iter(blocks)

    def run_array(self, samples: np.ndarray) -> np.ndarray:
        """A whole array, in blocks that bound the working memory."""
        frames = len(samples) * self.output.rate / self.takes.rate
        return joined(self.run(list(pieces(samples))), math.ceil(frames), self.output.channels)

    def process(self, block: np.ndarray) -> np.ndarray:
        for name, stage in self.stages.items():
            if stage.measures and len(block):
                self._pushed = (self._pushed or self._spool(name)).extend([block])
            if stage.measures or not len(block):
                return np.empty((0, self.output.channels))
            block = stage.process(block)
            self.finished |= stage.finished
        return block if self.stages else block.copy()

    def flush(self) -> np.ndarray:
        pushed, self._pushed = self._pushed, None
        blocks: Iterable[np.ndarray] = iter(())
        for name, stage in self.stages.items():
            if stage.measures and pushed:
                blocks, pushed = pushed.extend(blocks), None
            blocks = self._through(name, blocks)
        return np.concatenate([np.empty((0, self.output.channels)), *blocks])

    def delays(self, name: str, rate: int) -> dict[str, float]:
        each = (stage.delays(own, self.formats[own].rate) for own, stage in self.stages.items())
        return {own: seconds for delays in each for own, seconds in delays.items()}

    def report(self) -> Report:
        return {k: v for name, s in self.stages.items() for k, v in s.reports(name).items()}

    def reports(self, name: str) -> dict[str, Report]:
        return self.report()

"""Stages in a row, which are one stage again."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from neuroekf_cli.dsp.blocks import pieces
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.stages.protocol import Report, Stage


class Chain(Stage):
    """It gives each stage that measures its pass, from audio stored in `folder`.

    `run` does that in flat memory. `process` then holds everything back until `flush`.
    """

    def __init__(
        self, stages: Mapping[str, Stage], channels: int, folder: Path | None = None
    ) -> None:
        self.stages, self._channels, self._folder = dict(stages), channels, folder
        self.stores = any(stage.measures for stage in stages.values())
        self.latency = sys.maxsize if self.stores else sum(s.latency for s in stages.values())
        self.period = math.lcm(*(stage.period for stage in stages.values()))
        self.history = sum(stage.history for stage in stages.values())
        self._pushed: Spool | None = None  # What `process` gave the first stage that measures.

    def store(self, blocks: Iterable[np.ndarray]) -> Spool:
        return Spool(self._channels, self._folder).extend(blocks)

    def _through(self, stage: Stage, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        if stage.measures:
            if isinstance(blocks, Iterator):
                blocks = self.store(blocks)
            stage.measure(blocks)
        for block in blocks:
            # Copies, since a view that a later step still holds would keep all of a large block.
            yield from map(np.copy, pieces(stage.process(block)))
        yield from pieces(stage.flush())

    def run(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """All the output. Input that can be gone through again, as a list can, is not stored."""
        for stage in self.stages.values():
            blocks = self._through(stage, blocks)
        return iter(blocks)

    def run_array(self, samples: np.ndarray) -> np.ndarray:
        """A whole array, in blocks that bound the working memory."""
        out, done = np.empty(samples.shape), 0
        for block in self.run(list(pieces(samples))):
            out[done : done + len(block)] = block
            done += len(block)
        assert done == len(out)
        return out

    def process(self, block: np.ndarray) -> np.ndarray:
        for stage in self.stages.values():
            if not len(block):
                break
            if stage.measures:
                self._pushed = self._pushed.extend([block]) if self._pushed else self.store([block])
                return block[:0]
            block = stage.process(block)
        return block if self.stages else block.copy()

    def flush(self) -> np.ndarray:
        pushed, self._pushed = self._pushed, None
        blocks: Iterable[np.ndarray] = iter(())
        for stage in self.stages.values():
            if stage.measures and pushed:
                blocks, pushed = pushed.extend(blocks), None
            blocks = self._through(stage, blocks)
        return np.concatenate([np.empty((0, self._channels)), *blocks])

    def report(self) -> Report:
        return {name: stage.report() for name, stage in self.stages.items()}

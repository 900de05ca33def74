"""Work in a thread of its own, so that a second core can do the next stage meanwhile."""

from __future__ import annotations

import contextvars
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from neuroekf_cli.stages.protocol import Format, Stage, Wrapper

_BACKLOG_SECONDS = 8  # More than the scene's analysis hands over at once.


class Overlapped(Wrapper):
    """Gives the same samples as `inner`, some seconds later."""

    def __init__(self, inner: Stage, input_format: Format) -> None:
        super().__init__(inner)
        self._pool, self._backlog = ThreadPoolExecutor(1), _BACKLOG_SECONDS * input_format.rate
        self._pending: deque[tuple[int, Future[np.ndarray]]] = deque()
        self._nothing = np.empty((0, inner.gives(input_format).channels))
        self.latency += self._backlog

    def _ready(self, backlog: int) -> list[np.ndarray]:
        blocks = [self._nothing]
        while sum(frames for frames, _ in self._pending) > backlog:
            blocks.append(self._pending.popleft()[1].result())
        return blocks

    def process(self, block: np.ndarray) -> np.ndarray:
        context = contextvars.copy_context()  # It says where warnings go.
        for start in range(0, len(block), self._backlog // 4):
            part = block[start : start + self._backlog // 4].copy()
            self._pending.append(
                (len(part), self._pool.submit(context.run, self.inner.process, part))
            )
        return np.concatenate(self._ready(self._backlog))

    def flush(self) -> np.ndarray:
        blocks = self._ready(0)
        self._pool.shutdown()
        return np.concatenate([*blocks, super().flush()])


def overlapped(stage: Stage, input_format: Format, threads: int) -> Stage:
    return Overlapped(stage, input_format) if threads > 1 and stage.latency else stage

"""Each track through a chain of its own, side by side."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue, pieces
from neuroekf_cli.errors import current_listener, warnings_to
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.protocol import Format, Report, Stage
from neuroekf_cli.stages.wrappers import joined_reports

_MOST_THREADS = 4  # Each costs the memory of a network's run.
_BACKLOG_SECONDS = 9  # A little more than the bleed's stage hands over at once.


class EachTrack(Stage):
    """Warnings get the name of their track.

    With several threads the chains lag behind, so that the stages before can go on meanwhile.
    """

    def __init__(
        self, chains: Sequence[Chain], columns: Sequence[slice], names: Sequence[str], threads: int
    ) -> None:
        self._chains, self._columns, self._names = chains, columns, names
        self._ready = [FrameQueue(chain.output.channels) for chain in chains]
        self._pool = ThreadPoolExecutor(min(threads, _MOST_THREADS)) if threads > 1 else None
        self._pending: deque[tuple[int, list[Future[np.ndarray]]]] = deque()
        self._backlog = _BACKLOG_SECONDS * chains[0].takes.rate
        self.latency = max(chain.latency for chain in chains) + self._backlog * (threads > 1)

    def gives(self, input_format: Format) -> Format:
        return input_format._replace(rate=self._chains[0].output.rate)

    def _advance(
        self,
        index: int,
        block: np.ndarray | None,
        tell: Callable[[str], None],
        after: Future | None,
    ) -> np.ndarray:
        if after:
            after.result()
        chain = self._chains[index]
        with warnings_to(lambda message: tell(f"{self._names[index]}: {message}")):
            return chain.flush() if block is None else chain.process(block)

    def _outputs(self, block: np.ndarray | None) -> Iterator[Iterable[np.ndarray]]:
        """Those of earlier blocks that are due, one for each track. None ends the stream."""
        parts = [None if block is None else block[:, own].copy() for own in self._columns]
        tell = current_listener()
        if not self._pool:
            yield (self._advance(i, part, tell, None) for i, part in enumerate(parts))
            return
        last = self._pending[-1][1] if self._pending else [None] * len(parts)
        work = [self._pool.submit(self._advance, i, x, tell, last[i]) for i, x in enumerate(parts)]
        self._pending.append((self._backlog + 1 if block is None else len(block), work))
        while sum(frames for frames, _ in self._pending) > self._backlog:
            yield [future.result() for future in self._pending.popleft()[1]]

    def _queue(self, block: np.ndarray | None) -> None:
        for outputs in self._outputs(block):
            for ready, output in zip(self._ready, outputs, strict=True):
                for piece in pieces(output):
                    ready.put(piece)

    def _joined(self, block: np.ndarray | None) -> np.ndarray:
        """In pieces, since the half minute that comes at the end would else be held thrice."""
        self._queue(block)
        self.finished = all(chain.finished for chain in self._chains)
        count = min(ready.frames for ready in self._ready)
        out = np.empty((count, sum(chain.output.channels for chain in self._chains)))
        for piece in pieces(out):
            piece[:] = np.hstack([ready.take(len(piece)) for ready in self._ready])
        return out

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._joined(block)

    def flush(self) -> np.ndarray:
        rest = self._joined(None)
        if self._pool:
            self._pool.shutdown()
        return rest

    def reports(self, name: str) -> dict[str, Report]:
        return joined_reports(self._chains, name)

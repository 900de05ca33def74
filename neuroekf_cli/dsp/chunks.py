"""Cut a stream at fixed positions, so that what looks ahead does not depend on block size."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np


class Chunker:
    """Gives (window, span): `window[span]` is the next chunk, and the rest is its context."""

    def __init__(self, size: int, before: int = 0, after: int = 0) -> None:
        self._size, self._before, self._after = size, before, after
        self._parts: list[np.ndarray] = []
        self._held = self._start = 0

    def push(self, block: np.ndarray, last: bool = False) -> Iterator[tuple[np.ndarray, slice]]:
        self._held += len(block)
        needed = 1 if last else self._size + self._after
        if len(block):  # The caller may reuse its buffer, so it is copied here or joined below.
            joined = self._parts and self._held - self._start >= needed
            self._parts.append(block if joined else block.copy())
        while self._held - self._start >= needed:
            held = np.concatenate(self._parts) if len(self._parts) > 1 else self._parts[0]
            end = min(self._start + self._size, len(held))
            window, span = held[: end + self._after], slice(self._start, end)
            spent = max(0, end - self._before)
            self._parts, self._held, self._start = [held[spent:]], len(held) - spent, end - spent
            yield window, span
        if (
            self._parts
            and (whole := self._parts[0].base) is not None
            and whole.nbytes > 1.5 * self._parts[0].nbytes
        ):
            self._parts[0] = self._parts[0].copy()  # Or the view would keep all that is spent.


def rechunk(blocks: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The same frames in blocks of `size`, but for the last."""
    chunker, block = Chunker(size), None
    for block in blocks:
        yield from (window for window, _ in chunker.push(block))
    if block is not None:
        yield from (window for window, _ in chunker.push(block[:0], last=True))

"""A progress bar on stderr, when that is a terminal and the work turns out to be long."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TypeVar

Advance = Callable[[float], object]
Block = TypeVar("Block", bound=Sized)


@contextmanager
def bar(total: float | None, unit: str, show: bool, name: str | None = None) -> Iterator[Advance]:
    if not (show and sys.stderr.isatty()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(
        desc=name, total=total, unit=unit, unit_scale=unit == "s", delay=0.5, leave=False
    ) as meter:
        # A header's length may be wrong, and sums of fractions overshoot.
        yield lambda amount: meter.update(min(amount, total - meter.n) if total else amount)


class Passes:
    """A bar for each pass over a recording. `seconds` may be a guess, until one pass has ended."""

    def __init__(self, seconds: float | None, show: bool) -> None:
        self._seconds, self._show = seconds, show

    def __call__(self, name: str, rate: int, blocks: Iterable[Block]) -> Iterator[Block]:
        frames = 0
        with bar(self._seconds, "s", self._show, name) as advance:
            for block in blocks:
                yield block
                frames += len(block)
                advance(len(block) / rate)
        self._seconds = frames / rate

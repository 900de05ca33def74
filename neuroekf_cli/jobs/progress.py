"""A progress bar on stderr, when that is a terminal and the work turns out to be long."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from neuroekf_cli.stages.events import CLEANING, FINISHED, Progress

Advance = Callable[[float], object]
_SHARE_OF_CLEANING, _SHARE_OF_OTHER_PASSES = 0.85, 0.1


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


class PassBars(ExitStack):
    """A bar for each pass over a recording."""

    def __init__(self, show: bool) -> None:
        super().__init__()
        self._show, self._seconds = show, 0.0
        self._advance: Advance | None = None

    def __call__(self, event: Progress) -> None:
        if event.name == FINISHED:
            return
        if not self._advance:
            self._advance = self.enter_context(bar(event.total, "s", self._show, event.name))
        self._advance(event.seconds - self._seconds)
        self._seconds = event.seconds
        if event.ended:
            self.close()
            self._advance, self._seconds = None, 0.0


class Fraction:
    """Tells `callback` one share of the whole run, which never falls.

    How many passes there will be is not known, so each takes a share of what is left.
    """

    def __init__(self, callback: Callable[[float], object]) -> None:
        self._callback, self._before, self._done = callback, 0.0, 0.0

    def __call__(self, event: Progress) -> None:
        share = _SHARE_OF_CLEANING if event.name == CLEANING else _SHARE_OF_OTHER_PASSES
        part = min(1.0, event.seconds / event.total) if event.total else 0.0
        self._done = max(self._done, self._before + (1 - self._before) * share * part)
        if event.ended:
            self._before = self._done
        self._callback(1.0 if event.name == FINISHED else self._done)

"""The pipeline's progress through its passes, as bars or as one fraction."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

from neuroekf_cli.batch.progress import Advance, bar
from neuroekf_cli.stages.events import CLEANING, FINISHED, Progress

_SHARE_OF_CLEANING, _SHARE_OF_OTHER_PASSES = 0.85, 0.1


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

"""The one stream of what happens in a run, which progress, `--removed` and the page all read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

CLEANING, FINISHED = "cleaning", "finished"  # The main pass, and what follows the last.


class Progress(NamedTuple):
    """A pass over the audio has come so far."""

    name: str
    seconds: float
    total: float | None  # A guess, until one pass has ended.
    ended: bool = False


class Entered(NamedTuple):
    """The next frames of the input that the output is made of. Tracks to be mixed are added up."""

    block: np.ndarray
    format: tuple[int, int, int | None]  # The rate, the channels, and their mask.


class Cleaned(NamedTuple):
    """The same frames of one track, before and after the repairs and the denoiser."""

    track: int
    before: np.ndarray
    after: np.ndarray


class Produced(NamedTuple):
    """The next frames of the output."""

    block: np.ndarray


Event = TypeVar("Event", Progress, Entered, Cleaned, Produced)


class Events:
    """A block stays the sender's. `Cleaned` may come from each track's own thread."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = seconds  # The length of the next pass, if it is known.
        self._handlers: dict[type, list[Callable[[Any], object]]] = defaultdict(list)

    def subscribe(self, kind: type[Event], handler: Callable[[Event], object]) -> None:
        self._handlers[kind].append(handler)

    def wanted(self, kind: type[Event]) -> bool:
        return bool(self._handlers[kind])

    def emit(self, event: Event) -> None:
        for handler in self._handlers[type(event)]:
            handler(event)

    def counted(self, name: str, rate: int, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Hands on one pass over the audio, and reports its progress."""
        frames = 0
        for block in blocks:
            yield block
            frames += len(block)
            self.emit(Progress(name, frames / rate, self.seconds))
        self.seconds = frames / rate
        self.emit(Progress(name, self.seconds, self.seconds, ended=True))

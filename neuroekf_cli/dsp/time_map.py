"""The one map between the input's time and the output's."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

Span = tuple[float, float]  # Seconds.
Times = TypeVar("Times", float, np.ndarray)


@dataclass
class TimeMap:
    start: float = 0.0  # The second of the input at which a preview begins.
    cuts: list[Span] = field(default_factory=list)  # In the input's time, in order and apart.

    def cut(self, spans: Iterable[Span]) -> None:
        """Leaves out these stretches of the output as it is so far. None may span a cut."""
        more = [(self.to_input(start), self.to_input(end, side="left")) for start, end in spans]
        self.cuts[:] = sorted([*self.cuts, *more])

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each cut starts, and how much has been cut before it and after the last."""
        starts, ends = np.reshape(self.cuts, (-1, 2)).T
        return starts, np.r_[0, np.cumsum(ends - starts)]

    def to_input(self, seconds: Times, side: str = "right") -> Times:
        """At a cut, `side` chooses between its start on the left and its end on the right."""
        starts, gone = self._edges()
        uncut = seconds + self.start
        nudge = 1e-9 if side == "right" else -1e-9
        found = uncut + gone[np.searchsorted(starts - gone[:-1], uncut + nudge)]
        return found if isinstance(seconds, np.ndarray) else float(found)

    def to_output(self, seconds: Times) -> Times:
        """What was cut lies where the cut is."""
        gone: np.ndarray = self._edges()[1].repeat(2)[1:-1]
        found = seconds - self.start - np.interp(seconds, [0, *np.ravel(self.cuts)], [0, *gone])
        return found if isinstance(seconds, np.ndarray) else float(found)

    def is_cut(self, seconds: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.ravel(self.cuts), seconds, "right") % 2 == 1

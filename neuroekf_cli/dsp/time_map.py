"""The one map between the input's time and the output's."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

Span = tuple[float, float]  # Seconds.
Times = TypeVar("Times", float, np.ndarray)
_ROUNDING = 1e-9  # Seconds.


class ClipSpan(NamedTuple):
    """Where a clip lay in the input, and its length in the output."""

    start: float
    end: float
    frames: int


@dataclass
class TimeMap:
    """It is complete before the output's first frame."""

    start: float = 0.0  # The second of the input at which a preview begins.
    cuts: list[Span] = field(default_factory=list)  # In the input's time, in order and apart.
    lead: float = 0.0  # Seconds of an intro before the input begins.
    clips: list[ClipSpan] = field(default_factory=list)  # They follow each other in the output.
    trimmed_end: bool = False  # The last cut reaches the input's end.

    def cut(self, spans: Iterable[Span]) -> None:
        """Leaves out these stretches of the output as it is so far."""
        more = [(self.to_input(start, "left"), self.to_input(end)) for start, end in spans]
        merged: list[Span] = []
        for start, end in sorted([*self.cuts, *more]):
            if merged and start < merged[-1][1] + _ROUNDING:
                earlier = merged.pop()
                start, end = earlier[0], max(earlier[1], end)
            merged.append((start, end))
        self.cuts[:] = merged

    def _edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each cut starts, and how much has been cut before it and after the last."""
        starts, ends = np.reshape(self.cuts, (-1, 2)).T
        return starts, np.r_[0, np.cumsum(ends - starts)]

    def to_input(self, seconds: Times, side: str = "right") -> Times:
        """At a cut, `side` chooses between its start on the left and its end on the right."""
        starts, gone = self._edges()
        uncut = seconds - self.lead + self.start
        nudge = _ROUNDING if side == "right" else -_ROUNDING
        found = uncut + gone[np.searchsorted(starts - gone[:-1], uncut + nudge)]
        return found if isinstance(seconds, np.ndarray) else float(found)

    def to_output(self, seconds: Times) -> Times:
        """What was cut lies where the cut is."""
        gone: np.ndarray = self._edges()[1].repeat(2)[1:-1]
        found = seconds - self.start - np.interp(seconds, [0, *np.ravel(self.cuts)], [0, *gone])
        return found + self.lead if isinstance(seconds, np.ndarray) else float(found + self.lead)

    def is_cut(self, seconds: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.ravel(self.cuts), seconds, "right") % 2 == 1

    def kept(self, end: float = math.inf) -> list[Span]:
        """What is left of an input that ends at this second: the clips, or what the cuts leave."""
        if self.clips:
            return [(clip.start, clip.end) for clip in self.clips]
        edges = [self.start, *np.ravel(self.cuts).tolist(), end]
        spans = zip(edges[::2], edges[1::2], strict=True)
        return [(first, last) for first, last in spans if last - first > 1e-3]

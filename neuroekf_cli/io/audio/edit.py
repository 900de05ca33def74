"""How an output differs from its source, which is what its metadata must follow."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from neuroekf_cli.io.audio.formats import AudioInfo, Chapter, Encoding

_LOUDNESS = re.compile("replaygain_|r128_|mp3gain_|itunnorm|^RVA|^RGAD", re.IGNORECASE)
# Tags that describe the old encoding: its gaps, layout, brands and Matroska's statistics.
_ENCODING = re.compile(
    "(?i:itunsmpb|channel_mask|^encoder$)|_brands?$|^(minor_version|TLEN$|BPS|DURATION|NUMBER_OF_"
    "|_STATISTICS_)"
)


@dataclass
class Edit:
    source: AudioInfo
    target: Encoding
    start: int | None = None  # The first frame of an excerpt.
    relevelled: bool = False
    cuts: Sequence[tuple[float, float]] = ()  # In seconds. Complete only when all is written.
    delay: float = 0.0  # Seconds of other sound before the source begins. Cuts count them.
    seconds: float = math.inf  # The output's length, once that is known.

    @property
    def whole(self) -> bool:
        return self.start is None

    @property
    def moves_frames(self) -> bool:
        return (
            bool(self.cuts or self.delay) or not self.whole or self.source.rate != self.target.rate
        )

    def time(self, seconds: float) -> float:
        """Where a moment of the source lies in the output."""
        seconds += self.delay
        cut = sum(min(seconds, end) - start for start, end in self.cuts if start < seconds)
        return max(0, min(seconds - cut, self.seconds if self.cuts else math.inf))

    def frame(self, frame: int) -> int:
        return round(self.time(frame / self.source.rate) * self.target.rate)

    def time_code(self, frames: int) -> int:
        """The time of day of the output's first frame, given that of the source's."""
        first = self.start or 0
        for start, end in sorted(self.cuts):
            if round(start * self.source.rate) <= first:
                first = max(first, round(end * self.source.rate))
        first -= round(self.delay * self.source.rate)
        return max(0, frames + first) * self.target.rate // self.source.rate

    def markers(self) -> list[Chapter]:
        """The source's chapters and markers at their new times. An excerpt has none."""
        found = sorted(self.source.chapters) if self.whole else ()
        return [Chapter(self.time(start), self.time(end), title) for start, end, title in found]

    def chapters(self) -> list[Chapter]:
        """A marker lasts until the next. What has no length left is dropped."""
        moved, lasting = self.markers(), []
        ends = [*(start for start, _, _ in moved[1:]), self.seconds]
        for old, new, end in zip(sorted(self.source.chapters), moved, ends, strict=False):
            end = min(new.end if old.end > old.start else end, self.seconds)
            if end - new.start >= 0.001:
                lasting.append(new._replace(end=end))
        return lasting

    def keeps(self, key: str) -> bool:
        """Whether a tag is still true. A player would apply an old gain to the new level."""
        return not (_ENCODING.search(key) or (self.relevelled and _LOUDNESS.search(key)))

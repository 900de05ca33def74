"""How an output differs from its source, which is what its metadata must follow."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from neuroekf_cli.dsp.time_map import TimeMap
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
    time_map: TimeMap = field(default_factory=TimeMap)
    delay: float = 0.0  # Seconds of other sound before the source begins. The map counts them.
    seconds: float = math.inf  # The output's length, once that is known.

    @property
    def whole(self) -> bool:
        return self.start is None

    @property
    def retimed(self) -> bool:
        return bool(self.time_map.cuts or self.time_map.lead or self.delay)

    @property
    def moves_frames(self) -> bool:
        return self.retimed or not self.whole or self.source.rate != self.target.rate

    def time(self, seconds: float) -> float:
        """Where a moment of the source lies in the output."""
        moved = self.time_map.to_output(seconds + self.delay)
        return max(0, min(moved, self.seconds if self.time_map.cuts else math.inf))

    def frame(self, frame: int) -> int:
        return round(self.time(frame / self.source.rate) * self.target.rate)

    def time_code(self, frames: int) -> int:
        """The time of day of the output's first frame, given that of the source's."""
        first = self.start or 0
        for start, end in self.time_map.cuts:
            if round(start * self.source.rate) <= first:
                first = max(first, round(end * self.source.rate))
        first -= round((self.delay + self.time_map.lead) * self.source.rate)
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

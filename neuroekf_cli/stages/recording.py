"""What the pipeline takes: sources, which it reads as the tracks of one stream."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Format, Report, Stage


@dataclass(frozen=True, eq=False)
class Source:
    """A file, a pipe or an array. Unless its `blocks` are an iterator, they can be read again."""

    name: str
    format: Format
    blocks: Iterable[np.ndarray] = ()
    time_code: float | None = None  # Seconds since midnight at its first frame.

    def blamed(self, message: str) -> str:
        return f"{self.name}: {message}" if self.name else message


class Place(NamedTuple):
    """Where a source lies in the output, before any mix."""

    columns: slice
    start: float = 0.0  # Seconds.
    end: float | None = None


class Recording:
    """One source, which is one track, and is read once. `Multitrack` has several."""

    has_tracks = False  # Then it is mended as it is read, and each track is cleaned by itself.
    speech_seconds = 0.0  # What a first pass has found, if there was one.

    def __init__(self, options: Options, source: Source) -> None:
        limits.check_audio(source.format.rate, source.format.channels)
        self.sources, self.format, self.names = [source], source.format, [source.name]
        self.columns = [slice(0, source.format.channels)]
        self._width = 1 if options.mono else source.format.channels

    def blocks(self, mended: bool = False) -> Iterator[np.ndarray]:
        return iter(self.sources[0].blocks)

    def place_of(self, source: Source) -> Place:
        return Place(slice(0, self._width))

    def before_the_tracks(self) -> dict[str, Stage]:
        return {}

    def after_the_tracks(self, cleaned: Format, scenes: Sequence[Timeline]) -> dict[str, Stage]:
        return {}

    def own_scene(self, track: int, scene: Timeline) -> Timeline:
        """With only the speech that belongs on this track."""
        return scene

    def summed(self, block: np.ndarray) -> np.ndarray:
        """As it would be heard with nothing done to it."""
        return block

    def reports(self) -> dict[str, Report]:
        return {}

    def describe(self, track: int) -> dict[str, Any]:
        return {}

"""Takes down what `enhance` does to one recording, for its page."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.io import atomic
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.review import media
from neuroekf_cli.review.companions import Companions
from neuroekf_cli.scoring.alignment import Replayable
from neuroekf_cli.scoring.moments import Moment, MomentFinder
from neuroekf_cli.stages.events import Cleaned, Events, Produced


class Recorder:
    """For the recording with this `number` on `page`, from 1. It works in any process.

    The audio waits in files without a name, so there is nothing to close if the work fails.
    `offset` is the time at which a preview starts.
    """

    def __init__(
        self, page: Path, number: int, rate: int, output_rate: int, offset: float = 0.0
    ) -> None:
        self._companions, self._number, self._offset = Companions(page), number, offset
        self._rates = {"noisy": rate, "enhanced": output_rate, "removed": rate}
        self._spools: dict[str, tuple[Spool, int]] = {}

    def _keep(self, role: str, block: np.ndarray) -> None:
        if self._number > media.MOST_PLAYERS or not len(block):
            return
        block, folder = media.folded(block), self._companions.folder
        if role not in self._spools:
            with atomic.explained(folder):
                folder.mkdir(parents=True, exist_ok=True)
                self._spools[role] = Spool(block.shape[1], folder), block.shape[1]
        self._spools[role][0].extend([block])

    def follow(self, events: Events, time_map: TimeMap, with_removed: bool) -> None:
        """Without what was removed, as in a mix of tracks, the `original` must be given."""
        frames = 0

        def produced(event: Produced) -> None:
            """The players are in the input's time, which begins when an intro is nearly over."""
            nonlocal frames
            early = round(time_map.lead * self._rates["enhanced"]) - frames
            frames += len(event.block)
            self.add(event.block[max(0, early) :])

        events.subscribe(Produced, produced)
        if with_removed:
            events.subscribe(Cleaned, lambda event: self.watch(event.before, event.after))

    def watch(self, before: np.ndarray, after: np.ndarray) -> None:
        """The same frames on both sides of the stages that clean."""
        self._keep("noisy", before)
        self._keep("removed", before - after)

    def original(self, block: np.ndarray) -> None:
        """In place of `watch`, where no difference says what was removed, as in a mix of tracks.

        The record must then have a `scene`.
        """
        self._keep("noisy", block)

    def add(self, block: np.ndarray) -> None:
        """The next block of the output."""
        self._keep("enhanced", block)

    def _recording(self, role: str) -> Replayable:
        spool, channels = self._spools[role]
        return Replayable(spool.__iter__, self._rates[role], channels)

    def _cuts(self, record: Mapping[str, Any]) -> Iterator[list[float]]:
        for start, end in sorted(record.get("cuts") or ()):
            if end > self._offset:
                yield [max(0.0, start - self._offset), end - self._offset]

    def _scene(self, seconds: float) -> dict[str, Any]:
        """For the methods that do not ask for it."""
        original, removed = self._recording("noisy"), self._recording("removed")
        timeline = media.scene_of(original)
        finder = MomentFinder(self._rates["noisy"], timeline)
        for before, gone in zip(original.blocks(), removed.blocks(), strict=True):
            finder.add(before, before - gone)
        scene = timeline.describe(seconds)
        for passage in scene["passages"]:
            passage |= {edge: passage[edge] + self._offset for edge in ("start", "end")}
        return scene | finder.noise()

    def finish(self, record: Mapping[str, Any], moments: Sequence[Moment]) -> dict[str, Any] | None:
        """What the page needs as the record's `review`. None for a file that gets no player.

        The `moments` are in the input's time, as the players are.
        """
        if not {"noisy", "enhanced"} <= self._spools.keys():
            return None
        versions = {role: self._recording(role) for role in self._rates if role in self._spools}
        own = None if record.get("scene") else self._scene(record["seconds"])
        scene, cuts = own or record["scene"], list(self._cuts(record))
        stored = media.store(self._companions, self._number, versions, scene, cuts, self._offset)
        self._spools.clear()
        return {**stored, "offset": self._offset, "cuts": cuts, "scene": own, "moments": moments}

"""What a run did, for its JSON record: worked out from the audio before and after."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from neuroekf_cli.errors import warn
from neuroekf_cli.scoring.moments import MOST_MOMENTS, Moment, MomentFinder, lost_voice_warning
from neuroekf_cli.stages.events import Cleaned, Events
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.recording import Recording
from neuroekf_cli.stages.runner import Pipeline


class Account:
    def __init__(
        self, options: Options, recording: Recording, pipeline: Pipeline, events: Events
    ) -> None:
        self._options, self._recording, self._pipeline = options, recording, pipeline
        self._rate, self._frames = recording.format.rate, 0
        self._finders = [
            MomentFinder(self._rate, track.scene if track.analysed else None, bool(options.drying))
            for track in pipeline.tracks
        ]
        self.moments: list[Moment] = []  # In the input's time, once there is a record.
        events.subscribe(Cleaned, self._cleaned)

    def _cleaned(self, event: Cleaned) -> None:
        self._finders[event.track].add(event.before, event.after)
        if event.track == 0:
            self._frames += len(event.before)

    def _scene(self) -> dict[str, Any] | None:
        if (scene := self._pipeline.scene) is None:
            return None
        noise: dict[str, float | None] = {"noise_before": None, "noise_after": None}
        if not self._recording.has_tracks:
            noise = self._finders[0].noise()
        return scene.describe(self._frames / self._rate) | noise

    def _spared_seconds(self) -> float:
        done, end, seconds = (
            self._options.start,
            self._options.start + self._frames / self._rate,
            0.0,
        )
        for first, last in sorted(self._options.spare):
            seconds += max(0, min(last, end) - max(first, done))
            done = max(done, last)
        return round(seconds, 3)

    def _moments_in_the_output(self) -> list[Moment]:
        """One that was cut out whole is dropped, unless it is a voice."""
        time_map, moved = self._pipeline.time_map, []
        for moment in self.moments:
            start, end = (
                round(time_map.start + time_map.to_output(seconds), 3)
                for seconds in (moment["start"], moment["end"])
            )
            if moment["voice_like"] or end > start:
                moved.append(Moment({**moment, "start": start, "end": end}))
        return moved

    def _estimated_snr(self, start: float, end: float) -> float:
        """What cleaning kept of this stretch, over what it took or else the steady noise."""
        kept = noise = 0.0
        start, end = start - self._options.start, end - self._options.start
        for finder, track in zip(self._finders, self._pipeline.tracks, strict=True):
            after, removed = finder.powers(start, end)
            floor = track.scene.at(np.linspace(start, end, 8))["floor"].mean()
            kept, noise = kept + after, noise + max(removed, float(floor))
        return round(10 * math.log10((kept + 1e-30) / (noise + 1e-10 * kept + 1e-30)), 1)

    def _clips(self) -> list[dict[str, float]]:
        return [
            {
                "start": round(start, 6),
                "end": round(end, 6),
                "seconds": round(frames / self._pipeline.output.rate, 6),
                "estimated_snr": self._estimated_snr(start, end),
            }
            for start, end, frames in self._pipeline.time_map.clips
        ]

    def record(self) -> dict[str, Any]:
        """Once the run has ended. It warns if a voice may have been lost."""
        pipeline, seconds = self._pipeline, self._frames / self._rate
        found = [
            moment for finder in self._finders for moment in finder.moments(self._options.start)
        ]
        found.sort(key=lambda moment: (not moment["voice_like"], -moment["removed_db"]))
        self.moments = sorted(found[:MOST_MOMENTS], key=lambda moment: -moment["removed_db"])
        if note := lost_voice_warning(self.moments):
            warn(note)
        record: dict[str, Any] = {
            "rate": self._rate,
            "channels": self._recording.format.channels,
            "frames": self._frames,
            "seconds": seconds,
            "output_seconds": pipeline.output_seconds,
            "spared_seconds": self._spared_seconds(),
            "scene": self._scene(),
            "stages": pipeline.report(),
            "cuts": [[round(edge, 6) for edge in span] for span in pipeline.time_map.cuts],
            "moments": self._moments_in_the_output(),
        }
        if self._options.splits:
            record["clips"] = self._clips()
        if self._recording.has_tracks:
            record["channels"] = pipeline.output.channels
            record["tracks"] = pipeline.describe_tracks(seconds)
        return record

"""The last check of every run: speech that was in the input must be in the output."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages.events import Cleaned, Events, Produced
from neuroekf_cli.stages.recording import Recording

_CELL = 2048  # Frames.
_SURE_LOGIT = 2.0
_LEAST_SPEECH_SECONDS = 2.0
_LOST_IN_CLEANING, _LOST_IN_FINISHING = 10 ** (-20 / 10), 10 ** (-50 / 10)


class _Envelope:
    """The mean square of each cell."""

    def __init__(self) -> None:
        self._cells, self._rest = array("f"), np.empty(0)

    def add(self, block: np.ndarray) -> None:
        samples, size = np.concatenate([self._rest, block.ravel()]), _CELL * block.shape[1]
        whole, rest = np.split(samples, [len(samples) // size * size])
        cells, self._rest = whole.reshape(-1, size), rest.copy()
        self._cells.extend((np.einsum("ij,ij->i", cells, cells) / size).tolist())

    @property
    def powers(self) -> np.ndarray:
        return np.array(self._cells, float)


class SpeechGuard:
    def __init__(self, recording: Recording, events: Events) -> None:
        self._recording, self._output = recording, _Envelope()
        self._tracks = [(_Envelope(), _Envelope()) for _ in recording.columns]
        events.subscribe(Cleaned, self._cleaned)
        events.subscribe(Produced, lambda event: self._output.add(event.block))

    def _cleaned(self, event: Cleaned) -> None:
        before, after = self._tracks[event.track]
        before.add(event.before)
        after.add(event.after)

    def _late_scene(self, start: float) -> Timeline | None:
        """For a method that has no use for one. It is only worth its time if much has gone."""
        from neuroekf_cli.scene.analysis import timeline_of

        (source,) = self._recording.sources
        before, after = (envelope.powers for envelope in self._tracks[0])
        loud = before > before.max(initial=0) / 100
        gone = after[loud] < _LOST_IN_CLEANING * before[loud]
        if isinstance(source.blocks, Iterator) or 2 * gone.sum() <= len(gone):
            return None
        return timeline_of(source.blocks, *source.format[:2]).shifted(start)

    def _speech(
        self, track: int, scene: Timeline, time_map: TimeMap, output_rate: int
    ) -> tuple[int, int]:
        """How many cells of the track hold clear words, and how many of those are lost."""
        before, after = (envelope.powers for envelope in self._tracks[track])
        times = (np.arange(len(before)) + 0.5) * _CELL / self._recording.format.rate
        steps = scene.at(times)
        voice = np.minimum(steps["speech_power"], before)
        clear = (steps["logits"][:, 0] > _SURE_LOGIT) & (voice > before / 4)
        if not clear.any():
            return 0, 0
        times, voice, after = time_map.start + times[clear], voice[clear], after[clear]
        written = np.r_[self._output.powers, 0]
        cells = (time_map.to_output(times) * output_rate / _CELL).astype(int)
        gains = written[cells.clip(0, len(written) - 1)] / (after + 1e-300)
        lost = time_map.is_cut(times) | (after < _LOST_IN_CLEANING * voice)
        lost |= ~(gains > _LOST_IN_FINISHING * np.percentile(gains, 90))
        return len(lost), int(lost.sum())

    def check(self, scenes: Sequence[Timeline | None], time_map: TimeMap, output_rate: int) -> None:
        """`scenes` are the tracks', from the first frame that was cleaned."""
        counts = np.zeros(2)
        for track, scene in enumerate(scenes):
            if scene := scene or self._late_scene(time_map.start):
                counts += self._speech(track, scene, time_map, output_rate)
        spoken, lost = counts * _CELL / self._recording.format.rate
        if not time_map.start and not any(scene and scene.has_speech for scene in scenes):
            spoken, lost = (max(s, self._recording.speech_seconds) for s in (spoken, lost))
        if spoken >= _LEAST_SPEECH_SECONDS and lost > spoken / 2:
            raise NeuroEKFError(
                self._recording.sources[0].blamed(
                    f"{lost:.0f} s of its {spoken:.0f} s of speech would be lost, so nothing was "
                    f"written. Try {flag('max_reduction', 12)} with no other options."
                )
            )

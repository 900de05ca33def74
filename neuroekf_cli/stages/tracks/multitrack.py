"""The tracks of one recording, at one rate and in step, as the channels of one stream."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, pairwise, repeat
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue
from neuroekf_cli.dsp.resample import resample_blocks
from neuroekf_cli.errors import about
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages import assembly
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.events import Events
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Format, Report, Stage
from neuroekf_cli.stages.recording import Place, Recording, Source
from neuroekf_cli.stages.tracks.clocks import Clock
from neuroekf_cli.stages.tracks.debleed import Debleed
from neuroekf_cli.stages.tracks.ducking import Ducking
from neuroekf_cli.stages.tracks.mix import Mix, make_up_db
from neuroekf_cli.stages.tracks.mono import Folding
from neuroekf_cli.stages.tracks.placing import place
from neuroekf_cli.stages.tracks.seating import find_seating
from neuroekf_cli.stages.tracks.survey import Track, splits, survey
from neuroekf_cli.stages.wrappers import joined_reports

_BLOCK = 1 << 14


def _width(track: Track, options: Options) -> int:
    if not track.fold or options.mono or (options.mixdown and not track.is_stereo):
        return 1
    return track.source.format.channels


class Multitrack(Recording):
    """Making one goes through all the sources, and refuses tracks that do not fit together.

    It has the highest of their rates, and lasts from the first one's start to the last one's end.
    """

    has_tracks = True

    def __init__(
        self, options: Options, sources: Sequence[Source], folder: Path | None, events: Events
    ) -> None:
        with about(sources[0].name):
            split = splits(options, [source.format for source in sources])
        self._options, self.sources = options, list(sources)
        self.tracks = [t for source in sources for t in survey(source, split, folder, events)]
        self.names = [track.name for track in self.tracks]
        self.speech_seconds = max((t.speech for t in self.tracks if t.is_talk), default=0.0)
        self.placing = place(self.tracks, options.align)
        sketches = [track.sketch for track in self.tracks]
        self.seating = find_seating(
            sketches, self.placing.clocks, self.placing.hears, summed=options.mixdown
        )
        edges = [0, *accumulate(_width(track, options) for track in self.tracks)]
        self.columns = [slice(*pair) for pair in pairwise(edges)]
        self.format = Format(rate := max(source.format.rate for source in sources), edges[-1])
        self.spans = []  # The frames of the stream that each track fills.
        for track, clock in zip(self.tracks, self.placing.clocks, strict=True):
            start = round(clock.inverse().lag * rate)
            length = track.frames * rate / track.source.format.rate / (1 + clock.drift)
            self.spans.append(slice(start, start + round(length)))
        self.frames = max(span.stop for span in self.spans)
        events.seconds = self.frames / rate
        self._menders: list[Stage] = []
        self._gains_db = [0.0] * len(self.tracks)
        if options.mixdown and not options.levels:
            self._gains_db = make_up_db(self.seating)
        self._sum = Mix(self.columns, [0.0] * len(self.tracks))
        self._debleed: Debleed | None = None

    def _read(self, members: list[int], mended: bool) -> FrameQueue:
        """For tracks of one source and one clock. Silence comes before and after."""
        track, start = self.tracks[members[0]], self.spans[members[0]].start
        blocks, input_format, stages = track.source.blocks, track.source.format, dict[str, Stage]()
        if track.channel is not None:
            channels = np.array([self.tracks[i].channel for i in members])
            blocks, input_format = (
                (b[:, channels] for b in blocks),
                Format(input_format.rate, len(members)),
            )
        if mended:
            stages["mending"] = assembly.mending(
                self._options, input_format, start / self.format.rate
            )
            self._menders.append(stages["mending"])
        columns = self.columns[members[0]]
        if (fold := track.fold) and columns.stop - columns.start == 1:
            stages["folding"] = Folding(input_format, lambda: fold)
        front = Chain(stages, input_format)
        blocks, width = front.run(blocks), front.output.channels
        rate = input_format.rate * (1 + self.placing.clocks[members[0]].drift)
        blocks = resample_blocks(blocks, width, rate, self.format.rate)
        silence = np.zeros((_BLOCK, width))
        lead_in = (silence[: start - at] for at in range(0, start, _BLOCK))
        return FrameQueue(width, chain(lead_in, blocks, repeat(silence)))

    def blocks(self, mended: bool = False) -> Iterator[np.ndarray]:
        """Mending gets each source's samples as they were recorded."""
        groups: dict[tuple[Source, Clock], list[int]] = {}
        for i, track in enumerate(self.tracks):
            groups.setdefault((track.source, self.placing.clocks[i]), []).append(i)
        queues = [self._read(members, mended) for members in groups.values()]
        places = [np.r_[tuple(self.columns[i] for i in members)] for members in groups.values()]
        for at in range(0, self.frames, _BLOCK):
            block = np.empty((min(_BLOCK, self.frames - at), self.format.channels))
            for queue, columns in zip(queues, places, strict=True):
                block[:, columns] = queue.take(len(block))
            yield block

    def place_of(self, source: Source) -> Place:
        own, rate = (
            [i for i, track in enumerate(self.tracks) if track.source is source],
            self.format.rate,
        )
        columns = slice(self.columns[own[0]].start, self.columns[own[-1]].stop)
        return Place(
            columns, self.spans[own[0]].start / rate, max(self.spans[i].stop for i in own) / rate
        )

    def before_the_tracks(self) -> dict[str, Stage]:
        """The bleed goes before any scene is analysed, or `--level` would raise it as speech."""
        if not (self._options.mixdown or self._options.debleed) or not self.seating.hears.any():
            return {}
        self._debleed = Debleed(self, self._options.denoises)
        return {"debleed": self._debleed}

    def after_the_tracks(self, cleaned: Format, scenes: Sequence[Timeline]) -> dict[str, Stage]:
        if not self._options.mixdown:
            return {}
        stages: dict[str, Stage] = {}
        music = [track.is_music for track in self.tracks]
        if any(music) and not all(music):
            stages["ducking"] = Ducking(cleaned, self.columns, scenes, music, self._gains_db)
        return stages | {"mix": Mix(self.columns, self._gains_db)}

    def own_scene(self, track: int, scene: Timeline) -> Timeline:
        if self._debleed and not self.tracks[track].is_music and self.seating.hears[track].any():
            return scene.adjusted(self._debleed.turns[track].keep_only_theirs)
        return scene

    def summed(self, block: np.ndarray) -> np.ndarray:
        return self._sum.process(block) if self._options.mixdown else block

    def reports(self) -> dict[str, Report]:
        return joined_reports(self._menders, "mending")

    def describe(self, track: int) -> dict[str, Any]:
        channel = self.tracks[track].channel
        return {
            "input": self.tracks[track].source.name,
            "channel": None if channel is None else channel + 1,
            "gain_db": self._gains_db[track],
            "offset_seconds": self.spans[track].start / self.format.rate,
            "drift_ppm": 1e6 * self.placing.clocks[track].drift,
            "aligned_by": self.placing.clues[track],
        }

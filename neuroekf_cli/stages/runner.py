"""The one pipeline, for files, pipes, previews, arrays and streams, with one source or several.

each source: mend → align, debleed → each track: scene, clean, level → mix → cut, join, loudness
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.dsp.blocks import prefetched, tapped
from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.errors import NeuroEKFError, OutOfRange
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages import assembly, registry
from neuroekf_cli.stages.assembly import Bare
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.events import CLEANING, Entered, Events, Produced
from neuroekf_cli.stages.guard import SpeechGuard
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.plumbing import Tap, previewed
from neuroekf_cli.stages.protocol import Blueprint, Destination, Format, Report, Stage
from neuroekf_cli.stages.recording import Recording, Source
from neuroekf_cli.stages.track import TrackChain
from neuroekf_cli.stages.warm_up import warm_up


def recording_of(
    options: Options,
    sources: Sequence[Source],
    folder: Path | None = None,
    events: Events | None = None,
) -> Recording:
    """For tracks, this goes through all the sources, and refuses those that do not fit together."""
    if not options.tracks_flag:
        return Recording(options, sources[0])
    from neuroekf_cli.stages.tracks.multitrack import Multitrack

    return Multitrack(options, sources, folder, events or Events())


class Pipeline:
    """`run` gives the output: the mix, or else all the tracks in the recording's columns.

    A live stream is pushed through `chain` instead. It is not `guarded`, since what has been
    played cannot be taken back.
    """

    def __init__(
        self,
        options: Options,
        recording: Recording,
        destination: Destination | None = None,
        events: Events | None = None,
        threads: int = 1,
        guarded: bool = True,
    ) -> None:
        self._options, self._recording, self._events = options, recording, events or Events()
        self.time_map = TimeMap(options.start)
        self._guard = SpeechGuard(recording, self._events) if guarded else None
        self._frames_out = 0
        destination = replace(
            destination or Destination(), stored=options.stores, in_clips=options.splits
        )
        self._prefetches = threads > 1 and not (destination.piped or options.preview)
        bare: Bare = Blueprint(
            recording.format,
            None,
            threads=threads,
            destination=destination,
            events=self._events,
            time_map=self.time_map,
        )
        stages = recording.before_the_tracks() | self._tracks(bare)
        if recording.has_tracks:
            cleaned = Chain(stages, bare.format).output
            stages |= recording.after_the_tracks(cleaned, [track.scene for track in self.tracks])
            self._scene = options.timeline()
            stages["scenes"] = Tap(Chain(stages, bare.format).output, at_end=self._join_scenes)
        output = Chain(stages, recording.format).output
        bare = replace(bare, format=output, scene=self._scene)
        stages |= assembly.steps(options, registry.CUTTING, bare)
        if any(options.jingles):
            from neuroekf_cli.stages.finish.jingles import Joining

            joining = Joining(replace(bare, settings=options.jingles), options.least_width)
            stages["intro" if options.jingles.intro else "outro"] = joining
            bare = replace(bare, format=joining.gives(output))
        stages |= assembly.steps(options, registry.LAST, bare)
        mixed = options.mixdown or any(options.jingles)
        last = registry.FOR_THE_WHOLE if mixed else registry.FINISHING
        summed = mixed or output.channels < recording.format.channels
        stages |= (fitting := assembly.fitting(options, bare, options.among(last), summed))
        # Then tags that state a loudness are no longer true.
        self.relevels = summed or bool(options.among(registry.FINISHING))
        self.relevels |= any(stage.relevels for stage in fitting.values())
        if self._events.wanted(Entered):
            stages = {"input": self._entrance()} | stages
        self.chain = Chain(stages, recording.format, destination.folder, self._events)
        self.output = self.chain.output

    def _tracks(self, bare: Bare) -> dict[str, Stage]:
        options, recording = self._options, self._recording
        if not recording.has_tracks:
            self.tracks = [TrackChain(options, recording, 0, bare)]
            self._scene = self.tracks[0].scene.shifted(-options.start)
            return self.tracks[0].stages
        from neuroekf_cli.stages.tracks.each import EachTrack

        self.tracks, chains = [], []
        streaming = replace(bare.destination, stored=False, shared=True)
        for index, columns in enumerate(recording.columns):
            own = Format(bare.rate, columns.stop - columns.start)
            blueprint = replace(bare, format=own, threads=1, destination=streaming)
            self.tracks.append(
                TrackChain(options.of_track(columns, bare.channels), recording, index, blueprint)
            )
            chains.append(Chain(self.tracks[-1].stages, own))
        return {"tracks": EachTrack(chains, recording.columns, recording.names, bare.threads)}

    def _entrance(self) -> Stage:
        rate, _, mask = self._recording.format
        excerpt = previewed(self._recording.format, self._options.preview)

        def enter(block: np.ndarray) -> None:
            if len(block := excerpt.process(block)):
                block = self._recording.summed(block)
                self._events.emit(Entered(block, (rate, block.shape[1], mask)))

        return Tap(self._recording.format, each=enter)

    def _join_scenes(self) -> None:
        self._scene.join([track.scene for track in self.tracks])

    def run(self) -> Iterator[np.ndarray]:
        """It raises an error before its end if most of the speech was lost."""
        if self._options.preview:
            self._events.seconds = self._options.preview[1]
        blocks = prefetched(self._recording.blocks(mended=True), self._prefetches)
        blocks = self.chain.run(self._events.counted(CLEANING, self._recording.format.rate, blocks))
        try:
            yield from tapped(blocks, self._produced)
        except OutOfRange as error:  # The stages see only arrays.
            raise NeuroEKFError(self._recording.sources[0].blamed(str(error))) from None
        if self._guard:
            scenes = [track.scene if track.analysed else None for track in self.tracks]
            self._guard.check(scenes, self.time_map, self.output.rate)

    def _produced(self, block: np.ndarray) -> None:
        self._frames_out += len(block)
        self._events.emit(Produced(block))

    @property
    def output_seconds(self) -> float:
        return self._frames_out / self.output.rate

    @property
    def scene(self) -> Timeline | None:
        """Of all tracks together, from a preview's first frame. None if nothing needed it."""
        return self._scene.shifted(self._options.start) if self.tracks[0].analysed else None

    def report(self) -> dict[str, Report]:
        return self._recording.reports() | self.chain.report()

    def describe_tracks(self, seconds: float) -> list[dict[str, Any]]:
        records = []
        for index, track in enumerate(self.tracks):
            scene, record = track.scene.describe(seconds), self._recording.describe(index)
            record["talking_seconds"] = scene["speech_seconds"]
            record["music_seconds"] = scene["music_seconds"]
            record["gain_db"] += sum(stage.gain_db for stage in track.stages.values())
            records.append(record)
        return records


def live_chain(options: Options, input_format: Format) -> Chain:
    """For audio that is pushed block by block."""
    return Pipeline(options, Recording(options, Source("", input_format)), guarded=False).chain


def load_for(options: Options, input_format: Format) -> None:
    """All compiling and loading for a `live_chain` is done on return."""
    warm_up(live_chain(replace(options, spare=(), preview=None), input_format), options)

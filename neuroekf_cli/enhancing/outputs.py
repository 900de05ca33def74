"""The output files of one recording: the mix, or one for each input."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from neuroekf_cli.batch.plan import Route
from neuroekf_cli.dsp.resample import Resampler
from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.enhancing import clips
from neuroekf_cli.enhancing.file_options import FileOptions
from neuroekf_cli.enhancing.sources import Input
from neuroekf_cli.errors import about, warnings_to
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import PIPE, VIDEO, AudioInfo, Encoding, choose_encoding
from neuroekf_cli.io.audio.reader import open_audio
from neuroekf_cli.io.audio.writer import Sink, create_audio
from neuroekf_cli.stages.recording import Place, Recording

_DEPTHS = ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")


def with_channels(info: AudioInfo, channels: int) -> AudioInfo:
    if channels == info.channels:
        return info
    return replace(info, channels=channels, channel_mask=None)


def of_the_mix(inputs: Sequence[Input], channels: int) -> AudioInfo:
    """The first input's format and tags, at the best depth of any."""
    infos = [info for _, info in inputs]
    first, depths = infos[0], [info.subtype for info in infos if info.subtype in _DEPTHS]
    return replace(
        first,
        channels=channels,
        channel_mask=None,
        tracks=tuple(n for info in infos if info.path == first.path for n in info.tracks),
        track_channels=(channels,) if first.tracks else (),
        subtype=max(depths, key=_DEPTHS.index) if first.subtype in _DEPTHS else first.subtype,
        bitrate=first.bitrate if len(infos) == 1 else None,
    )


def _keeps_picture(file_options: FileOptions, info: AudioInfo, encoding: Encoding) -> bool:
    excerpts = file_options.sound.preview or file_options.sound.splits
    return info.has_video and encoding.container in VIDEO and not excerpts


def encoding_for(route: Route, file_options: FileOptions, info: AudioInfo, rate: int) -> Encoding:
    subtype = file_options.subtype_of(route)
    rate = file_options.output_rate or max(rate, file_options.sound.least_rate)
    with about(route.output):
        encoding = choose_encoding(info, route.kind, subtype, rate, file_options.bitrate)
        if file_options.sound.cuts and _keeps_picture(file_options, info, encoding):
            from neuroekf_cli.io.audio import picture

            assert info.path
            picture.check(info.path, encoding.muxer)
    return encoding


class Output:
    """`info` is that of the input whose tags and marks it gets, and `place` is where that lies."""

    def __init__(
        self, route: Route, file_options: FileOptions, info: AudioInfo, place: Place, rate: int
    ) -> None:
        self.route, self.info, self._place = route, info, place
        self.encoding = encoding_for(route, file_options, info, rate)
        self._options = file_options.sound
        self.picture = info.picture if _keeps_picture(file_options, info, self.encoding) else None
        self._frames_left = sys.maxsize
        self._sink: Sink
        self._writing, self._delivered = ExitStack(), False
        if place.end is not None:
            self.info = replace(info, frames=round(place.end * info.rate))
            if not self._options.mixdown:  # A track ends where its input did.
                seconds = place.end - self._options.start
                self._frames_left = max(1, round(seconds * self.encoding.rate))

    def open(self, stack: ExitStack, rate: int, relevelled: bool, time_map: TimeMap) -> None:
        """`rate` is that of the pipeline's blocks."""
        self._resampler = Resampler(rate, self.encoding.rate, self.info.channels)
        path, options = self.route.output, self._options
        if options.splits:
            self._sink = stack.enter_context(
                clips.writing(path, self.info, self.encoding, time_map)
            )
            return
        self._create = partial(
            create_audio,
            path,
            self.info,
            self.encoding,
            round(options.start * self.info.rate) if options.preview else None,
            relevelled,
            resampled=True,
            time_map=time_map if options.edits else None,
            delay=self._place.start,
        )
        if self.keeps_trials:
            self._hidden = stack.enter_context(atomic.writing(path))
            self._create = partial(self._create, hidden=self._hidden)
        self._sink = stack.enter_context(self._writing).enter_context(self._create())

    @property
    def keeps_trials(self) -> bool:
        """Whether a trial encoding can be the output. A picture is not encoded on trial."""
        if (
            self._options.splits
            or self.route.output == PIPE
            or (self.picture and self._options.edits)
        ):
            return False
        return self.encoding.bitrate is not None and self.info.tracks in ((), (1,))

    def deliver(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Writes the whole output, in place of `write`, and yields what a player gets of it."""
        with warnings_to(lambda _: None) if self._delivered else nullcontext(), self._writing:
            if self._delivered:
                self._sink = self._writing.enter_context(self._create())
            self._delivered = True
            for block in blocks:
                self._sink(block)
        with open_audio(self._hidden, tracks=[1]) as reader:
            yield from reader.blocks()

    def _put(self, block: np.ndarray) -> None:
        if not self._delivered and len(block := block[: self._frames_left]):
            self._sink(block)
            self._frames_left -= len(block)

    def write(self, block: np.ndarray) -> None:
        self._put(self._resampler(block[:, self._place.columns]))

    def finish(self) -> None:
        self._put(self._resampler.flush())


def outputs_for(
    route: Route, file_options: FileOptions, inputs: Sequence[Input], recording: Recording
) -> list[Output]:
    options = file_options.sound
    if options.mixdown:
        width = max(options.least_width, *(own.stop - own.start for own in recording.columns))
        end = max(recording.place_of(source).end or 0 for source, _ in inputs)
        place = Place(slice(None), recording.place_of(inputs[0].source).start, end)
        return [
            Output(route, file_options, of_the_mix(inputs, width), place, recording.format.rate)
        ]
    outputs = []
    for part, (source, info) in zip(route.parts, inputs, strict=True):
        if not part.exists:
            place = recording.place_of(source)
            info = with_channels(info, place.columns.stop - place.columns.start)
            outputs.append(Output(part, file_options, info, place, info.rate))
    return outputs

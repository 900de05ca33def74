"""The files of one recording in; their mix out, or each one again."""

from __future__ import annotations

import struct
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.dsp.blocks import between
from neuroekf_cli.errors import about, warn, warnings_to
from neuroekf_cli.io.audio import pcm
from neuroekf_cli.io.audio.formats import PIPE, VIDEO, AudioInfo, Encoding, choose_encoding
from neuroekf_cli.io.audio.reader import RawFormat, open_audio
from neuroekf_cli.io.audio.writer import create_audio
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.jobs import cuts, progress
from neuroekf_cli.jobs.enhance import blaming, coded, inspected, recorder_for, storage
from neuroekf_cli.jobs.plan import Route
from neuroekf_cli.jobs.treatment import Treatment, noise_stretch
from neuroekf_cli.scoring.moments import lost_voice_warning
from neuroekf_cli.scoring.timeline import Span
from neuroekf_cli.stages.assembly import RunConditions
from neuroekf_cli.stages.noise_sample import measure_noise
from neuroekf_cli.stages.plumbing import Resample
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.registry import FINISHING
from neuroekf_cli.stages.tracks.episode import Episode
from neuroekf_cli.stages.tracks.recording import Recording
from neuroekf_cli.stages.tracks.survey import Source, splits

_TIME_REFERENCE = 338  # Where bext holds its samples since midnight (EBU Tech 3285).
_DEPTHS = ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")


@dataclass
class _Reread:
    """A file is read again for each pass, which costs no space."""

    path: Path
    raw: RawFormat | None
    tracks: Sequence[int]
    declips: bool
    read: bool = False

    def __iter__(self) -> Iterator[np.ndarray]:
        again, self.read = self.read, True
        with ExitStack() as stack:
            with warnings_to(lambda _: None):
                reader = stack.enter_context(open_audio(self.path, self.raw, self.tracks))
            prefix = f"{reader.name}: "
            yield from reader.blocks() if again else inspected(reader, self.declips, prefix)


def _time_code(info: AudioInfo) -> float | None:
    for name, body in info.chunks:
        if name == b"bext" and len(body) >= _TIME_REFERENCE + 8:
            return struct.unpack_from("<Q", body, _TIME_REFERENCE)[0] / info.rate
    return None


def _opened(
    stack: ExitStack, path: Path, tracks: Sequence[int], treatment: Treatment, folder: Path | None
) -> tuple[Source, AudioInfo]:
    """The file stays open, since an output may take its picture from there."""
    reader = stack.enter_context(open_audio(path, treatment.raw, tracks))
    info, declips = reader.info, "declip" in treatment.request.steps
    blocks: Iterable[np.ndarray]
    if path != PIPE and path.is_file():
        blocks = _Reread(path, treatment.raw, tracks, declips)
    else:
        blocks = Spool(info.channels, folder).extend(inspected(reader, declips))
    return Source(reader.name, Format(info.rate, info.channels), blocks, _time_code(info)), info


def _of_the_mix(infos: Sequence[AudioInfo], channels: int) -> AudioInfo:
    """The first input's format and tags, at the best depth of any."""
    first, depths = infos[0], [info.subtype for info in infos if info.subtype in _DEPTHS]
    return replace(
        first,
        channels=channels,
        channel_mask=None,
        tracks=tuple(n for info in infos if info.path == first.path for n in info.tracks),
        track_channels=(channels,) * bool(first.tracks),
        subtype=max(depths, key=_DEPTHS.index) if first.subtype in _DEPTHS else first.subtype,
        bitrate=first.bitrate if len(infos) == 1 else None,
    )


def _encoding(route: Route, treatment: Treatment, info: AudioInfo, rate: int) -> Encoding:
    subtype = treatment.subtype_of(route)
    with about(route.output):
        encoding = choose_encoding(
            info, route.kind, subtype, treatment.output_rate or rate, treatment.bitrate
        )
        cuts.refuse_in_video(treatment.request, info, encoding)
    return encoding


@dataclass
class _Output:
    route: Route
    info: AudioInfo  # At the rate of the input whose tags and marks it gets.
    encoding: Encoding
    columns: slice
    late: float  # Seconds after which that input begins.
    seconds: float  # When it ends.
    cut: list[Span] = field(default_factory=list)  # In that input's time, once all is written.

    def _start(self, treatment: Treatment) -> int | None:
        """The input's frame at which the output begins, if that is not the first."""
        seconds = treatment.start - self.late
        code = _time_code(self.info)
        seconds = seconds if code is None else max(seconds, -code)
        return round(seconds * self.info.rate) if treatment.preview or self.late else None

    def open(
        self, stack: ExitStack, treatment: Treatment, rate: int, relevelled: bool
    ) -> Callable[[np.ndarray | None], None]:
        """A function that takes the chain's blocks, which are at `rate`, and None at their end."""
        info = replace(self.info, frames=round(self.seconds * self.info.rate))
        sink = create_audio(
            self.route.output,
            info,
            self.encoding,
            self._start(treatment),
            relevelled,
            True,
            self.cut,
        )
        write, own = stack.enter_context(sink), self.encoding.rate
        resample = None if own == rate else Resample(Format(rate, self.info.channels), own)
        # A track ends where its input did.
        left = max(1, round((self.seconds - treatment.start) * own))
        left = sys.maxsize if treatment.request.mixdown else left

        def take(block: np.ndarray | None) -> None:
            nonlocal left
            if block is not None:
                block = block[:, self.columns]
            if resample:
                block = resample.flush() if block is None else resample.process(block)
            if block is not None and left and len(block):
                write(block[:left])
                left -= min(left, len(block))

        return take


def _outputs(
    route: Route,
    treatment: Treatment,
    opened: Sequence[tuple[Source, AudioInfo]],
    recording: Recording,
) -> list[_Output]:
    rate, columns, spans = recording.format.rate, recording.columns, recording.spans
    if treatment.request.mixdown:
        info = _of_the_mix([info for _, info in opened], max(c.stop - c.start for c in columns))
        times = spans[0].start / rate, recording.frames / rate
        return [_Output(route, info, _encoding(route, treatment, info, rate), slice(None), *times)]
    outputs = []
    for part, (source, info) in zip(route.parts, opened, strict=True):
        own = [i for i, track in enumerate(recording.tracks) if track.source is source]
        part_columns = slice(columns[own[0]].start, columns[own[-1]].stop)
        if (channels := part_columns.stop - part_columns.start) != info.channels:
            info = replace(info, channels=channels, channel_mask=None)
        times = spans[own[0]].start / rate, max(spans[i].stop for i in own) / rate
        outputs.append(
            _Output(part, info, _encoding(part, treatment, info, info.rate), part_columns, *times)
        )
    return outputs


def enhance_tracks(
    route: Route, treatment: Treatment, threads: int = 1, show: bool = False
) -> dict[str, Any]:
    began, request, folder = time.perf_counter(), treatment.request, storage(route.output)
    with ExitStack() as stack:
        # A video's tracks are mixed as separate files are.
        apart = request.mixdown and not route.others and route.input.is_file()
        choices: Sequence[Sequence[int]]
        choices = list(zip(treatment.tracks)) if apart and treatment.tracks else [treatment.tracks]
        opened = [
            _opened(stack, p.input, own, treatment, folder) for p in route.parts for own in choices
        ]
        sources = [source for source, _ in opened]
        with about(sources[0].name):
            splits(request, [source.format for source in sources])
        pictured = False
        if request.mixdown:  # Before the long wait.
            with warnings_to(lambda _: None):
                rate = max(source.format.rate for source in sources)
                mix = _of_the_mix([info for _, info in opened], 1)
                container = _encoding(route, treatment, mix, rate).container
            pictured = mix.has_video and container in VIDEO
        longest = max((info.frames or 0) / info.rate for _, info in opened)
        passes = progress.Passes(longest or None, show)
        recording = Recording(request, sources, folder, passes, pictured)
        rate, outputs = recording.format.rate, _outputs(route, treatment, opened, recording)
        noise = treatment.noise
        with about(sources[0].name):
            if treatment.noise_span:
                noise = measure_noise(
                    noise_stretch(recording.blocks(), rate, treatment.noise_span), rate
                )
            conditions = RunConditions(
                noise,
                threads,
                treatment.preview,
                max(output.encoding.rate for output in outputs),
                bounded=any(output.encoding.subtype not in pcm.FLOATING for output in outputs),
                folder=folder,
                coded=coded(outputs[0].info, outputs[0].encoding, folder)
                if request.mixdown
                else None,
                follow=progress.Passes(
                    treatment.preview[1] if treatment.preview else recording.frames / rate, show
                ),
            )
            episode = Episode(request, recording, conditions)
        changing = {*FINISHING[1:], "mix", "headroom"} & {*request.steps, *episode.chain.stages}
        takers = [
            o.open(stack, treatment, episode.chain.output.rate, bool(changing)) for o in outputs
        ]
        recorder = recorder_for(route, treatment, rate, episode.chain.output.rate)
        for block in blaming(sources[0].name, episode.run()):
            if recorder:
                recorder.add(block)
            for take in takers:
                take(block)
        for take in takers:
            take(None)
        cut = cuts.made_by(episode.chain, treatment.start)
        for output in outputs:
            own = ((max(0, start - output.late), end - output.late) for start, end in cut)
            output.cut += [(start, end) for start, end in own if end > start]
        if recorder:
            start = round(treatment.start * rate)
            for block in between(recording.blocks(), start, start + episode.frames):
                parts = (block[:, columns] for columns in recording.columns)
                recorder.original(reduce(np.add, parts) if request.mixdown else block)
        if note := lost_voice_warning(moments := episode.moments()):
            warn(note)
    record = {
        "inputs": [str(part.input) for part in route.parts],
        "outputs": [str(output.route.output) for output in outputs],
        "rate": rate,
        "channels": episode.chain.output.channels,
        "frames": episode.frames,
        "seconds": episode.frames / rate,
        "elapsed": time.perf_counter() - began,
        "scene": episode.scene(),
        "stages": episode.report(),
        **cuts.described(cut, moments),
        "tracks": episode.tracks(),
    }
    return record | ({"review": recorder.finish(record)} if recorder else {})

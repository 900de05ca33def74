"""The files of one recording in, and its finished files out."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from neuroekf_cli.batch.plan import Route, clip_path
from neuroekf_cli.dsp.blocks import between
from neuroekf_cli.dsp.overview import Overview
from neuroekf_cli.enhancing import edit_list
from neuroekf_cli.enhancing.account import Account
from neuroekf_cli.enhancing.file_options import FileOptions, noise_stretch
from neuroekf_cli.enhancing.outputs import (
    Output,
    encoding_for,
    of_the_mix,
    outputs_for,
    with_channels,
)
from neuroekf_cli.enhancing.sources import Input, is_stream, open_inputs
from neuroekf_cli.errors import about, flag, warn, warnings_to
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio import pcm
from neuroekf_cli.io.audio.formats import PIPE, AudioInfo, choose_encoding
from neuroekf_cli.io.audio.writer import as_decoded, create_audio
from neuroekf_cli.plots import speech
from neuroekf_cli.review.recorder import Recorder
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.events import FINISHED, Cleaned, Events, Produced, Progress
from neuroekf_cli.stages.noise_sample import measure_noise
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Destination
from neuroekf_cli.stages.recording import Recording
from neuroekf_cli.stages.registry import PROMPT_MS, STEPS
from neuroekf_cli.stages.runner import Pipeline, recording_of
from neuroekf_cli.stages.warm_up import warm_up


def _storage(output: Path) -> Path | None:
    """Beside the output, since the system's temporary folder may be memory."""
    if output == PIPE:
        return None
    return next(folder for folder in Path(os.path.realpath(output)).parents if folder.is_dir())


def _destination(
    route: Route, outputs: Sequence[Output], piped: bool, folder: Path | None
) -> Destination:
    first, coded = outputs[0], None
    if len(route.outputs) == 1 and first.encoding.bitrate is not None:
        coded = partial(as_decoded, source=first.info, target=first.encoding, folder=folder)
    grid = next((output.picture.grid for output in outputs if output.picture), None)
    return Destination(
        rate=max(output.encoding.rate for output in outputs),
        bounded=any(output.encoding.subtype not in pcm.FLOATING for output in outputs),
        piped=piped,
        folder=folder,
        coded=coded,
        delivered=first.deliver if coded and first.keeps_trials else None,
        picture_rate=float(grid) if grid else None,
    )


def _announce_delays(options: Options, chain: Chain) -> None:
    if storing := [name for name, stage in chain.stages.items() if stage.measures]:
        warn(f"{flag(storing[-1])} measures first, so the audio is stored until the pipe ends.")
    elif not options.denoises or options.method.delay_ms < PROMPT_MS:
        for name, seconds in chain.delays("", chain.takes.rate).items():
            if seconds:
                cause = flag(name) if name in STEPS else f"the {name}"
                warn(f"{cause} looks ahead, which adds up to {1000 * seconds:.0f} ms of delay.")


def _prepare_for_a_pipe(
    options: Options, recording: Recording, destination: Destination, chain: Chain
) -> None:
    _announce_delays(options, chain)
    whole, unstored = (
        replace(options, spare=(), preview=None),
        replace(destination, coded=None, delivered=None),
    )
    warm_up(Pipeline(whole, recording, replace(unstored, folder=None)).chain, options)


def _recording(
    route: Route, file_options: FileOptions, inputs: Sequence[Input], events: Events
) -> Recording:
    if file_options.sound.mixdown:  # An output that cannot be is refused before the long wait.
        with warnings_to(lambda _: None):
            rate = max(info.rate for _, info in inputs)
            encoding_for(route, file_options, of_the_mix(inputs, 1), rate)
    sources = [source for source, _ in inputs]
    return recording_of(file_options.sound, sources, _storage(route.output), events)


def _write_removed(
    stack: ExitStack, route: Route, file_options: FileOptions, info: AudioInfo, events: Events
) -> None:
    with about(route.output):
        subtype = file_options.subtype_of(route)
        encoding = choose_encoding(info, route.kind, subtype, file_options.output_rate, None)
    start = round(file_options.sound.start * info.rate) if file_options.sound.preview else None
    write = stack.enter_context(create_audio(route.output, info, encoding, start))
    events.subscribe(Cleaned, lambda event: write(event.before - event.after))


def _plot(path: Path, name: str, pipeline: Pipeline, events: Events) -> Callable[[], None]:
    """Returns what draws it, once the run has ended."""
    before, after = Overview(*pipeline.tracks[0].cleaned_format[:2]), Overview(*pipeline.output[:2])
    events.subscribe(Cleaned, lambda event: before.add(event.before))
    events.subscribe(Produced, lambda event: after.add(event.block))
    return lambda: atomic.write_bytes(
        path, speech.recordings({name: before.picture(), "enhanced": after.picture()})
    )


def _record_original(recorder: Recorder, recording: Recording, start: float, frames: int) -> None:
    """Tracks are mended before they are cleaned, so their originals are read once more."""
    first = round(start * recording.format.rate)
    for block in between(recording.blocks(), first, first + frames):
        recorder.original(recording.summed(block))


def _originals(
    inputs: Sequence[Input], recording: Recording, end: float
) -> list[edit_list.Original]:
    places = (recording.place_of(source) for source, _ in inputs)
    return [
        edit_list.Original(info, place.start, min(end, place.end or end))
        for (_, info), place in zip(inputs, places, strict=True)
    ]


def enhance_recording(
    route: Route,
    file_options: FileOptions,
    threads: int = 1,
    progress: Callable[[Progress], object] | None = None,
) -> dict[str, Any]:
    """Its JSON record. If anything raises an error, as `progress` may, no output appears."""
    began, options, folder = time.perf_counter(), file_options.sound, _storage(route.output)
    with ExitStack() as stack:
        inputs = open_inputs(stack, route, file_options, folder)
        name = inputs[0].source.name
        events = Events(max((info.frames or 0) / info.rate for _, info in inputs) or None)
        if progress:
            events.subscribe(Progress, progress)
        recording = _recording(route, file_options, inputs, events)
        rate, outputs = recording.format.rate, outputs_for(route, file_options, inputs, recording)
        piped = is_stream(route.input) and not recording.has_tracks
        destination = _destination(route, outputs, piped, folder)
        with about(name):
            if span := file_options.noise_span:
                noise = measure_noise(noise_stretch(recording.blocks(), rate, span), rate)
                options = replace(options, noise=noise)
            pipeline = Pipeline(options, recording, destination, events, threads)
            if piped:
                _prepare_for_a_pipe(options, recording, destination, pipeline.chain)
        account = Account(options, recording, pipeline, events)
        for output in outputs:
            output.open(stack, pipeline.output.rate, pipeline.relevels, pipeline.time_map)
        if file_options.removed:
            info = with_channels(inputs[0].info, pipeline.tracks[0].cleaned_format.channels)
            _write_removed(stack, file_options.removed, file_options, info, events)
        draw = _plot(file_options.plot, name, pipeline, events) if file_options.plot else None
        recorder = None
        if file_options.report:
            recorder = Recorder(
                file_options.report, route.number, rate, pipeline.output.rate, options.start
            )
            recorder.follow(events, pipeline.time_map, with_removed=not recording.has_tracks)

        for block in pipeline.run():
            for output in outputs:
                output.write(block)

        for output in outputs:
            output.finish()
        record = account.record()
        if recorder and recording.has_tracks:
            _record_original(recorder, recording, options.start, record["frames"])
        if file_options.edit_list:
            originals = _originals(inputs, recording, options.start + record["seconds"])
            names = [
                clip_path(route.output, n).name for n, _ in enumerate(pipeline.time_map.clips, 1)
            ]
            edits = edit_list.Edits(originals, pipeline.time_map, names, account.moments)
            edit_list.write(file_options.edit_list, edits)
        if draw:
            draw()
        if recorder:
            record["review"] = recorder.finish(record, account.moments)
        events.emit(Progress(FINISHED, record["seconds"], record["seconds"], ended=True))
    if recording.has_tracks:
        record["inputs"] = [str(part.input) for part in route.parts]
        record["outputs"] = [str(path) for path in route.outputs]
    return record | {"elapsed": time.perf_counter() - began}

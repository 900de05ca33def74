"""One recording in, its denoised version out."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.dsp.overview import Overview
from neuroekf_cli.errors import NeuroEKFError, OutOfRange, about, flag, warn
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio import pcm
from neuroekf_cli.io.audio.formats import PIPE, AudioInfo, Encoding, choose_encoding
from neuroekf_cli.io.audio.reader import AudioReader, open_audio
from neuroekf_cli.io.audio.writer import as_decoded, create_audio
from neuroekf_cli.jobs import cuts, progress
from neuroekf_cli.jobs.plan import Route
from neuroekf_cli.jobs.report.recorder import Recorder
from neuroekf_cli.jobs.treatment import Treatment, read_noise
from neuroekf_cli.plots import speech
from neuroekf_cli.scoring.clipping import ClipMeter
from neuroekf_cli.scoring.moments import MomentFinder, lost_voice_warning
from neuroekf_cli.scoring.timeline import Span
from neuroekf_cli.stages.assembly import RunConditions, assemble
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.protocol import Coded, Format
from neuroekf_cli.stages.registry import FINISHING, PROMPT_MS, STEPS
from neuroekf_cli.stages.request import Request
from neuroekf_cli.stages.warm_up import warm_up


def inspected(reader: AudioReader, declips: bool, prefix: str = "") -> Iterator[np.ndarray]:
    """Its blocks, and at their end a word on what denoising cannot mend."""
    meter, heard = ClipMeter(reader.info.channels, reader.info.rate, quick=True), False
    for block in reader.blocks():
        heard = heard or bool(block.any())
        if not declips:
            meter.add(block)
        yield block
    if not heard:
        warn(f"{prefix}it is digital silence. Check the recorder's input.")
    elif note := meter.warning():
        warn(prefix + note)


def _announce_delays(request: Request, chain: Chain) -> None:
    if storing := [name for name, stage in chain.stages.items() if stage.measures]:
        warn(f"{flag(storing[-1])} measures first, so the audio is stored until the pipe ends.")
    elif not request.denoises or request.method.delay_ms < PROMPT_MS:
        for name, seconds in chain.delays("", chain.takes.rate).items():
            if name != "denoise" and seconds and name != "resample":
                cause = flag(name) if name in STEPS else f"the {name}"
                warn(f"{cause} looks ahead, which adds up to {1000 * seconds:.0f} ms of delay.")


def blaming(name: str, blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """The chain sees only arrays, so its errors about the recording get the file's name here."""
    try:
        yield from blocks
    except OutOfRange as error:
        raise NeuroEKFError(f"{name}: {error}") from None


def storage(output: Path) -> Path | None:
    """Beside the output, since the system's temporary folder may be memory."""
    if output == PIPE:
        return None
    return next(folder for folder in Path(os.path.realpath(output)).parents if folder.is_dir())


def _narrowed(info: AudioInfo, channels: int) -> AudioInfo:
    return (
        info if channels == info.channels else replace(info, channels=channels, channel_mask=None)
    )


def coded(source: AudioInfo, encoding: Encoding, folder: Path | None) -> Coded | None:
    lossy = encoding.bitrate is not None
    return partial(as_decoded, source=source, target=encoding, folder=folder) if lossy else None


def _conditions(
    route: Route, treatment: Treatment, source: AudioInfo, encoding: Encoding, threads: int
) -> RunConditions:
    return RunConditions(
        treatment.noise,
        threads,
        treatment.preview,
        encoding.rate,
        bounded=encoding.subtype not in pcm.FLOATING,
        piped=route.input == PIPE or not route.input.is_file(),
        folder=storage(route.output),
        coded=coded(source, encoding, storage(route.output)),
    )


def recorder_for(
    route: Route, treatment: Treatment, rate: int, output_rate: int
) -> Recorder | None:
    page = treatment.report
    return Recorder(page, route.number, rate, output_rate, treatment.start) if page else None


def enhance_recording(
    route: Route, treatment: Treatment, threads: int = 1, show: bool = False
) -> dict[str, Any]:
    began, request = time.perf_counter(), treatment.request
    if treatment.noise_span:
        treatment = replace(
            treatment,
            noise=read_noise(route.input, treatment.noise_span, treatment.raw, treatment.tracks),
        )
    with ExitStack() as stack:
        reader = stack.enter_context(open_audio(route.input, treatment.raw, treatment.tracks))
        info, frames = reader.info, 0
        taken = Format(info.rate, info.channels, info.channel_mask)

        def encoding_of(target: Route, source: AudioInfo, bitrate: int | None = None) -> Encoding:
            subtype = treatment.subtype_of(target)
            with about(target.output):
                return choose_encoding(source, target.kind, subtype, treatment.output_rate, bitrate)

        def watch(noisy: np.ndarray, cleaned: np.ndarray) -> None:
            nonlocal frames
            frames += len(noisy)
            finder.add(noisy, cleaned)
            if recorder:
                recorder.watch(noisy, cleaned)
            if removed:
                removed(noisy - cleaned)
            if before:
                before.add(noisy)

        written = _narrowed(info, 1 if request.mono else info.channels)
        encoding = encoding_of(route, written, treatment.bitrate)
        conditions = _conditions(route, treatment, written, encoding, threads)
        seconds = (
            treatment.preview[1] if treatment.preview else info.frames and info.frames / info.rate
        )
        follow = progress.Passes(seconds, show)
        with about(reader.name):
            cuts.refuse_in_video(request, info, encoding)
            chain, scene = assemble(request, taken, replace(conditions, watch=watch, follow=follow))
            if conditions.piped:
                spare = replace(conditions, preview=None, folder=None, coded=None)
                _announce_delays(request, chain)
                warm_up(assemble(replace(request, spare=()), taken, spare).chain)

        start = round(treatment.start * info.rate) if treatment.preview else None
        relevelled = any(
            name in chain.stages for name in (*FINISHING[1:], "headroom", "limiter", "mono")
        )
        cut, offset = list[Span](), (start or 0) / info.rate
        write = stack.enter_context(
            create_audio(route.output, written, encoding, start, relevelled, True, cut)
        )
        watched = _narrowed(info, chain.formats["cleaning"].channels)
        removed = treatment.removed and stack.enter_context(
            create_audio(
                treatment.removed.output, watched, encoding_of(treatment.removed, watched), start
            )
        )
        before, after = (
            Overview(f.rate, f.channels) if treatment.plot else None
            for f in (chain.formats["cleaning"], chain.output)
        )
        recorder = recorder_for(route, treatment, info.rate, chain.output.rate)
        finder = MomentFinder(info.rate, scene, dried="dereverb" in request.steps)
        blocks = inspected(reader, declips="declip" in request.steps)
        for block in blaming(reader.name, chain.run(follow("cleaning", info.rate, blocks))):
            write(block)
            if recorder:
                recorder.add(block)
            if after:
                after.add(block)
        cut += cuts.made_by(chain, offset)
        moments = finder.moments(offset)
        if note := lost_voice_warning(moments):
            warn(note)
        if treatment.plot and before and after:
            pictures = {reader.name: before.picture(), "enhanced": after.picture()}
            atomic.write_bytes(treatment.plot, speech.recordings(pictures))
    record = {
        "rate": info.rate,
        "channels": info.channels,
        "frames": frames,
        "seconds": frames / info.rate,
        "elapsed": time.perf_counter() - began,
        "scene": None if scene is None else scene.describe(frames / info.rate) | finder.noise(),
        "stages": chain.report(),
        **cuts.described(cut, moments),
    }
    return record | ({"review": recorder.finish(record)} if recorder else {})

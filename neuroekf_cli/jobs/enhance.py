"""One recording in, its denoised version out."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue, between, tapped
from neuroekf_cli.dsp.overview import Overview
from neuroekf_cli.dsp.resample import resample_blocks
from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio import pcm
from neuroekf_cli.io.audio.formats import PIPE, AudioInfo, Encoding, choose_encoding
from neuroekf_cli.io.audio.reader import AudioReader, RawFormat, open_audio
from neuroekf_cli.io.audio.writer import create_audio
from neuroekf_cli.jobs import progress
from neuroekf_cli.plots import speech
from neuroekf_cli.scoring.moments import MomentFinder, lost_voice_warning
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.finish.headroom import Headroom
from neuroekf_cli.stages.options import Options, measure_noise
from neuroekf_cli.stages.protocol import NoiseSample
from neuroekf_cli.stages.registry import PROMPT_MS, STEPS
from neuroekf_cli.stages.warm_up import warm_up

Span = tuple[float, float]  # Seconds.
_PREVIEW_LEAD_SECONDS = 10
_CLIPPED_SHARE = 1e-3
_SPAN_SLACK_SECONDS = 0.05  # For a length that was read off in round figures.


class Task(NamedTuple):
    input: Path
    output: Path
    kind: str | None = None  # The extension that decides the output's format, if any does.


@dataclass(frozen=True)
class Job:
    """What is to be done to each recording."""

    options: Options
    noise: NoiseSample | None = None
    noise_span: Span | None = None
    preview: Span | None = None
    subtype: str | None = None
    output_rate: int | None = None
    raw: RawFormat | None = None
    removed: Task | None = None
    plot: Path | None = None
    bitrate: int | None = None


def _noise_stretch(reader: AudioReader, span: Span) -> Iterator[np.ndarray]:
    """A stretch that takes in the whole recording would have its speech count as noise."""
    start, end = (round(seconds * reader.info.rate) for seconds in span)
    slack, lengths = round(_SPAN_SLACK_SECONDS * reader.info.rate), [0]
    blocks = tapped(reader.blocks(), lambda block: lengths.append(lengths.pop() + len(block)))
    yield from between(blocks, start, end)
    next(blocks, None)
    if lengths[0] < end - slack or (start <= slack and lengths[0] <= end):
        raise NeuroEKFError(
            f"it is {lengths[0] / reader.info.rate:.2f} s long, so {span[0]:g} to {span[1]:g} s "
            "cannot be its noise sample. Give a stretch within it that holds no speech."
        )


def read_noise(path: Path, span: Span | None = None, raw: RawFormat | None = None) -> NoiseSample:
    with open_audio(path, raw) as reader, about(path):
        blocks = _noise_stretch(reader, span) if span else reader.blocks()
        return measure_noise(blocks, reader.info.rate)


def _inspected(blocks: Iterable[np.ndarray], declips: bool) -> Iterator[np.ndarray]:
    """Pass the blocks on, and say at the end what denoising cannot mend."""
    peak, at_peak, samples = 0.0, 0, 0
    for block in blocks:
        size = np.abs(block)
        top = float(size.max())
        if top > 0.97:
            at_peak += int(
                np.count_nonzero((size[1:] > 0.97) & (size[1:] <= 1) & (size[1:] == size[:-1]))
            )
        peak, samples = max(peak, top), samples + block.size
        yield block
    if not peak:
        warn("it is digital silence. Check the recorder's input.")
    elif not declips and at_peak > max(4, _CLIPPED_SHARE * samples):
        warn(f"it is clipped ({at_peak / samples:.1%} of its samples). --declip restores them.")


def _stretch(job: Job, info: AudioInfo, chain: Chain) -> tuple[int, int, int | None]:
    """Where denoising begins, and where the output begins and ends."""
    if not job.preview:
        return 0, 0, None
    start, end = (round(seconds * info.rate) for seconds in job.preview)
    lead = max(0, start - max(_PREVIEW_LEAD_SECONDS * info.rate, chain.history))
    return lead - lead % chain.period, start, end


def _cleaned(
    reader: AudioReader, job: Job, chain: Chain, watch: Callable[[np.ndarray, np.ndarray], object]
) -> Iterator[np.ndarray]:
    """The wanted stretch, through the chain. `watch` sees each block before and after."""
    lead, start, end = _stretch(job, reader.info, chain)
    blocks: Iterable[np.ndarray] = between(reader.blocks(), lead, None)
    blocks = _inspected(blocks, declips="declip" in chain.stages)
    if chain.stores:
        blocks = chain.store(blocks)
        inputs = FrameQueue(reader.info.channels, blocks)
    else:
        inputs = FrameQueue(reader.info.channels, stored_as=float if job.removed else np.float32)
        blocks = tapped(blocks, inputs.put)
    pairs = (np.stack([inputs.take(len(block)), block], 1) for block in chain.run(blocks))
    pair = None
    for pair in between(pairs, start - lead, None if end is None else end - lead):
        watch(pair[:, 0], pair[:, 1])
        yield pair[:, 1]
    if pair is None:
        raise NeuroEKFError(
            f"{reader.name}: it ends before the preview. Choose an earlier stretch."
        )


def _is_piped(task: Task) -> bool:
    return task.input == PIPE or not task.input.is_file()


def _chains(
    task: Task, job: Job, info: AudioInfo, encoding: Encoding, threads: int
) -> tuple[Chain, Chain]:
    """The stages that keep the level, and those that change it.

    The latter run at the output's rate, since resampling would move the loudness and the peaks.
    """
    options = job.options
    cleaning = options.cleaning(info.rate, info.channels, job.noise, threads)
    finishing = options.finishing(encoding.rate, info.channels, info.channel_mask, threads)
    lifted = any(STEPS[name].lifts_peaks for name in options.steps)
    if lifted and not finishing and encoding.subtype not in pcm.FLOATING:
        from neuroekf_cli.stages.finish.limiter import Limiter

        if _is_piped(task):
            finishing["limiter"] = Limiter(encoding.rate, info.channels)
        else:
            finishing["headroom"] = Headroom(info.channels)
    # What is stored goes beside the output, since the system's temporary folder may be memory.
    folder = None if task.output == PIPE else Path(os.path.realpath(task.output)).parent
    return Chain(cleaning, info.channels, folder), Chain(finishing, info.channels, folder)


def _announce_delays(chains: Mapping[Chain, int]) -> None:
    """`chains` come with their rates."""
    delays = {}
    for chain, rate in chains.items():
        for name, stage in chain.stages.items():
            if stage.measures:
                return warn(f"--{name} measures first, so the audio is stored until the pipe ends.")
            delays[name] = 1000 * stage.latency / rate
    if delays.pop("denoise", 0) < PROMPT_MS:
        for name, delay in delays.items():
            cause = f"--{name}" if name in STEPS else f"the {name}"
            warn(f"{cause} looks ahead, which adds up to {delay:.0f} ms of delay.")
    return None


def _prepare_for_pipe(job: Job, info: AudioInfo, encoding: Encoding, threads: int) -> None:
    spares = _chains(Task(PIPE, PIPE), job, info, encoding, threads)
    rates = dict(zip(spares, (info.rate, encoding.rate), strict=True))
    _announce_delays(rates)
    for spare, rate in rates.items():
        warm_up(spare, rate, info.channels)


def enhance_file(task: Task, job: Job, threads: int = 1, show: bool = False) -> dict[str, Any]:
    began = time.perf_counter()
    if job.noise_span:
        job = replace(job, noise=read_noise(task.input, job.noise_span, job.raw))
    with ExitStack() as stack:
        reader = stack.enter_context(open_audio(task.input, job.raw))
        info, frames = reader.info, 0

        def encoding_of(target: Task, bitrate: int | None = None) -> Encoding:
            with about(target.output):
                return choose_encoding(info, target.kind, job.subtype, job.output_rate, bitrate)

        encoding = encoding_of(task, job.bitrate)
        with about(reader.name):
            cleaning, finishing = _chains(task, job, info, encoding, threads)
            if _is_piped(task):
                _prepare_for_pipe(job, info, encoding, threads)
        _, start, end = _stretch(job, info, cleaning)

        excerpt, relevelled = start if job.preview else None, bool(finishing.stages)
        write = stack.enter_context(
            create_audio(task.output, info, encoding, excerpt, relevelled, resampled=True)
        )
        removed = job.removed and stack.enter_context(
            create_audio(job.removed.output, info, encoding_of(job.removed), excerpt)
        )
        rates = (info.rate, encoding.rate)
        before, after = (Overview(rate, info.channels) if job.plot else None for rate in rates)
        length = end - start if end is not None else info.frames
        advance = stack.enter_context(progress.bar(length and length / info.rate, "s", show))

        finder = MomentFinder(info.rate)

        def watch(noisy: np.ndarray, cleaned: np.ndarray) -> None:
            nonlocal frames
            frames += len(noisy)
            finder.add(noisy, cleaned)
            if removed:
                removed(noisy - cleaned)
            if before:
                before.add(noisy)
            advance(len(noisy) / info.rate)

        blocks = resample_blocks(_cleaned(reader, job, cleaning, watch), info.channels, *rates)
        for block in finishing.run(block for block in blocks if len(block)):
            write(block)
            if after:
                after.add(block)
        moments = finder.moments(offset=start / info.rate)
        if note := lost_voice_warning(moments):
            warn(note)
        if job.plot and before and after:
            pictures = {reader.name: before.picture(), "enhanced": after.picture()}
            atomic.write_bytes(job.plot, speech.recordings(pictures))
    return {
        "rate": info.rate,
        "channels": info.channels,
        "frames": frames,
        "seconds": frames / info.rate,
        "elapsed": time.perf_counter() - began,
        "stages": cleaning.report() | finishing.report(),
        "moments": moments,
    }

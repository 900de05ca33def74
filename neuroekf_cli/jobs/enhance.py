"""One recording in, its denoised version out."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli.dsp.overview import Overview
from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import PIPE, AudioInfo, choose_encoding
from neuroekf_cli.io.audio.reader import AudioReader, RawFormat, open_audio
from neuroekf_cli.io.audio.writer import Sink, create_audio
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.jobs import progress
from neuroekf_cli.plots import speech
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.options import Options, measure_noise
from neuroekf_cli.stages.protocol import NoiseSample

Span = tuple[float, float]  # Seconds.
_PREVIEW_LEAD_SECONDS = 10
_CLIPPED_SHARE = 1e-3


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


def _between(blocks: Iterable[np.ndarray], start: int, end: int | None) -> Iterator[np.ndarray]:
    position = 0
    for block in blocks:
        part = block[max(0, start - position) : None if end is None else end - position]
        position += len(block)
        if len(part):
            yield part
        if end is not None and position >= end:
            return


def read_noise(path: Path, span: Span | None = None, raw: RawFormat | None = None) -> NoiseSample:
    with open_audio(path, raw) as reader, about(path):
        rate, blocks = reader.info.rate, reader.blocks()
        if span:
            blocks = _between(blocks, round(span[0] * rate), round(span[1] * rate))
        return measure_noise(blocks, rate)


def _inspected(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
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
    elif at_peak > max(4, _CLIPPED_SHARE * samples):
        warn(f"it is clipped ({at_peak / samples:.1%} of its samples). Denoising leaves that.")


def _tapped(blocks: Iterable[np.ndarray], tap: Sink) -> Iterator[np.ndarray]:
    for block in blocks:
        tap(block)
        yield block


def _taker(blocks: Iterator[np.ndarray]) -> Callable[[int], np.ndarray]:
    """A function that gives the next so many frames."""
    held: list[np.ndarray] = []

    def take(frames: int) -> np.ndarray:
        while sum(map(len, held)) < frames:
            held.append(next(blocks))
        taken, rest = np.split(np.concatenate(held) if held[1:] else held[0], [frames])
        held[:] = [rest] if len(rest) else []
        return taken

    return take


def _beside_input(chain: Chain, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Blocks of (frames, 2, channels): the chain's output, and the frames that it came from."""
    if isinstance(blocks, Spool):
        take = _taker(iter(blocks))
    else:
        waiting: deque[np.ndarray] = deque()
        blocks, take = _tapped(blocks, waiting.append), _taker(waiting.popleft() for _ in count())
    for block in chain.run(blocks):
        yield np.stack([block, take(len(block))], 1)


def _stretch(job: Job, info: AudioInfo, period: int) -> tuple[int, int, int | None]:
    """Where denoising begins, and where the output begins and ends."""
    if not job.preview:
        return 0, 0, None
    start, end = (round(seconds * info.rate) for seconds in job.preview)
    lead = max(0, start - _PREVIEW_LEAD_SECONDS * info.rate)
    return lead - lead % period, start, end


def _cleaned(
    reader: AudioReader, job: Job, chain: Chain, removed: Sink | None, before: Overview | None
) -> Iterator[np.ndarray]:
    """The wanted stretch, through the stages that keep its level."""
    lead, start, end = _stretch(job, reader.info, chain.period)
    wanted, frames = (start - lead, None if end is None else end - lead), 0
    blocks: Iterable[np.ndarray] = _inspected(_between(reader.blocks(), lead, None))
    if chain.stores:
        blocks = chain.store(blocks)
    for block in _between(
        _beside_input(chain, blocks) if removed or before else chain.run(blocks), *wanted
    ):
        if removed:
            removed(block[:, 1] - block[:, 0])
        if before:
            before.add(block[:, 1])
        frames += len(block)
        yield block[:, 0] if removed or before else block
    if not frames:
        raise NeuroEKFError(
            f"{reader.name}: it ends before the preview. Choose an earlier stretch."
        )


def _chains(
    task: Task, job: Job, info: AudioInfo, noise: NoiseSample | None, threads: int
) -> tuple[Chain, Chain]:
    """What is stored goes beside the output, since the system's temporary folder may be memory."""
    folder = None if task.output == PIPE else task.output.parent
    cleaning = job.options.cleaning(info.rate, info.channels, noise, threads)
    finishing = job.options.finishing(info.rate, info.channels, info.channel_mask, threads)
    return Chain(cleaning, info.channels, folder), Chain(finishing, info.channels, folder)


def enhance_file(task: Task, job: Job, threads: int = 1, show: bool = False) -> dict[str, Any]:
    began = time.perf_counter()
    noise = read_noise(task.input, job.noise_span, job.raw) if job.noise_span else job.noise
    with ExitStack() as stack:
        reader = stack.enter_context(open_audio(task.input, job.raw))
        info, frames = reader.info, 0
        with about(reader.name):
            cleaning, finishing = _chains(task, job, info, noise, threads)
        _, start, end = _stretch(job, info, cleaning.period)

        def create(target: Task) -> Sink:
            with about(target.output):
                encoding = choose_encoding(info, target.kind, job.subtype, job.output_rate)
            excerpt = start if job.preview else None
            return stack.enter_context(create_audio(target.output, info, encoding, excerpt))

        write, removed = create(task), job.removed and create(job.removed)
        before, after = (Overview(info.rate, info.channels) if job.plot else None for _ in range(2))
        length = end - start if end is not None else info.frames
        advance = stack.enter_context(progress.bar(length and length / info.rate, "s", show))

        blocks = _cleaned(reader, job, cleaning, removed, before)
        for block in finishing.run(_tapped(blocks, lambda part: advance(len(part) / info.rate))):
            write(block)
            if after:
                after.add(block)
            frames += len(block)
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
    }

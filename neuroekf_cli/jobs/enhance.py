"""One recording in, its denoised version out."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli.dsp.overview import Overview
from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import AudioInfo, choose_encoding
from neuroekf_cli.io.audio.reader import RawFormat, open_audio
from neuroekf_cli.io.audio.writer import create_audio
from neuroekf_cli.jobs import progress
from neuroekf_cli.plots import speech
from neuroekf_cli.stages.options import Options, measure_noise
from neuroekf_cli.stages.protocol import Denoiser, NoiseSample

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


def _paired(denoiser: Denoiser, blocks: Iterable[np.ndarray], keep: bool) -> Iterator[np.ndarray]:
    """Enhanced blocks, (frames, 1, channels); with `keep`, the noisy frames stand beside them."""
    waiting: list[np.ndarray] = []

    def pair(enhanced: np.ndarray) -> np.ndarray:
        if not keep:
            return enhanced[:, None]
        noisy, waiting[0] = np.split(np.concatenate(waiting), [len(enhanced)])
        del waiting[1:]
        return np.stack([enhanced, noisy], 1)

    for block in blocks:
        if keep:
            waiting.append(block)
        if len(enhanced := denoiser.process(block)):
            yield pair(enhanced)
    if len(enhanced := denoiser.flush()):
        yield pair(enhanced)


def _stretch(job: Job, info: AudioInfo, denoiser: Denoiser) -> tuple[int, int, int | None]:
    """Where denoising begins, and where the output begins and ends."""
    if not job.preview:
        return 0, 0, None
    start, end = (round(seconds * info.rate) for seconds in job.preview)
    lead = max(0, start - _PREVIEW_LEAD_SECONDS * info.rate)
    return lead - lead % denoiser.period, start, end


def enhance_file(task: Task, job: Job, threads: int = 1, show: bool = False) -> dict[str, Any]:
    began = time.perf_counter()
    noise = read_noise(task.input, job.noise_span, job.raw) if job.noise_span else job.noise
    with ExitStack() as stack:
        reader = stack.enter_context(open_audio(task.input, job.raw))
        info, frames = reader.info, 0
        with about(reader.name):
            denoiser = job.options.create(info.rate, info.channels, noise, threads)
        lead, start, end = _stretch(job, info, denoiser)
        sinks, excerpt = [], start if job.preview else None
        for target in filter(None, (task, job.removed)):
            with about(target.output):
                encoding = choose_encoding(info, target.kind, job.subtype, job.output_rate)
            sinks.append(stack.enter_context(create_audio(target.output, info, encoding, excerpt)))
        views = [Overview(info.rate, info.channels) for _ in range(2)] if job.plot else []
        length = end - start if end is not None else info.frames
        advance = stack.enter_context(progress.bar(length and length / info.rate, "s", show))

        blocks = _inspected(_between(reader.blocks(), lead, None))
        pairs = _paired(denoiser, blocks, keep=bool(job.removed or job.plot))
        for pair in _between(pairs, start - lead, None if end is None else end - lead):
            sinks[0](pair[:, 0])
            if job.removed:
                sinks[1](pair[:, 1] - pair[:, 0])
            for version, view in enumerate(views):
                view.add(pair[:, version])
            frames += len(pair)
            advance(len(pair) / info.rate)
        if not frames:
            raise NeuroEKFError(
                f"{reader.name}: it ends before the preview. Choose an earlier stretch."
            )
        if job.plot:
            pictures = {reader.name: views[1].picture(), "enhanced": views[0].picture()}
            atomic.write_bytes(job.plot, speech.recordings(pictures))
    return {
        "rate": info.rate,
        "channels": info.channels,
        "frames": frames,
        "seconds": frames / info.rate,
        "elapsed": time.perf_counter() - began,
    }

"""`enhance` and `split`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli import limits
from neuroekf_cli.api.arrays import as_frames, as_rate, folded_like, shaped_like
from neuroekf_cli.api.options import prepared
from neuroekf_cli.dsp.blocks import joined, pieces
from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError, for_programs
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.recording import Recording, Source
from neuroekf_cli.stages.runner import Pipeline, recording_of
from neuroekf_cli.stages.settings import CLIP_SECONDS


def _sources(arrays: Sequence[Any], rates: Sequence[int], named: bool) -> list[Source]:
    if len(rates) != len(arrays):
        raise NeuroEKFError(
            f"there are {len(rates)} rates for {len(arrays)} arrays. Give one each."
        )
    sources = []
    for number, (array, rate) in enumerate(zip(arrays, rates, strict=True)):
        frames = as_frames(array, name := f"samples[{number}]" if len(arrays) > 1 else "samples")
        input_format = Format(as_rate(rate), frames.shape[1])
        sources.append(Source(name if named else "", input_format, list(pieces(frames))))
    return sources


def _flat(result: np.ndarray, like: ArrayLike) -> np.ndarray:
    """One channel comes as (frames,)."""
    shape = 0 if result.shape[1] == 1 else (0, 0)
    return shaped_like(result, np.empty(shape, np.asarray(like).dtype))


def _track(output: np.ndarray, recording: Recording, source: Source, least_rate: int) -> np.ndarray:
    """At its own rate, and to its own end."""
    columns, _, end = recording.place_of(source)
    rate, own_rate = (max(least_rate, own.format.rate) for own in (recording, source))
    part = output[: round((end or 0) * rate), columns]
    return resample(np.ascontiguousarray(part), rate, own_rate)


@for_programs
def enhance(
    samples: ArrayLike | Sequence[ArrayLike], rate: int | Sequence[int], **options: Any
) -> Any:
    """The denoised signal, in the same shape and scale. `options` are those of `Stream`.

    With `mixdown`, `debleed` or `align`, the channels are the tracks of one recording. They may
    also come as a list of arrays, with a list of rates. `mixdown` returns their mix at the highest
    rate, and the other two return the tracks.
    """
    rates = list(rate) if isinstance(rate, Sequence) else [rate]
    highest = max(map(as_rate, rates), default=limits.MIN_RATE)
    checked = prepared(highest, **options)
    if len(rates) != 1 and not checked.tracks_flag:
        raise NeuroEKFError("several rates are for several tracks. Give one, or mixdown=True.")
    listed = False
    if checked.tracks_flag and isinstance(samples, list | tuple):
        listed = any(isinstance(first, np.ndarray) for first in samples[:1])
    arrays: Any = samples if listed else [np.asarray(samples)]
    if not isinstance(rate, Sequence):
        rates *= len(arrays)
    sources = _sources(arrays, rates, named=bool(checked.tracks_flag))
    recording = recording_of(checked, sources)
    pipeline = Pipeline(checked, recording)
    if not recording.has_tracks and not any(checked.jingles):
        frames = math.ceil(len(arrays[0]) * pipeline.output.rate / highest)
        return folded_like(joined(pipeline.run(), frames, pipeline.output.channels), arrays[0])
    output = np.concatenate([np.empty((0, pipeline.output.channels)), *pipeline.run()])
    if not recording.has_tracks:
        return folded_like(output, arrays[0])
    if checked.mixdown:
        return _flat(output, arrays[0])
    shaped = _flat if checked.mono else shaped_like
    tracks = [
        shaped(_track(output, recording, source, checked.least_rate), array)
        for source, array in zip(sources, arrays, strict=True)
    ]
    return tracks if listed else tracks[0]


class Clip(NamedTuple):
    samples: np.ndarray
    start: float  # In seconds of the input.
    end: float


@for_programs
def split(samples: ArrayLike, rate: int, max_seconds: float, **options: Any) -> list[Clip]:
    """Denoised clips of at most `max_seconds`, cut in pauses. `options` are those of `enhance`."""
    limits.check_number("max_seconds", max_seconds, *CLIP_SECONDS)
    checked = prepared(rate := as_rate(rate), split=float(max_seconds), **options)
    pipeline = Pipeline(checked, recording_of(checked, _sources([samples], [rate], named=False)))
    output = np.concatenate([np.empty((0, pipeline.output.channels)), *pipeline.run()])
    clips, shaped = pipeline.time_map.clips, folded_like(output, samples)
    parts = np.split(shaped, np.cumsum([clip.frames for clip in clips], dtype=int))
    return [Clip(part, clip.start, clip.end) for part, clip in zip(parts, clips, strict=False)]

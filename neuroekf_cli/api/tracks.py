"""`enhance` on the tracks of one recording."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from neuroekf_cli.api.arrays import as_frames, as_rate, shaped_like
from neuroekf_cli.dsp.blocks import pieces
from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.stages.assembly import RunConditions
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.request import Request
from neuroekf_cli.stages.tracks.episode import Episode
from neuroekf_cli.stages.tracks.recording import Recording
from neuroekf_cli.stages.tracks.survey import Source


def _sources(arrays: Sequence[Any], rate: int | Sequence[int]) -> list[Source]:
    rates = list(rate) if isinstance(rate, Sequence) else [rate] * len(arrays)
    if len(rates) != len(arrays):
        raise NeuroEKFError(
            f"there are {len(rates)} rates for {len(arrays)} arrays. Give one each."
        )
    sources = []
    for number, (array, own) in enumerate(zip(arrays, rates, strict=True)):
        frames = as_frames(array, name := f"samples[{number}]" if len(arrays) > 1 else "samples")
        sources.append(Source(name, Format(as_rate(own), frames.shape[1]), list(pieces(frames))))
    return sources


def _flat(result: np.ndarray, like: Any) -> np.ndarray:
    return shaped_like(
        result, np.empty(0 if result.shape[1] == 1 else (0, 0), np.asarray(like).dtype)
    )


def enhance_tracks(
    samples: Any, rate: int | Sequence[int], request: Request, conditions: RunConditions
) -> Any:
    """The mix, or else the tracks in the form that they came in."""
    listed = isinstance(samples, list | tuple) and any(
        isinstance(x, np.ndarray) for x in samples[:1]
    )
    arrays = samples if listed else [samples]
    sources = _sources(arrays, rate)
    recording = Recording(request, sources)
    done = np.concatenate(list(Episode(request, recording, conditions).run()))
    if request.mixdown:
        return _flat(done, arrays[0])
    results = []
    for source, array in zip(sources, arrays, strict=True):
        own = [i for i, track in enumerate(recording.tracks) if track.source is source]
        end, columns = max(recording.spans[i].stop for i in own), recording.columns
        part = done[:end, columns[own[0]].start : columns[own[-1]].stop]
        part = resample(np.ascontiguousarray(part), recording.format.rate, source.format.rate)
        results.append(_flat(part, array) if request.mono else shaped_like(part, array))
    return results if listed else results[0]

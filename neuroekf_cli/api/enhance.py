"""`enhance` and `Stream`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli import limits
from neuroekf_cli.api.arrays import as_frames, as_rate, shaped_like
from neuroekf_cli.api.models import Model, file_of
from neuroekf_cli.dsp.blocks import joined, pieces
from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError, about, for_programs
from neuroekf_cli.stages.jingle_check import check_jingle
from neuroekf_cli.stages.noise_sample import measure_noise
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Format, Jingle, Jingles
from neuroekf_cli.stages.recording import Recording, Source
from neuroekf_cli.stages.runner import Pipeline, live_chain, recording_of
from neuroekf_cli.stages.settings import CLIP_SECONDS


def checked_options(
    *, method: str | None = None, model: Model | str | os.PathLike[str] | None = None, **given: Any
) -> Options:
    return Options.checked(method, file_of(model), **given)


def _jingle(samples: ArrayLike | None, rate: int, name: str) -> Jingle | None:
    if samples is None:
        return None
    frames = as_frames(samples, name)
    with about(name):
        return Jingle(lambda: (frames, rate), check_jingle([frames], rate))


def _prepared(
    rate: int,
    noise: ArrayLike | None = None,
    intro: ArrayLike | None = None,
    outro: ArrayLike | None = None,
    **options: Any,
) -> Options:
    checked = checked_options(has_noise=noise is not None, **options)
    checked = checked.with_jingles(
        Jingles(_jingle(intro, rate, "intro"), _jingle(outro, rate, "outro"))
    )
    if noise is None:
        return checked
    return replace(checked, noise=measure_noise([as_frames(noise, "noise")], rate))


def _shaped(result: np.ndarray, like: ArrayLike) -> np.ndarray:
    shaped = shaped_like(result, like)
    return shaped if shaped.shape[1:] == np.shape(like)[1:] else shaped[:, 0]


class Stream:
    """Denoise block by block. Joined, the outputs of `process` and `flush` equal `enhance`'s.

    The options are those of `neuroekf enhance`: `max_reduction` in dB, `lag` in milliseconds,
    `noise` an array of noise alone at the same rate, and `settings` the `--set` keys.
    `spare` is a list of (start, end) in seconds.
    `stages` are those of `neuroekf methods`: True, or a number as for `loudness` (LUFS).
    False takes one out of a `preset`. With `mono`, several channels give (frames,).

    All compiling and loading happens here, so make the stream before the audio starts.
    """

    @for_programs
    def __init__(
        self,
        rate: int,
        channels: int = 1,
        *,
        method: str | None = None,
        model: Model | str | os.PathLike[str] | None = None,
        max_reduction: float | None = None,
        noise: ArrayLike | None = None,
        noise_var: float | None = None,
        lag: float | None = None,
        separate_channels: bool = False,
        settings: Mapping[str, Any] | None = None,
        preset: str | None = None,
        music: str | None = None,
        spare: Sequence[tuple[float, float]] = (),
        isolate: bool | None = None,
        mono: bool | None = None,
        **stages: float | bool | None,
    ) -> None:
        rate = as_rate(rate)
        checked = _prepared(
            rate,
            noise,
            method=method,
            model=model,
            max_reduction=max_reduction,
            noise_var=noise_var,
            lag=lag,
            separate_channels=separate_channels,
            settings=settings,
            preset=preset,
            music=music,
            spare=spare,
            isolate=isolate,
            mono=mono,
            **stages,
        )
        if checked.tracks_flag:
            raise NeuroEKFError(
                f"{checked.tracks_flag} needs the whole recording. Use enhance or enhance_file."
            )
        self._chain, self._channels = live_chain(checked, Format(rate, channels)), channels
        self._queue: np.ndarray | None = None  # What `delayed` has yet to hand out.
        self._last = np.empty(0 if channels == 1 else (0, channels))
        self._ended = False

    @property
    def latency(self) -> int:
        """The most frames that `process` holds back. With `loudness` or `mono`, all of them."""
        return self._chain.latency

    @property
    def report(self) -> dict[str, dict[str, Any]]:
        """What each stage has done so far, as under `stages` in the command's JSON."""
        return self._chain.report()

    def _check_open(self) -> None:
        if self._ended:
            raise NeuroEKFError("this stream was flushed. Make a new one for the next recording.")

    def _advance(self, block: ArrayLike) -> np.ndarray:
        self._check_open()
        frames, self._last = as_frames(block, "block", self._channels), np.asarray(block)[:0]
        return self._chain.process(frames)

    @for_programs
    def process(self, block: ArrayLike) -> np.ndarray:
        """The frames that are ready, which may be none."""
        if self._queue is not None:
            raise NeuroEKFError("use process() or delayed() on one stream, not both.")
        return _shaped(self._advance(block), block)

    @for_programs
    def delayed(self, block: ArrayLike) -> np.ndarray:
        """For an audio callback: as many frames as came in, exactly `latency` frames late."""
        if self._queue is None:
            if storing := [name for name, stage in self._chain.stages.items() if stage.measures]:
                raise NeuroEKFError(
                    f"{storing[-1]} needs the whole recording. Give {storing[-1]}=False."
                )
            self._queue = np.zeros((self.latency, self._channels))
        if len(ready := self._advance(block)):
            self._queue = np.concatenate([self._queue, ready])
        frames = np.shape(block)[0]
        due, self._queue = self._queue[:frames], self._queue[frames:]
        return shaped_like(due, block)

    @for_programs
    def flush(self) -> np.ndarray:
        """The frames that were held back. The stream ends here."""
        self._check_open()
        self._ended, rest = True, self._chain.flush()
        if self._queue is not None:
            rest = np.concatenate([self._queue, rest])
        return _shaped(rest, self._last)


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


def _track(output: np.ndarray, recording: Recording, source: Source) -> np.ndarray:
    """At its own rate, and to its own end."""
    columns, _, end = recording.place_of(source)
    part = output[: round((end or 0) * recording.format.rate), columns]
    return resample(np.ascontiguousarray(part), recording.format.rate, source.format.rate)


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
    checked = _prepared(highest, **options)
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
        return _shaped(joined(pipeline.run(), len(arrays[0]), pipeline.output.channels), arrays[0])
    output = np.concatenate([np.empty((0, pipeline.output.channels)), *pipeline.run()])
    if not recording.has_tracks:
        return _shaped(output, arrays[0])
    if checked.mixdown:
        return _flat(output, arrays[0])
    shaped = _flat if checked.mono else shaped_like
    tracks = [
        shaped(_track(output, recording, source), array)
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
    checked = _prepared(rate := as_rate(rate), split=float(max_seconds), **options)
    pipeline = Pipeline(checked, recording_of(checked, _sources([samples], [rate], named=False)))
    output = np.concatenate([np.empty((0, pipeline.output.channels)), *pipeline.run()])
    clips, shaped = pipeline.time_map.clips, _shaped(output, samples)
    parts = np.split(shaped, np.cumsum([clip.frames for clip in clips], dtype=int))
    return [Clip(part, clip.start, clip.end) for part, clip in zip(parts, clips, strict=False)]

"""`enhance` and `Stream`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli.api.arrays import as_frames, as_rate, shaped_like
from neuroekf_cli.api.messages import for_programs
from neuroekf_cli.api.models import Model, file_of
from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.options import Options, measure_noise
from neuroekf_cli.stages.warm_up import warm_up


def checked_options(
    *,
    method: str | None = None,
    model: Model | str | os.PathLike[str] | None = None,
    **given: Any,
) -> Options:
    """Whatever is no other option must be a stage."""
    others = ("settings", "max_reduction", "lag", "noise_var", "has_noise", "separate_channels")
    named = {name: given.pop(name) for name in (*others, "preset") if name in given}
    return Options.checked(method, file_of(model), **named, steps=given)


def _chain_maker(
    rate: int, channels: int, noise: ArrayLike | None = None, **options: Any
) -> Callable[[], Chain]:
    chosen = checked_options(has_noise=noise is not None, **options)
    sample = None if noise is None else measure_noise([as_frames(noise, "noise")], rate)
    return partial(chosen.create, rate, channels, sample)


class Stream:
    """Denoise block by block. Joined, the outputs of `process` and `flush` equal `enhance`'s.

    The options are those of `neuroekf enhance`: `max_reduction` in dB, `lag` in milliseconds,
    `noise` an array of noise alone at the same rate, and `settings` the `--set` keys.
    `stages` are `declip`, `declick` and `level` (True), `dereverb` (dB) and `loudness` (LUFS).
    False takes one out of a `preset`.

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
        **stages: float | bool | None,
    ) -> None:
        rate = as_rate(rate)
        make = _chain_maker(
            rate,
            channels,
            noise,
            method=method,
            model=model,
            max_reduction=max_reduction,
            noise_var=noise_var,
            lag=lag,
            separate_channels=separate_channels,
            settings=settings,
            preset=preset,
            **stages,
        )
        warm_up(make(), rate, channels)
        self._chain, self._channels = make(), channels
        self._queue: np.ndarray | None = None  # What `delayed` has yet to hand out.
        self._last = np.empty(0 if channels == 1 else (0, channels))
        self._ended = False

    @property
    def latency(self) -> int:
        """The most frames that `process` holds back. With `loudness` that is all of them."""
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
        return shaped_like(self._advance(block), block)

    @for_programs
    def delayed(self, block: ArrayLike) -> np.ndarray:
        """For an audio callback: as many frames as came in, exactly `latency` frames late."""
        if self._queue is None:
            if self._chain.stores:
                raise NeuroEKFError("loudness needs the whole recording. Give loudness=False.")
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
        return shaped_like(rest, self._last)


@for_programs
def enhance(samples: ArrayLike, rate: int, **options: Any) -> np.ndarray:
    """The denoised signal, in the same shape and scale. `options` are those of `Stream`."""
    frames = as_frames(samples, "samples")
    chain = _chain_maker(as_rate(rate), frames.shape[1], **options)()
    return shaped_like(chain.run_array(frames), samples)

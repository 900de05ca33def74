"""`enhance` and `Stream`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli.api.arrays import as_frames, as_rate, shaped_like
from neuroekf_cli.api.messages import for_programs
from neuroekf_cli.api.models import Model, file_of
from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.stages.options import Options, measure_noise


class Stream:
    """Denoise block by block. Joined, the outputs of `process` and `flush` equal `enhance`'s.

    The options are those of `neuroekf enhance`: `max_reduction` in dB, `lag` in milliseconds,
    `noise` an array of noise alone at the same rate, and `settings` the `--set` keys.
    `stages` are `declip`, `declick` and `level` (True), `dereverb` (dB) and `loudness` (LUFS).
    False takes one out of a `preset`.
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
        options = Options.checked(
            method,
            file_of(model),
            settings=settings,
            max_reduction=max_reduction,
            lag=lag,
            noise_var=noise_var,
            has_noise=noise is not None,
            separate_channels=separate_channels,
            preset=preset,
            steps=stages,
        )
        sample = None if noise is None else measure_noise([as_frames(noise, "noise")], rate)
        self._chain, self._channels = options.create(rate, channels, sample), channels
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

    @for_programs
    def process(self, block: ArrayLike) -> np.ndarray:
        """The frames that are ready, which may be none."""
        self._check_open()
        frames, self._last = as_frames(block, "block", self._channels), np.asarray(block)[:0]
        return shaped_like(self._chain.process(frames), block)

    @for_programs
    def flush(self) -> np.ndarray:
        """The frames that were held back. The stream ends here."""
        self._check_open()
        self._ended = True
        return shaped_like(self._chain.flush(), self._last)


@for_programs
def enhance(samples: ArrayLike, rate: int, **options: Any) -> np.ndarray:
    """The denoised signal, in the same shape and scale. `options` are those of `Stream`."""
    frames = as_frames(samples, "samples")
    return shaped_like(Stream(rate, frames.shape[1], **options)._chain.run_array(frames), samples)

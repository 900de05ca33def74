"""The Python interface: arrays in, arrays out. Arrays are (frames,) or (frames, channels)."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io import model_file
from neuroekf_cli.stages import protocol
from neuroekf_cli.stages.options import Options, measure_noise


def _frames(samples: ArrayLike, name: str, channels: int | None = None) -> np.ndarray:
    array = np.asarray(samples)
    if array.dtype.kind not in "fi" or array.ndim not in (1, 2):
        raise NeuroEKFError(
            f"{name} must be real, signed numbers: (frames,) or (frames, channels)."
        )
    array = array[:, None] if array.ndim == 1 else array
    frames, found = array.shape
    if channels is None and (found > limits.MAX_CHANNELS or 0 < frames < found):
        raise NeuroEKFError(
            f"{name} has the shape {array.shape}. It must be (frames, channels), with at most "
            f"{limits.MAX_CHANNELS} channels. Transpose it?"
        )
    if channels is not None and found != channels:
        raise NeuroEKFError(
            f"{name} has the shape {array.shape}, not (frames, {channels}). Transpose it?"
        )
    if channels is None and not array.size:
        raise NeuroEKFError(f"{name} is empty.")
    array = array.astype(float, copy=False)
    if array.size and not -limits.MAX_SAMPLE <= array.min() <= array.max() <= limits.MAX_SAMPLE:
        raise NeuroEKFError(f"{name} holds NaN or infinite values. Replace them, with zeros say.")
    return array


def _rate(rate: float) -> int:
    limits.check_audio(rate, 1)
    if rate != int(rate):
        raise NeuroEKFError(f"the rate must be a whole number of hertz, not {rate}.")
    return int(rate)


def _like(result: np.ndarray, samples: ArrayLike) -> np.ndarray:
    given = np.asarray(samples)
    result = result[:, 0] if given.ndim == 1 else result
    return result.astype(np.float32) if given.dtype == np.float32 else result


class Model:
    """What `identify` returns. `report` is what `neuroekf identify --json` prints."""

    def __init__(self, _file: model_file.ModelFile, _report: dict[str, Any]) -> None:
        self._file, self.report = _file, _report

    def save(self, path: str | os.PathLike[str]) -> None:
        self._file.save(Path(path))


class Stream:
    """Denoise block by block. Joined, the outputs of `process` and `flush` equal `enhance`'s.

    The options are those of `neuroekf enhance`: `max_reduction` in dB, `lag` in milliseconds,
    `noise` an array of noise alone at the same rate, and `settings` the `--set` keys.
    """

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
    ) -> None:
        rate, file = _rate(rate), None
        if model is not None:
            file = model._file if isinstance(model, Model) else model_file.load(Path(model))
        options = Options.checked(
            method,
            file,
            settings=settings,
            max_reduction=max_reduction,
            lag=lag,
            noise_var=noise_var,
            has_noise=noise is not None,
            separate_channels=separate_channels,
        )
        sample = None if noise is None else measure_noise([_frames(noise, "noise")], rate)
        self._denoiser, self._channels = options.create(rate, channels, sample), channels
        self._last = np.empty(0 if channels == 1 else (0, channels))
        self._ended = False

    @property
    def latency(self) -> int:
        """The most frames that `process` holds back."""
        return self._denoiser.latency

    def _check_open(self) -> None:
        if self._ended:
            raise NeuroEKFError("this stream was flushed. Make a new one for the next recording.")

    def process(self, block: ArrayLike) -> np.ndarray:
        """The frames that are ready, which may be none."""
        self._check_open()
        frames, self._last = _frames(block, "block", self._channels), np.asarray(block)[:0]
        return _like(self._denoiser.process(frames), block)

    def flush(self) -> np.ndarray:
        """The frames that were held back. The stream ends here."""
        self._check_open()
        self._ended = True
        return _like(self._denoiser.flush(), self._last)


def enhance(samples: ArrayLike, rate: int, **options: Any) -> np.ndarray:
    """The denoised signal, in the same shape and scale. `options` are those of `Stream`."""
    frames = _frames(samples, "samples")
    return _like(protocol.run(Stream(rate, frames.shape[1], **options)._denoiser, frames), samples)


def identify(
    samples: ArrayLike, rate: int | None = None, *, input: ArrayLike | None = None, **options: Any
) -> Model:
    """Fit a model. Each channel is a record of the same system.

    `options` are the flags of `neuroekf identify`, with underscores: `structure`, `order`, `na`, …
    """
    from neuroekf_cli.estimation.identification import procedure as identification
    from neuroekf_cli.estimation.identification.structures import Request

    outputs = _frames(samples, "samples").T
    inputs: Any = (
        [None] * len(outputs) if input is None else _frames(input, "input", len(outputs)).T
    )
    records = list(zip(outputs, inputs, strict=True))
    found = identification.identify(
        Request(**options), records, None if rate is None else _rate(rate)
    )
    return Model(found.model, found.report)


def evaluate(
    clean: ArrayLike | None, enhanced: ArrayLike, rate: int, *, noisy: ArrayLike | None = None
) -> dict[str, float | None]:
    """The scores of `neuroekf evaluate --json` for one recording. None where one is undefined."""
    from neuroekf_cli.scoring.assessment import assess

    result = _frames(enhanced, "enhanced")
    reference, before = (
        None if array is None or not np.size(array) else [_frames(array, name, result.shape[1])]
        for array, name in ((clean, "clean"), (noisy, "noisy"))
    )
    return assess((lambda: reference) if reference else None, [result], before, _rate(rate))

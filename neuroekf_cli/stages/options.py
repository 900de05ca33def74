"""From what a user asked for to a denoiser."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.errors import NeuroEKFError, SettingError, warn
from neuroekf_cli.io import model_file
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.stages.protocol import Denoiser, EachChannel, NoiseSample, PassShort, Setup
from neuroekf_cli.stages.registry import DEFAULT_METHOD, METHOD_FOR_STRUCTURE, METHODS, Method


@cache
def shipped_model(name: str) -> ModelFile:
    return model_file.load(Path(__file__).parents[1] / "networks" / "weights" / name)


def measure_noise(blocks: Iterable[np.ndarray], rate: int) -> NoiseSample:
    hop = stft.hop_size(rate)
    total, frames = np.zeros(1), 0
    for piece in rechunk(blocks, 256 * hop):
        if len(piece) >= 2 * hop:
            power = np.array([stft.power_spectra(channel, hop, 2) for channel in piece.T])
            total, frames = total + power.sum(1), frames + power.shape[1]
    if not frames or not total.any():
        raise NeuroEKFError("the noise sample is silent or under 32 ms. Give a stretch of noise.")
    return NoiseSample(total / frames, rate)


def _choose_method(name: str | None, model: ModelFile | None) -> Method:
    if name is not None and name not in METHODS:
        raise SettingError(f"There is no method '{name}'. Use one of: {', '.join(METHODS)}.")
    if model is None:
        return METHODS[name or DEFAULT_METHOD]
    natural = METHOD_FOR_STRUCTURE.get(model.structure)
    if natural is None:
        raise NeuroEKFError(
            f"{model.name}: a model of the structure {model.structure!r} cannot denoise. "
            "Use identify's nar, ar or direct, or a model from train."
        )
    method = METHODS[name or natural]
    if model.structure not in method.structures:
        raise NeuroEKFError(
            f"{model.name}: {method.name} cannot use a {model.structure} model. "
            f"Leave out --model, or use --method {natural}."
        )
    return method


@dataclass(frozen=True)
class Options:
    """A checked request, good for any number of recordings. It can be sent to a worker."""

    method: Method
    settings: Mapping[str, Any]
    max_reduction: float | None
    lag_ms: float | None
    own_model: ModelFile | None
    noise_var: float | None
    separate_channels: bool

    @classmethod
    def checked(
        cls,
        method: str | None = None,
        model: ModelFile | None = None,
        *,
        settings: Mapping[str, Any] | None = None,
        max_reduction: float | None = None,
        lag: float | None = None,
        noise_var: float | None = None,
        has_noise: bool = False,
        separate_channels: bool = False,
    ) -> Options:
        chosen = _choose_method(method, model)
        if max_reduction is not None and not max_reduction >= 0:
            raise SettingError("--max-reduction is in dB, and must be 0 or more.")
        if lag is not None and chosen.lag_ms is None:
            raise SettingError(f"{chosen.name} has no smoother. Leave out --lag.")
        if lag is not None and not 0 <= lag <= limits.MAX_LAG_MS:
            raise SettingError(f"--lag must be from 0 to {limits.MAX_LAG_MS:g} ms.")
        if noise_var is not None and not 0 < noise_var <= limits.MAX_SAMPLE**2:
            raise SettingError("--noise-var must be a variance above 0, with full scale at 1.")
        if noise_var is not None and has_noise:
            raise SettingError("Give --noise or --noise-var, not both.")
        if chosen.name == DEFAULT_METHOD and (has_noise or noise_var is not None):
            warn(f"{DEFAULT_METHOD} finds the noise itself. To use yours, add --method lsa.")
        reduction = chosen.max_reduction if max_reduction is None else max_reduction
        return cls(
            chosen,
            chosen.settings(settings or {}),
            None if reduction == math.inf else reduction,
            chosen.lag_ms if lag is None else lag,
            model,
            noise_var,
            separate_channels,
        )

    @property
    def model(self) -> ModelFile | None:
        shipped = self.method.shipped
        return self.own_model or (shipped_model(shipped) if shipped else None)

    def describe(self) -> dict[str, Any]:
        return {
            "method": self.method.name,
            "model_sha256": self.model.sha256 if self.model else None,
            "settings": {
                "max_reduction": self.max_reduction,
                "lag": self.lag_ms,
                "noise_var": self.noise_var,
                "separate_channels": self.separate_channels,
                "set": dict(self.settings),
            },
        }

    def create(
        self, rate: int, channels: int, noise: NoiseSample | None = None, threads: int = 1
    ) -> Denoiser:
        limits.check_audio(rate, channels)
        model = self.model
        if model and model.structure in ("nar", "ar") and model.header["rate"] not in (None, rate):
            raise NeuroEKFError(
                f"it is at {rate} Hz, but {model.name} is for {model.header['rate']} Hz. "
                "Identify a model at this rate, or leave out --model."
            )
        floor = 0.0 if self.max_reduction is None else 10 ** (-self.max_reduction / 20)
        basics = (self.method.name, rate, channels, self.settings, floor, self.lag_ms)
        setup = Setup(*basics, model, noise, self.noise_var, threads)
        create = importlib.import_module(f"neuroekf_cli.stages.denoise.{self.method.module}").create
        if channels == 1 or not (self.method.each_channel or self.separate_channels):
            return PassShort(create(setup), 2 * stft.hop_size(rate), channels)
        parts = []
        for channel in range(channels):
            own = noise
            if noise and len(noise.power) == channels:
                own = NoiseSample(noise.power[[channel]], noise.rate)
            parts.append(create(replace(setup, channels=1, noise=own, threads=1)))
        return PassShort(EachChannel(parts), 2 * stft.hop_size(rate), channels)

"""From what a user asked for to a chain of stages."""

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
from neuroekf_cli.errors import NeuroEKFError, SettingError
from neuroekf_cli.io import model_file
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks.spec import spec_of
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.protocol import NoiseSample, Setup, Stage
from neuroekf_cli.stages.registry import (
    DEFAULT_METHOD,
    METHOD_FOR_STRUCTURE,
    METHODS,
    PRESETS,
    STEPS,
    Method,
    Preset,
)
from neuroekf_cli.stages.settings import Settings
from neuroekf_cli.stages.wrappers import EachChannel, PassShort

_FIRST_GUIDES_LIMIT = 30.0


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


def _choose_preset(name: str | None) -> Preset:
    if name is not None and name not in PRESETS:
        raise SettingError(f"There is no preset '{name}'. Use one of: {', '.join(PRESETS)}.")
    return Preset("", {}) if name is None else PRESETS[name]


def _choose_steps(preset: Preset, given: Mapping[str, float | bool | None]) -> dict[str, Settings]:
    """None leaves a step to the preset, False turns it off, and True takes its default."""
    if unknown := given.keys() - STEPS.keys():
        raise TypeError(f"unexpected keyword argument '{min(unknown)}'")
    chosen = {}
    for name, step in STEPS.items():
        value = preset.steps.get(name, False) if given.get(name) is None else given[name]
        if isinstance(value, bool | np.bool_) or (step.value is None and value in (0, 1)):
            if value:
                chosen[name] = step.settings()
        elif step.value is None:
            raise SettingError(f"--{name} must be True or False.")
        elif number := step.value.parse(value, f"--{name} {value}"):  # By 0 dB is not at all.
            chosen[name] = step.settings(**{step.value.attribute: number})
    return chosen


def _choose_limit(
    asked: float | None, method: Method, model: ModelFile | None
) -> tuple[float | None, bool]:
    """The most reduction, and whether it adapts to the noise."""
    if asked is not None:
        return None if asked == math.inf else asked, False
    if method.limit_adapts and model and not spec_of(model).removes_faint_noise:
        return _FIRST_GUIDES_LIMIT, False
    return method.max_reduction, method.limit_adapts


def _build(module: str, setup: Setup[Settings], each_channel: bool) -> Stage:
    create = importlib.import_module(f"neuroekf_cli.stages.{module}").create
    if setup.channels == 1 or not each_channel:
        return create(setup)
    parts, noise = [], setup.noise
    for channel in range(setup.channels):
        own = noise
        if noise and len(noise.power) == setup.channels:
            own = NoiseSample(noise.power[[channel]], noise.rate)
        parts.append(create(replace(setup, channels=1, noise=own, threads=1, channel_mask=None)))
    return EachChannel(parts)


@dataclass(frozen=True)
class Options:
    """A checked request, good for any number of recordings. It can be sent to a worker."""

    method: Method
    settings: Settings
    max_reduction: float | None
    limit_adapts: bool  # `max_reduction` is reached only under loud noise.
    lag_ms: float | None
    own_model: ModelFile | None
    noise_var: float | None
    separate_channels: bool
    preset: str | None
    steps: Mapping[str, Settings]  # Those that are on, in their order.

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
        preset: str | None = None,
        steps: Mapping[str, float | bool | None] | None = None,
    ) -> Options:
        chosen, base = _choose_method(method, model), _choose_preset(preset)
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
        asked = base.max_reduction if max_reduction is None else max_reduction
        return cls(
            chosen,
            chosen.settings.parsed(settings or {}, chosen.name),
            *_choose_limit(asked, chosen, model),
            chosen.lag_ms if lag is None else lag,
            model,
            noise_var,
            separate_channels,
            preset,
            _choose_steps(base, steps or {}),
        )

    @property
    def model(self) -> ModelFile | None:
        shipped = self.method.shipped
        return self.own_model or (shipped_model(shipped) if shipped else None)

    @property
    def _guide(self) -> ModelFile:
        """The user's, if the default method has been given one."""
        default = METHODS[DEFAULT_METHOD]
        assert default.shipped
        return (self.method == default and self.own_model) or shipped_model(default.shipped)

    def _step_value(self, name: str) -> float | bool | None:
        settings, value = self.steps.get(name), STEPS[name].value
        if value is None:
            return settings is not None
        return getattr(settings, value.attribute) if settings else None

    def describe(self) -> dict[str, Any]:
        return {
            "method": self.method.name,
            "model_sha256": self.model.sha256 if self.model else None,
            "settings": {
                "max_reduction": self.max_reduction,
                "limit_adapts": self.limit_adapts,
                "lag": self.lag_ms,
                "noise_var": self.noise_var,
                "separate_channels": self.separate_channels,
                "set": self.settings.describe(),
                "preset": self.preset,
                **{name: self._step_value(name) for name in STEPS},
            },
        }

    def _denoiser(self, base: Setup[Settings]) -> Stage:
        model = self.model
        timed = model and model.structure in ("nar", "ar")
        if model and timed and model.header["rate"] not in (None, base.rate):
            raise NeuroEKFError(
                f"it is at {base.rate} Hz, but {model.name} is for {model.header['rate']} Hz. "
                "Identify a model at this rate, or leave out --model."
            )
        floor = 0.0 if self.max_reduction is None else 10 ** (-self.max_reduction / 20)
        setup = replace(
            base,
            settings=self.settings,
            floor=floor,
            limit_adapts=self.limit_adapts,
            lag_ms=self.lag_ms,
            model=model,
        )
        apart = self.method.each_channel or self.separate_channels
        stage = _build(f"denoise.{self.method.module}", setup, apart)
        return PassShort(stage, 2 * stft.hop_size(base.rate), base.channels)

    def _steps(self, base: Setup[Settings], finishing: bool) -> dict[str, Stage]:
        stages = {}
        for name, settings in self.steps.items():
            if (step := STEPS[name]).finishes == finishing:
                setup = replace(base, settings=settings, model=self._guide if step.guided else None)
                apart = step.each_microphone and self.separate_channels
                stages[name] = _build(step.module, setup, apart)
        return stages

    def cleaning(
        self, rate: int, channels: int, noise: NoiseSample | None = None, threads: int = 1
    ) -> dict[str, Stage]:
        """The repairs and the denoiser, which keep the speech at its level."""
        limits.check_audio(rate, channels)
        base = Setup(
            rate, channels, Settings(), noise=noise, noise_var=self.noise_var, threads=threads
        )
        stages = self._steps(base, finishing=False)
        return stages if self.max_reduction == 0 else stages | {"denoise": self._denoiser(base)}

    def finishing(
        self, rate: int, channels: int, channel_mask: int | None = None, threads: int = 1
    ) -> dict[str, Stage]:
        base = Setup(rate, channels, Settings(), threads=threads, channel_mask=channel_mask)
        return self._steps(base, finishing=True)

    def create(self, rate: int, channels: int, noise: NoiseSample | None = None) -> Chain:
        stages = self.cleaning(rate, channels, noise) | self.finishing(rate, channels)
        return Chain(stages, channels)

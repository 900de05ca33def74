"""From the options to the stages of each part of the pipeline, by the registry."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

from neuroekf_cli.dsp import stft
from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages import registry
from neuroekf_cli.stages.bypass import Bypass
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.finish.headroom import Headroom
from neuroekf_cli.stages.finish.limiter import FullScale, Limiter
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Blueprint, Denoising, Format, Stage
from neuroekf_cli.stages.registry import STEPS, Step
from neuroekf_cli.stages.settings import StageSettings
from neuroekf_cli.stages.wrappers import EachChannel, PassShort

Bare = Blueprint[Any]  # One that has yet to get a stage's settings.


def module_of(name: str) -> ModuleType:
    return importlib.import_module(f"neuroekf_cli.stages.{name}")


def _build(
    module: str, blueprint: Blueprint[Any], apart: bool, scenes: Sequence[Timeline]
) -> Stage:
    """With `apart`, one stage for each channel, which reads that channel's timeline in `scenes`."""
    if blueprint.channels == 1 or not apart:
        return module_of(module).create(blueprint)
    parts = []
    for channel in range(blueprint.channels):
        scene = scenes[channel] if scenes else blueprint.scene
        own = replace(blueprint, format=Format(blueprint.rate, 1), threads=1, scene=scene)
        if isinstance(own.settings, Denoising):
            own = replace(own, settings=own.settings.of_channel(channel, blueprint.channels))
        parts.append(module_of(module).create(own))
    return EachChannel(parts)


def steps(
    options: Options, names: Sequence[str], bare: Bare, scenes: Sequence[Timeline] = ()
) -> dict[str, Stage]:
    """Those of these steps that are on."""
    stages = {}
    for step in options.among(names):
        if step.guided and options.denoiser_dries:
            continue
        settings = options.steps[step.name]
        blueprint = replace(bare, settings=settings, model=options.guide if step.guided else None)
        apart = step.each_microphone and options.separate_channels
        stages[step.name] = _build(options.module_of(step), blueprint, apart, scenes)
    return stages


def _denoising(options: Options) -> Denoising[StageSettings]:
    return Denoising(
        options.settings,
        options.least_gain,
        options.limit_adapts,
        options.lag_ms,
        options.noise,
        options.noise_var,
        options.isolate,
        options.suppress,
        options.drying if options.denoiser_dries else None,
    )


def _denoiser(options: Options, bare: Bare, scenes: Sequence[Timeline]) -> Stage:
    model = options.model
    if model and model.structure in ("nar", "ar") and model.header["rate"] not in (None, bare.rate):
        raise NeuroEKFError(
            f"it is at {bare.rate} Hz, but {model.name} is for {model.header['rate']} Hz. "
            f"Identify a model at this rate, or leave out {flag('model')}."
        )
    blueprint = replace(bare, settings=_denoising(options), model=model)
    apart = options.method.each_channel or options.separate_channels
    stage = _build(options.method.module, blueprint, apart, scenes)
    return PassShort(stage, 2 * stft.hop_size(bare.rate), bare.channels)


def mending(options: Options, input_format: Format, start: float = 0) -> Stage:
    """The first repairs, before the scene is judged and before channels are added up.

    `start` is the second of the recording at which their input begins.
    """
    bare = Blueprint(input_format, None, scene=options.timeline().shifted(start))
    chain = Chain(steps(options, registry.MENDING, bare), input_format)
    return Bypass(chain, input_format, [bare.scene.spare]) if options.spare else chain


def cleaning(options: Options, bare: Bare, scenes: Sequence[Timeline]) -> Chain:
    """All that cleans after the scene's analysis. It keeps the format and the speech's level."""
    stages = steps(options, registry.UNDER_MUSIC_TOO, bare, scenes)
    for_speech = steps(options, registry.BEFORE_DENOISING, bare, scenes)
    if options.denoises:
        for_speech[registry.DENOISER] = _denoiser(options, bare, scenes)
    for_speech |= steps(options, registry.AFTER_DENOISING, bare, scenes)
    if options.music == "remove":
        return Chain(stages | for_speech, bare.format)
    if options.denoises:
        blueprint = replace(bare, settings=_denoising(options))
        stages["music"] = _build(registry.UNDER_MUSIC, blueprint, bool(scenes), scenes)
    music = [timeline.music for timeline in scenes or [bare.scene]]
    stages["speech"] = Bypass(Chain(for_speech, bare.format), bare.format, music)
    return Chain(stages, bare.format)


def fitting(options: Options, bare: Bare, last: Sequence[Step], summed: bool) -> dict[str, Stage]:
    """Room for the peaks that mending, denoising or adding up has lifted past full scale.

    `last` are the steps that come after any adding up.
    """
    if not bare.destination.bounded or any(step.holds_peaks for step in last):
        return {}
    if any(step.lifts_peaks for step in options.among(STEPS)):
        if bare.destination.piped:
            return {"limiter": Limiter(bare.rate, bare.channels)}
        return {"headroom": Headroom(bare.channels)}
    adds_sound = summed or options.least_rate
    if adds_sound or (options.denoises and options.method.reads_scene):
        return {"full scale": FullScale(bare.rate, bare.channels)}
    return {}

"""From a request to its chain of stages. Files, pipes, previews and arrays are all built here."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp import stft
from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.scoring.timeline import Span, Timeline
from neuroekf_cli.stages.bypass import Bypass, Sparing, StartingLate, Watch, Watched
from neuroekf_cli.stages.chain import Chain, Follow
from neuroekf_cli.stages.finish.cutting import AfterCuts
from neuroekf_cli.stages.finish.headroom import Headroom
from neuroekf_cli.stages.finish.limiter import FullScale, Limiter
from neuroekf_cli.stages.listening import Listening
from neuroekf_cli.stages.plumbing import Excerpt, Resample
from neuroekf_cli.stages.protocol import Blueprint, Coded, Format, NoiseSample, Stage
from neuroekf_cli.stages.registry import FINISHING, FOR_SPEECH, MENDING, STEPS
from neuroekf_cli.stages.request import Request
from neuroekf_cli.stages.settings import StageSettings
from neuroekf_cli.stages.tracks.mono import Mono
from neuroekf_cli.stages.wrappers import EachChannel, PassShort

_PREVIEW_LEAD_SECONDS = 10


@dataclass(frozen=True)
class RunConditions:
    """What one run adds to a request."""

    noise: NoiseSample | None = None
    threads: int = 1
    preview: Span | None = None
    output_rate: int | None = None
    bounded: bool = False  # The output's format ends at full scale.
    piped: bool = False  # The audio should flow on, and not be stored.
    folder: Path | None = None  # For what must be stored.
    watch: Watch | None = None  # Sees the audio around the stages that clean it.
    follow: Follow | None = None
    coded: Coded | None = None


class Assembly(NamedTuple):
    chain: Chain
    timeline: Timeline | None  # From the output's first frame, if the scene is analysed.


def _create(module: str) -> Callable[[Blueprint[StageSettings]], Stage]:
    return importlib.import_module(f"neuroekf_cli.stages.{module}").create


def _build(
    module: str, blueprint: Blueprint[StageSettings], apart: bool, each: Sequence[Timeline]
) -> Stage:
    """With `apart`, one stage for each channel, which reads that channel's timeline in `each`."""
    if blueprint.channels == 1 or not apart:
        return _create(module)(blueprint)
    parts, noise = [], blueprint.noise
    for channel in range(blueprint.channels):
        own = replace(blueprint, channels=1, threads=1, channel_mask=None)
        if noise and len(noise.power) == blueprint.channels:
            own = replace(own, noise=NoiseSample(noise.power[[channel]], noise.rate))
        parts.append(_create(module)(replace(own, scene=each[channel]) if each else own))
    return EachChannel(parts)


def _step(
    request: Request, name: str, base: Blueprint[StageSettings], each: Sequence[Timeline]
) -> Stage:
    step = STEPS[name]
    blueprint = replace(
        base, settings=request.steps[name], model=request.guide if step.guided else None
    )
    return _build(step.module, blueprint, step.each_microphone and request.separate_channels, each)


def _denoiser(request: Request, base: Blueprint[StageSettings], each: Sequence[Timeline]) -> Stage:
    model = request.model
    if model and model.structure in ("nar", "ar") and model.header["rate"] not in (None, base.rate):
        raise NeuroEKFError(
            f"it is at {base.rate} Hz, but {model.name} is for {model.header['rate']} Hz. "
            f"Identify a model at this rate, or leave out {flag('model')}."
        )
    blueprint = replace(
        base,
        settings=request.settings,
        floor=request.least_gain,
        limit_adapts=request.limit_adapts,
        lag_ms=request.lag_ms,
        model=model,
        isolate=request.isolate,
        dereverb=request.steps["dereverb"] if request.denoiser_dries else None,
    )
    apart = request.method.each_channel or request.separate_channels
    stage = _build(f"denoise.{request.method.module}", blueprint, apart, each)
    return PassShort(stage, 2 * stft.hop_size(base.rate), base.channels)


def _steps(
    request: Request, names: Sequence[str], base: Blueprint[StageSettings], each: Sequence[Timeline]
) -> dict[str, Stage]:
    """Those of these stages that are on."""
    stages = {}
    for name in names:
        if name == "denoise" and request.denoises:
            stages[name] = _denoiser(request, base, each)
        elif name in request.steps and not (name == "dereverb" and request.denoiser_dries):
            stages[name] = _step(request, name, base, each)
    return stages


def _cleaning(request: Request, base: Blueprint[StageSettings], each: Sequence[Timeline]) -> Chain:
    """All that cleans after the scene's analysis. It keeps the format and the speech's level."""
    stages = _steps(request, ["declick"], base, each)
    for_speech: Stage = Chain(_steps(request, FOR_SPEECH, base, each), base.format)
    if request.music != "remove":
        if request.denoises:
            limited = replace(base, floor=request.least_gain)
            stages["music"] = _build("denoise.under_music", limited, bool(each), each)
        music = [timeline.music for timeline in each or [base.scene]]
        for_speech = Bypass(for_speech, base.format, music)
    return Chain(stages | {"speech": for_speech}, base.format)


def mending(request: Request, taken: Format, spared: Sequence[Span]) -> Stage:
    """The first repairs, before the scene is judged and before channels are added up."""
    base = Blueprint(taken.rate, taken.channels, StageSettings())
    chain = Chain(_steps(request, MENDING, base, ()), taken)
    return Bypass(chain, taken, [Timeline(spared=spared).spare]) if spared else chain


def after_mending(request: Request) -> Request:
    return replace(request, steps={k: v for k, v in request.steps.items() if k not in MENDING})


def fitting(request: Request, taken: Format, piped: bool, summed: bool) -> dict[str, Stage]:
    """Room for the peaks that mending, denoising or adding up has lifted past full scale."""
    before_the_sum = "level" if request.mixdown else None
    steps = [STEPS[name] for name in request.steps if name != before_the_sum]
    if any(step.holds_peaks for step in steps):
        return {}
    if any(step.lifts_peaks for step in steps):
        if piped:
            return {"limiter": Limiter(taken.rate, taken.channels)}
        return {"headroom": Headroom(taken.channels)}
    if summed or (request.denoises and request.method.reads_scene):
        return {"full scale": FullScale(taken.rate, taken.channels)}
    return {}


def finishing(
    request: Request,
    base: Blueprint[StageSettings],
    conditions: RunConditions,
    names: Sequence[str] = FINISHING,
) -> dict[str, Stage]:
    """They run at the output's rate, since resampling would move the loudness and the peaks."""
    stages, base = dict[str, Stage](), replace(base, coded=conditions.coded)
    for name in names:
        if name == "resample" and conditions.output_rate not in (None, base.rate):
            stages[name] = Resample(base.format, conditions.output_rate or base.rate)
        elif name in request.steps:
            stages[name] = _step(request, name, base, ())
            if STEPS[name].cuts:
                base = replace(base, scene=AfterCuts(base.scene, stages[name]))
        if name in stages:
            base = replace(base, **stages[name].gives(base.format)._asdict())
    return stages


def _within(watch: Watch, channels: int, start: int, end: int) -> Watch:
    excerpts = [Excerpt(channels, start, end) for _ in range(2)]

    def watch_excerpt(*versions: np.ndarray) -> None:
        before, after = map(Excerpt.process, excerpts, versions)
        if len(before):
            watch(before, after)

    return watch_excerpt


def cleaned(
    request: Request, taken: Format, conditions: RunConditions, listen: bool
) -> tuple[dict[str, Stage], Blueprint[StageSettings]]:
    """The stages up to the end of the cleaning, and the blueprint for those that follow.

    A preview has the scene analysed from the start, and the cleaning begun early enough.
    """
    cleaning = {"mending": mending(request, taken, spared=())}
    whole, each = Timeline(spared=request.spare), list[Timeline]()
    if listen:
        apart = request.separate_channels
        listening = Listening(taken, request.music, request.spare, request.isolate, apart)
        cleaning["scene"], whole, each = listening, listening.timeline, listening.each
    base = Blueprint(
        taken.rate,
        taken.channels,
        StageSettings(),
        noise=conditions.noise,
        noise_var=request.noise_var,
        threads=conditions.threads,
        channel_mask=taken.channel_mask,
        scene=whole,
        stored="loudness" in request.steps,
    )
    cleaning["rest"] = rest = _cleaning(request, base, each)
    watch, start = conditions.watch, 0
    if conditions.preview:
        start, end = (round(seconds * taken.rate) for seconds in conditions.preview)
        lead = max(0, start - max(_PREVIEW_LEAD_SECONDS * taken.rate, rest.history))
        lead -= lead % rest.period
        late = replace(base, scene=whole.shifted(lead / taken.rate))
        each = [timeline.shifted(lead / taken.rate) for timeline in each]
        cleaning["rest"] = StartingLate(_cleaning(request, late, each), taken, lead)
        watch = watch and _within(watch, taken.channels, start, end)
    stage: Stage = Chain(cleaning, taken)
    if request.spare:
        stage = Sparing(stage, taken, whole)
    if watch:
        stage = Watched(stage, taken, watch)
    stages = {"cleaning": stage}
    if conditions.preview:
        stages["preview"] = Excerpt(taken.channels, start, end)
    return stages, replace(base, scene=whole.shifted(start / taken.rate))


def assemble(request: Request, taken: Format, conditions: RunConditions) -> Assembly:
    """`--mono` comes first, so that the scene is that of the output, unless each channel is to be
    cleaned by itself.
    """
    limits.check_audio(taken.rate, taken.channels)
    stages, rest, folds = dict[str, Stage](), request, request.mono and taken.channels > 1
    if folds and not request.separate_channels:
        stages = {"mending": mending(request, taken, request.spare), "mono": Mono(taken)}
        rest = after_mending(request)
    cleaning, base = cleaned(rest, Chain(stages, taken).output, conditions, request.needs_scene)
    stages |= cleaning
    if folds and request.separate_channels:
        stages["mono"], base = Mono(taken), replace(base, channels=1, channel_mask=None)
    stages |= finishing(request, base, conditions)
    if conditions.bounded:
        stages |= fitting(request, Chain(stages, taken).output, conditions.piped, summed=folds)
    chain = Chain(stages, taken, conditions.folder, conditions.follow)
    return Assembly(chain, base.scene if request.needs_scene else None)

"""What a user asked for, checked once for the command and for Python."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.time_map import Span
from neuroekf_cli.errors import NeuroEKFError, SettingError, flag
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks.shipped import shipped_model
from neuroekf_cli.networks.spec import spec_of
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages.protocol import Jingles, NoiseSample
from neuroekf_cli.stages.registry import (
    DEFAULT_METHOD,
    LIVE_METHOD,
    MENDING,
    METHOD_FOR_STRUCTURE,
    METHODS,
    MUSIC,
    PRESETS,
    STEPS,
    Method,
    Preset,
    Step,
)
from neuroekf_cli.stages.settings import StageSettings

OF_TRACKS = ("mixdown", "debleed", "align")
_FIRST_GUIDES_LIMIT = 30.0


def checked_span(name: str, given: Any) -> Span:
    try:
        start, end = map(float, given)
        if 0 <= start < end < 1e9:
            return start, end
    except (TypeError, ValueError):
        pass
    raise SettingError(f"{flag(name)} must be (start, end) in seconds, and end after it starts.")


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
            f"Leave out {flag('model')}, or use {flag('method', natural)}."
        )
    return method


def _choose_preset(name: str | None) -> Preset:
    if name is not None and name not in PRESETS:
        raise SettingError(f"There is no preset '{name}'. Use one of: {', '.join(PRESETS)}.")
    return Preset("", {}) if name is None else PRESETS[name]


def _choose_steps(
    preset: Preset, given: Mapping[str, float | bool | None], automatic: bool
) -> dict[str, StageSettings]:
    """None leaves a step to the preset, False turns it off, and True takes its default."""
    if unknown := given.keys() - STEPS.keys():
        raise TypeError(f"unexpected keyword argument '{min(unknown)}'")
    chosen = {}
    for name, step in STEPS.items():
        value = preset.steps.get(name) if given.get(name) is None else given[name]
        if value is None:
            if automatic and step.unasked:
                chosen[name] = step.unasked
        elif isinstance(value, bool | np.bool_) or (step.value is None and value in (0, 1)):
            if value:
                chosen[name] = step.settings()
        elif step.value is None:
            raise SettingError(f"{flag(name)} must be True or False.")
        elif number := step.value.parse(value, flag(name, value)):  # By 0 dB is not at all.
            chosen[name] = step.settings(**{step.value.attribute: number})
    if any(STEPS[name].splits for name in chosen):
        return {name: own for name, own in chosen.items() if not STEPS[name].trims}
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


def _check_isolation(method: Method, model: ModelFile | None, limit: float | None) -> None:
    if not method.isolates:
        raise SettingError(
            f"{method.name} cannot tell near talkers from distant ones. "
            f"Leave out {flag('isolate')}, or use {DEFAULT_METHOD} or {LIVE_METHOD}."
        )
    if model and not spec_of(model).isolates:
        raise SettingError(
            f"{model.name}: this guide was not trained to isolate the near talkers. "
            f"Leave out {flag('isolate')} or {flag('model')}, or train it further."
        )
    if limit == 0:
        raise SettingError(
            f"{flag('isolate')} is part of denoising, which {flag('max_reduction', 0)} turns off."
        )


def _choose_music(asked: str | None, method: Method, preset: Preset) -> str:
    if asked is not None and asked not in MUSIC:
        raise SettingError(f"{flag('music')} must be one of: {', '.join(MUSIC)}.")
    return asked or preset.music or ("auto" if method.reads_scene else "remove")


@dataclass(frozen=True)
class Options:
    """Checked, and good for any number of recordings. It can be sent to a worker."""

    method: Method
    settings: StageSettings
    max_reduction: float | None
    limit_adapts: bool  # `max_reduction` is reached only under loud noise.
    lag_ms: float | None
    own_model: ModelFile | None
    noise_var: float | None
    separate_channels: bool
    music: str
    spare: tuple[Span, ...]
    isolate: bool
    preset: str | None
    steps: Mapping[str, StageSettings]  # Those that are on, in their order.
    mono: bool = False
    mixdown: bool = False
    debleed: bool = False
    align: bool = False
    noise: NoiseSample | None = None
    preview: Span | None = None
    suppress: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # See `Denoising`.
    jingles: Jingles = field(default_factory=Jingles)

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
        music: str | None = None,
        spare: Sequence[Span] = (),
        isolate: bool | None = None,
        preset: str | None = None,
        mono: bool | None = None,
        mixdown: bool = False,
        debleed: bool = False,
        align: bool = False,
        **steps: float | bool | None,
    ) -> Options:
        chosen, base = _choose_method(method, model), _choose_preset(preset)
        if max_reduction is not None and not max_reduction >= 0:
            raise SettingError(f"{flag('max_reduction')} is in dB, and must be 0 or more.")
        if lag is not None and chosen.lag_ms is None:
            raise SettingError(f"{chosen.name} has no smoother. Leave out {flag('lag')}.")
        if lag is not None and not 0 <= lag <= limits.MAX_LAG_MS:
            raise SettingError(f"{flag('lag')} must be from 0 to {limits.MAX_LAG_MS:g} ms.")
        if noise_var is not None and not 0 < noise_var <= limits.MAX_SAMPLE**2:
            raise SettingError(
                f"{flag('noise_var')} must be a variance above 0, with full scale at 1."
            )
        if noise_var is not None and has_noise:
            raise SettingError(f"Give {flag('noise')} or {flag('noise_var')}, not both.")
        if mixdown and debleed:
            raise SettingError(
                f"{flag('mixdown')} takes the bleed out too, and {flag('debleed')} keeps the "
                "tracks apart. Give one of them."
            )
        asked = base.max_reduction if max_reduction is None else max_reduction
        isolate = base.isolate if isolate is None else bool(isolate)
        if isolate:
            _check_isolation(chosen, model, asked)
        options = cls(
            chosen,
            chosen.settings.parsed(settings or {}, chosen.name),
            *_choose_limit(asked, chosen, model),
            chosen.lag_ms if lag is None else lag,
            model,
            noise_var,
            separate_channels,
            _choose_music(music, chosen, base),
            tuple(checked_span("spare", span) for span in spare),
            isolate,
            preset,
            _choose_steps(base, steps, chosen.reads_scene and asked != 0),
            mono=base.mono if mono is None else bool(mono),
            mixdown=bool(mixdown),
            debleed=bool(debleed),
            align=bool(align),
        )
        if options.splits and options.tracks_flag and not mixdown:
            raise SettingError(
                f"{flag('split')} takes one track, and {options.tracks_flag} keeps them apart. "
                f"Use {flag('mixdown', True)}."
            )
        return options

    def with_jingles(self, jingles: Jingles) -> Options:
        """A preview has none."""
        if any(jingles) and (self.splits or (self.tracks_flag and not self.mixdown)):
            other = flag("split") if self.splits else self.tracks_flag
            raise SettingError(
                f"{flag('intro' if jingles.intro else 'outro')} is for one finished output, and "
                f"{other} writes several. Leave one of them out."
            )
        return self if self.preview else replace(self, jingles=jingles)

    @property
    def least_width(self) -> int:
        """Of a mix, which is stereo if its music is."""
        stereo = any(jingle and jingle.stereo for jingle in self.jingles)
        return 2 if stereo and self.mixdown and not self.mono else 1

    @property
    def least_rate(self) -> int:
        """Of the output, unless another is asked for."""
        return max((step.least_rate for step in self.among(STEPS)), default=0)

    @property
    def splits(self) -> bool:
        return any(step.splits for step in self.among(STEPS))

    @property
    def cuts(self) -> bool:
        return any(step.cuts for step in self.among(STEPS))

    @property
    def edits(self) -> bool:
        """Whether anything may lie at another time in the output than in the input."""
        return self.cuts or any(self.jingles)

    @property
    def tracks_flag(self) -> str | None:
        """The flag by which the inputs are the tracks of one recording, if any."""
        return next((flag(name, True) for name in OF_TRACKS if getattr(self, name)), None)

    @property
    def model(self) -> ModelFile | None:
        shipped = self.method.shipped
        return self.own_model or (shipped_model(shipped) if shipped else None)

    @property
    def guide(self) -> ModelFile:
        """The user's, if the default method has been given one."""
        default = METHODS[DEFAULT_METHOD]
        assert default.shipped
        return (self.method == default and self.own_model) or shipped_model(default.shipped)

    @property
    def least_gain(self) -> float:
        return 0.0 if self.max_reduction is None else 10 ** (-self.max_reduction / 20)

    @property
    def denoises(self) -> bool:
        return self.max_reduction != 0 or self.suppress is not None

    @property
    def start(self) -> float:
        """The second of the input at which the output begins."""
        return self.preview[0] if self.preview else 0.0

    def timeline(self) -> Timeline:
        """An empty one, which knows what is spared and what is previewed."""
        return Timeline(self.spare, self.preview)

    def among(self, names: Iterable[str]) -> list[Step]:
        """Those of these steps that are on."""
        return [STEPS[name] for name in names if name in self.steps]

    def module_of(self, step: Step) -> str:
        return (self.method.live and step.live_module) or step.module

    @property
    def mends_clipping(self) -> bool:
        return any(step.mends_clipping for step in self.among(STEPS))

    @property
    def levels(self) -> bool:
        return any(step.levels for step in self.among(STEPS))

    @property
    def stores(self) -> bool:
        return any(step.stores for step in self.among(STEPS))

    @property
    def drying(self) -> StageSettings | None:
        return next((self.steps[step.name] for step in self.among(STEPS) if step.guided), None)

    @property
    def denoiser_dries(self) -> bool:
        """It does the work of --dereverb too, so that the guide runs once for both."""
        return bool(self.drying) and self.denoises and self.method.name == DEFAULT_METHOD

    def of_track(self, columns: slice, channels: int) -> Options:
        """For one track of several, which was mended and folded as it was read."""
        end = self.preview[1] if self.preview else math.inf
        return replace(
            self,
            steps={name: own for name, own in self.steps.items() if name not in MENDING},
            separate_channels=False,
            mono=False,
            spare=tuple(span for span in self.spare if span[0] < end),
            noise=self.noise and self.noise.of_channels(columns, channels),
        )

    @property
    def needs_scene(self) -> bool:
        offline = [step for step in self.among(STEPS) if self.module_of(step) == step.module]
        if any(self.jingles) or any(step.reads_scene for step in offline):
            return True
        keeps_music = self.music != "remove" and (self.denoises or bool(self.steps))
        return keeps_music or (self.denoises and self.method.reads_scene)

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
                "music": self.music,
                "spare": [list(span) for span in self.spare],
                "isolate": self.isolate,
                "mono": self.mono,
                **{name: getattr(self, name) for name in OF_TRACKS},
                **{name: own and own.name for name, own in self.jingles._asdict().items()},
                "set": self.settings.describe(),
                "preset": self.preset,
                **{name: self._step_value(name) for name in STEPS},
            },
        }

"""The methods, stages and presets of `enhance`. This loads without NumPy or Numba."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from neuroekf_cli.stages import settings
from neuroekf_cli.stages.settings import Key, StageSettings

DEFAULT_METHOD = "subband-ekf"
PROMPT_MS = 100  # A method with less delay can serve a call.
LIVE_METHOD = "live-ekf"  # The best of those.
MUSIC = ("auto", "keep", "remove")


@dataclass(frozen=True)
class Method:
    """A denoiser."""

    name: str
    summary: str
    module: str  # In `stages/`. Its `create(blueprint)` makes the stage.
    delay_ms: int
    settings: type[StageSettings]
    max_reduction: float | None = None
    lag_ms: float | None = None  # None where there is no smoother.
    structures: tuple[str, ...] = ()  # Of the models it takes.
    shipped: str | None = None  # The model it uses unless given one.
    each_channel: bool = False  # It takes one channel at a time.
    limit_adapts: bool = False  # Its own `max_reduction` is reached only under loud noise.
    reads_scene: bool = False  # It keeps programme music unasked, and takes its limit from there.
    isolates: bool = False
    live: bool = False  # The steps run their `live_module`, and an echo can be suppressed.

    @property
    def keys(self) -> dict[str, Key]:
        return self.settings.declared()


@dataclass(frozen=True)
class Step:
    """A stage that is off unless asked for. Its name is its argument and its JSON key."""

    name: str
    summary: str
    module: str  # In `stages/`. Its `create(blueprint)` makes the stage.
    outcome: str  # For the summary, filled in from the stage's report.
    settings: type[StageSettings] = StageSettings  # The flag's value is its first field, if any.
    guided: bool = False  # It needs the guide, so the default denoiser does its work if it runs.
    each_microphone: bool = False  # With `--separate-channels` it takes one channel at a time.
    lifts_peaks: bool = False  # Past full scale, where an integer format would clip them.
    holds_peaks: bool = False  # It ends in a limiter.
    reads_scene: bool = False
    unasked: StageSettings | None = None  # With these, the default method runs it without a flag.
    bare: bool = False  # Its flag may come without its number.
    cuts: bool = False  # It makes the recording shorter.
    splits: bool = False  # Into clips, which need no other cut at the ends.
    trims: bool = False
    live_module: str | None = None  # For a live method. It needs no scene and no look-ahead.
    least_rate: int = 0  # It adds sound, for which a lower rate is raised to this.
    mends_clipping: bool = False  # So the input's clipping needs no warning.
    levels: bool = False  # It sets each track's gain, so a mix needs none.
    stores: bool = False  # It needs the whole recording, so the steps before it may wait too.

    def happened(self, report: Mapping[str, Any]) -> bool:
        """Whether its outcome is worth a word: no figure is missing, and not all of them are 0."""
        figures = [report[name] for name in re.findall(r"{(\w+)(?!\w|:,)", self.outcome)]
        return None not in figures and any(round(figure, 1) for figure in figures)

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"

    @property
    def value(self) -> Key | None:
        return next(iter(self.settings.declared().values()), None)


@dataclass(frozen=True)
class Preset:
    summary: str
    steps: Mapping[str, float | bool]
    max_reduction: float | None = None  # None leaves the method's own.
    isolate: bool = False
    mono: bool = False
    music: str | None = None
    subtype: str | None = None  # For the output formats that have it.

    @property
    def flags(self) -> str:
        """What it stands for."""
        values = {
            **self.steps,
            "isolate": self.isolate or None,
            "max-reduction": self.max_reduction,
            "mono": self.mono or None,
        }
        given = ((name, value) for name, value in values.items() if value is not None)
        flags = (f"--{name}" + ("" if v is True else f" {v:g}") for name, v in given)
        named = {"music": self.music, "subtype": self.subtype}
        choices = "".join(f" --{name} {value}" for name, value in named.items() if value)
        return " ".join(flags).replace("_", "-") + choices


def _kalman(name: str, summary: str, kind: type[settings.Kalman]) -> Method:
    structures = ("nar", "ar") if issubclass(kind, settings.Neural) else ("ar",)
    return Method(
        name, summary, "denoise.kalman_family", 4002, kind, None, 2.0, structures, None, True
    )


def _spectral(name: str, summary: str, kind: type[StageSettings]) -> Method:
    return Method(name, summary, "denoise.spectral", 32, kind, max_reduction=20.0)


_METHODS = (
    Method(
        DEFAULT_METHOD,
        "The best on real noise: a NAR-EKF in each frequency bin, guided by a trained network.",
        "denoise.subband",
        34976,
        settings.Guided,
        max_reduction=60.0,
        limit_adapts=True,
        lag_ms=64.0,
        structures=("guide",),
        shipped="subband.npz",
        reads_scene=True,
        isolates=True,
    ),
    Method(
        LIVE_METHOD,
        "For live audio: the same filter, with a guide that does not look ahead.",
        "denoise.subband",
        32,
        settings.Guided,
        max_reduction=60.0,
        limit_adapts=True,
        structures=("live-guide",),
        shipped="live.npz",
        live=True,
        isolates=True,
    ),
    _spectral("lsa", "The best with no network: log-spectral amplitude.", settings.LogAmplitude),
    _spectral("wiener", "The Wiener gain in each bin.", settings.Wiener),
    _spectral("spectral-subtraction", "The oldest baseline.", settings.Subtraction),
    _kalman(
        "nar-ekf",
        "The thesis filter: a NAR model and its EKF. For steady hiss.",
        settings.Linearised,
    ),
    _kalman(
        "ar-kalman", "A linear Kalman filter, its AR model refitted each frame.", settings.Linear
    ),
    _kalman("ukf", "nar-ekf with sigma points for the Jacobian.", settings.Unscented),
    _kalman("joint-ekf", "One EKF on the signal and the weights together.", settings.Joint),
    _kalman("dual-ekf", "An EKF on the signal beside one on the weights.", settings.DualLinearised),
    _kalman("dual-ukf", "dual-ekf with sigma points. The slowest.", settings.DualUnscented),
    Method(
        "direct",
        "An MLP from a noisy window to the clean one. No filter.",
        "denoise.direct",
        4000,
        settings.TimeDomain,
        structures=("direct",),
        shipped="direct.npz",
        each_channel=True,
    ),
)
METHODS = {method.name: method for method in _METHODS}
METHOD_FOR_STRUCTURE = {  # The first method that takes each kind of model, or the one made for it.
    **{kind: method.name for method in reversed(_METHODS) for kind in method.structures},
    "ar": "ar-kalman",
}

# The order in which stages run. What those before FINISHING take is `--removed`.
# These need the samples as they were recorded, and the scene is analysed after them.
MENDING = ("declip", "fill_gaps", "dehum")
UNDER_MUSIC_TOO = ("declick",)
UNDER_MUSIC = "denoise.under_music"  # The module that stands in for the next ones under music.
BEFORE_DENOISING, DENOISER, AFTER_DENOISING = ("depop", "dereverb"), "denoise", ("deess",)
FOR_EACH_TRACK = ("extend", "tone", "level")
CUTTING, LAST = ("trim", "shorten_pauses", "split"), ("loudness",)  # Jingles join between them.
FOR_THE_WHOLE = CUTTING + LAST
FINISHING = FOR_EACH_TRACK + FOR_THE_WHOLE
_ORDER = MENDING + UNDER_MUSIC_TOO + BEFORE_DENOISING + AFTER_DENOISING + FINISHING

_STEPS = (
    Step(
        "declip",
        "Restore the peaks that were clipped, or that wrapped round.",
        "repair.declip.stage",
        "{samples_mended:#clipped sample} mended",
        mends_clipping=True,
        lifts_peaks=True,
    ),
    Step(
        "fill_gaps",
        "Fill dropouts and lost packets of up to 120 ms.",
        "repair.fill_gaps.stage",
        "{gaps_filled:#gap} filled",
    ),
    Step(
        "dehum",
        "Subtract mains hum, under the voice too. The default method does so unasked.",
        "repair.dehum.stage",
        "hum at {hertz:.1f} Hz removed for {seconds:duration}",
        unasked=settings.Unasked(),
    ),
    Step(
        "depop",
        "Take out plosive thumps and handling rumble.",
        "repair.depop.stage",
        "{pops_removed:#pop} removed",
        reads_scene=True,
    ),
    Step(
        "deess",
        "Turn down sibilants that stand out.",
        "repair.deess",
        "{seconds:.1f} s of sibilants turned down, by up to {max_cut_db:.1f} dB",
        each_microphone=True,
        reads_scene=True,
    ),
    Step(
        "extend",
        "Make up the treble and bass that a telephone, a radio or a dull tape has lost.",
        "repair.extend.stage",
        "sound made up for {seconds:duration}"
        "{min_treble_hz:, above % Hz}{max_bass_hz:, below % Hz}",
        reads_scene=True,
        least_rate=16000,
    ),
    Step(
        "tone",
        "Correct a dull, thin or boomy voice.",
        "finish.tone",
        "tone corrected by {min_gain_db:+.1f} to {max_gain_db:+.1f} dB",
        lifts_peaks=True,
        reads_scene=True,
    ),
    Step(
        "trim",
        "Cut what comes before the first speech or music, and after the last.",
        "finish.trim",
        "trimmed by {start_seconds:.1f} s at the start and {end_seconds:.1f} s at the end",
        reads_scene=True,
        trims=True,
        cuts=True,
    ),
    Step(
        "shorten_pauses",
        "Cut longer pauses to this length.",
        "finish.shorten_pauses",
        "{pauses_shortened:#pause} shortened, by {seconds_cut:duration} in all",
        settings.Pauses,
        reads_scene=True,
        cuts=True,
    ),
    Step(
        "split",
        "Write clips of at most this length, cut in pauses, into the folder -o.",
        "finish.split",
        "split into {clips:#clip}, of {seconds:duration} in all",
        settings.Clips,
        reads_scene=True,
        cuts=True,
        splits=True,
    ),
    Step(
        "declick",
        "Mend clicks, crackle and dropouts of up to 6 ms.",
        "repair.declick.stage",
        "{clicks_mended:#click} mended",
    ),
    Step(
        "dereverb",
        "Turn the room's tail down, by at most this much.",
        "repair.dereverb.stage",
        "{removed_db:.1f} dB of room removed",
        settings.Dereverb,
        guided=True,
        each_microphone=True,
        bare=True,
    ),
    Step(
        "level",
        "Even out talkers and passages.",
        "finish.level",
        "speech levelled by {min_gain_db:+.1f} to {max_gain_db:+.1f} dB",
        levels=True,
        live_module="finish.gain_control",
        holds_peaks=True,
        reads_scene=True,
    ),
    Step(
        "loudness",
        "Set the integrated loudness, with the true peak at most -1 dB.",
        "finish.loudness",
        "loudness {lufs_before:.1f} -> {lufs_after:.1f} LUFS, true peak {true_peak_after:.1f} dB",
        settings.Loudness,
        stores=True,
        holds_peaks=True,
        reads_scene=True,
    ),
)
STEPS = {step.name: step for name in _ORDER for step in _STEPS if step.name == name}

_REPAIRS = {"declip": True, "fill_gaps": True, "declick": True}
_VOICE = {"depop": True, "dereverb": 30.0, "deess": True}
_PODCAST = {**_REPAIRS, **_VOICE, "level": True, "loudness": -16.0}
PRESETS = {
    "podcast": Preset("Ready to publish.", _PODCAST),
    "interview": Preset("The same, without talk that runs on behind.", _PODCAST, isolate=True),
    "archive": Preset("Mended and gently denoised, with its level and room kept.", _REPAIRS, 12.0),
    "transcribe": Preset("A light touch, for a speech recogniser.", {}, 12.0),
    "dataset": Preset(
        "Uniform clips, to train on.",
        {"declip": True, "trim": True, "loudness": -23.0},
        mono=True,
        music="remove",
        subtype="PCM_16",
    ),
}


def preset_subtype(name: str | None) -> str | None:
    return PRESETS[name].subtype if name else None

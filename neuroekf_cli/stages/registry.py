"""The methods, stages and presets of `enhance`. This loads without NumPy or Numba."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from neuroekf_cli.stages import settings
from neuroekf_cli.stages.settings import Key, Settings

DEFAULT_METHOD = "subband-ekf"
PROMPT_MS = 100  # A method with less delay can serve a call.
LIVE_METHOD = "live-ekf"  # The best of those.


@dataclass(frozen=True)
class Method:
    """A denoiser."""

    name: str
    summary: str
    module: str  # In `stages/denoise/`. Its `create(setup)` makes the stage.
    delay_ms: int
    settings: type[Settings]
    max_reduction: float | None = None
    lag_ms: float | None = None  # None where there is no smoother.
    structures: tuple[str, ...] = ()  # Of the models it takes.
    shipped: str | None = None  # The model it uses unless given one.
    each_channel: bool = False  # It takes one channel at a time.
    limit_adapts: bool = False  # Its own `max_reduction` is reached only under loud noise.

    @property
    def keys(self) -> dict[str, Key]:
        return self.settings.declared()


@dataclass(frozen=True)
class Step:
    """A stage that is off unless asked for. Its name is its flag, its argument and its JSON key."""

    name: str
    summary: str
    module: str  # In `stages/`. Its `create(setup)` makes the stage.
    outcome: str  # For the command's summary, filled in from the stage's report.
    settings: type[Settings] = Settings  # The flag's value is its first field, if it has any.
    guided: bool = False  # It listens to the guide, which it finds as `setup.model`.
    each_microphone: bool = False  # With `--separate-channels` it takes one channel at a time.
    lifts_peaks: bool = False  # Past full scale, where an integer format would clip them.

    @property
    def value(self) -> Key | None:
        return next(iter(self.settings.declared().values()), None)

    @property
    def finishes(self) -> bool:
        """It changes the level, so it comes after the denoiser and after `--removed`."""
        return self.module.startswith("finish.")


@dataclass(frozen=True)
class Preset:
    summary: str
    steps: Mapping[str, float | bool]
    max_reduction: float | None = None  # None leaves the method's own.

    @property
    def flags(self) -> str:
        """What it stands for."""
        values = {**self.steps, "max-reduction": self.max_reduction}
        given = ((name, value) for name, value in values.items() if value is not None)
        return " ".join(f"--{name}" + ("" if v is True else f" {v:g}") for name, v in given)


def _kalman(name: str, summary: str, kind: type[settings.Kalman]) -> Method:
    structures = ("nar", "ar") if issubclass(kind, settings.Neural) else ("ar",)
    return Method(name, summary, "kalman_family", 4002, kind, None, 2.0, structures, None, True)


def _spectral(name: str, summary: str, kind: type[Settings]) -> Method:
    return Method(name, summary, "spectral", 32, kind, max_reduction=20.0)


_METHODS = (
    Method(
        DEFAULT_METHOD,
        "The best on real noise: a NAR-EKF in each frequency bin, guided by a trained network.",
        "subband",
        4128,
        settings.Guided,
        max_reduction=60.0,
        limit_adapts=True,
        lag_ms=64.0,
        structures=("guide",),
        shipped="subband.npz",
    ),
    Method(
        LIVE_METHOD,
        "For live audio: the same filter, with a guide that does not look ahead.",
        "subband",
        32,
        settings.Guided,
        max_reduction=60.0,
        limit_adapts=True,
        structures=("live-guide",),
        shipped="live.npz",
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
        "direct",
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

# In the order in which they run.
_STEPS = (
    Step(
        "declip",
        "Restore the peaks that were clipped.",
        "repair.declip",
        "{samples_mended:,} clipped samples mended",
        lifts_peaks=True,
    ),
    Step(
        "declick",
        "Mend clicks, crackle and dropouts of up to 6 ms.",
        "repair.declick",
        "{clicks_mended:,} clicks mended",
    ),
    Step(
        "dereverb",
        "Turn the room's tail down, by at most this much.",
        "repair.dereverb",
        "{removed_db:.1f} dB of room removed",
        settings.Dereverb,
        guided=True,
        each_microphone=True,
    ),
    Step(
        "level",
        "Even out talkers and passages.",
        "finish.level",
        "speech levelled by {min_gain_db:+.1f} to {max_gain_db:+.1f} dB",
        guided=True,
    ),
    Step(
        "loudness",
        "Set the integrated loudness, with the true peak at most -1 dB.",
        "finish.loudness",
        "loudness {lufs_before:.1f} -> {lufs_after:.1f} LUFS, true peak {true_peak_after:.1f} dB",
        settings.Loudness,
    ),
)
STEPS = {step.name: step for step in _STEPS}

_REPAIRS = {"declip": True, "declick": True}
PRESETS = {
    "podcast": Preset(
        "Ready to publish.", {**_REPAIRS, "dereverb": 30.0, "level": True, "loudness": -16.0}
    ),
    "archive": Preset("Mended and gently denoised, with its level and room kept.", _REPAIRS, 12.0),
    "transcribe": Preset("A light touch, for a speech recogniser.", {}, 12.0),
}

"""The methods of `enhance` and their settings. This loads without NumPy or Numba."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from neuroekf_cli import limits
from neuroekf_cli.errors import SettingError

DEFAULT_METHOD = "subband-ekf"


@dataclass(frozen=True)
class Key:
    """A `--set` key: one of some words, or a number in a range. None stands for `auto`."""

    default: Any
    help: str
    allowed: tuple[str, ...] | tuple[int, int] | tuple[float, float]

    @property
    def expects(self) -> str:
        low, *_, high = self.allowed
        if isinstance(low, str):
            return " or ".join(map(str, self.allowed))
        kind = "a whole number" if isinstance(low, int) else "a number"
        return f"{kind} from {low:g} to {high:g}" + (", or auto" if self.default is None else "")

    def parse(self, name: str, value: Any) -> Any:
        allowed: Any = self.allowed
        if self.default is None and value in (None, "auto"):
            return None
        if isinstance(allowed[0], str):
            if value in allowed:
                return value
        else:
            try:
                number = type(allowed[0])(str(value))
                if allowed[0] <= number <= allowed[1]:
                    return number
            except ValueError:
                pass
        raise SettingError(f"{name}={value} will not do. Give {self.expects}.")


@dataclass(frozen=True)
class Method:
    name: str
    summary: str
    module: str  # Its `create(setup)` makes the denoiser.
    delay_ms: int
    keys: Mapping[str, Key]
    max_reduction: float | None = None
    lag_ms: float | None = None  # None where there is no smoother.
    structures: tuple[str, ...] = ()  # Of the models it takes.
    shipped: str | None = None  # The model it uses unless given one.
    each_channel: bool = False

    def settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        chosen = {name: key.default for name, key in self.keys.items()}
        for name, value in given.items():
            if name not in self.keys:
                raise SettingError(
                    f"{self.name} has no setting '{name}'. It has: {', '.join(self.keys)}."
                )
            chosen[name] = self.keys[name].parse(name, value)
        return chosen


_DECISION_DIRECTED = {
    "smoothing": Key(0.96, "memory of the decision-directed SNR", (0.0, 0.999)),
    "min-snr": Key(-25.0, "least a-priori SNR, in dB", (-80.0, 0.0)),
}
_SUBTRACTION = {
    "alpha": Key(2.0, "how many times the noise is subtracted", (0.0, 100.0)),
    "gamma": Key(1.0, "exponent on the powers; 0.5 subtracts magnitudes", (0.1, 4.0)),
    "floor": Key(0.02, "least power left, as a share of the noise", (0.0, 1.0)),
}
_NOISE = {"noise-order": Key(2, "AR order of the noise; 0 for white", (0, 32))}
_KALMAN = {
    "order": Key(5, "past samples that a blind model reads", (1, limits.MAX_ORDER)),
    "q": Key(None, "a fixed process-noise variance, with full scale at 1", (1e-30, 1e30)),
    "share": Key(None, "q as a share of the local speech power", (1e-9, 10.0)),
    "p0": Key(1.0, "starting variance of the state, at unit rms", (0.0, 1e12)),
    **_NOISE,
}
_NAR = {**_KALMAN, "hidden": Key(5, "tanh units of a blind model", (0, limits.MAX_HIDDEN))}
_JACOBIAN = {"jacobian": Key("central", "secant is the thesis's", ("central", "secant"))}
_SIGMA_POINTS = {
    "alpha": Key(1.0, "spread of the sigma points", (1e-3, 10.0)),
    "beta": Key(2.0, "weight of the centre in the covariance", (0.0, 100.0)),
    "kappa": Key(0.0, "second scaling of the spread", (-1e5, 1e5)),
}
_DRIFT = {"drift": Key(5e-5, "R_w of the linear path, for a sample at 8 kHz", (0.0, 1e-2))}
_DUAL = {
    **_DRIFT,
    "rule": Key(
        "constant", "how R_w is chosen", ("constant", "anneal", "forgetting", "robbins-monro")
    ),
    "anneal": Key(5.0, "seconds until R_w has halved", (1e-3, 1e6)),
    "lambda": Key(0.9995, "forgetting factor, for a sample at 8 kHz", (0.9, 1.0)),
    "rm-rate": Key(1e-4, "Robbins-Monro's a, for a sample at 8 kHz", (0.0, 0.5)),
    "re": Key(None, "a fixed R_e, at unit rms; the thesis has 0.5", (1e-9, 1e9)),
}


def _kalman(name: str, summary: str, keys: Mapping[str, Key]) -> Method:
    return Method(name, summary, "kalman_family", 4002, keys, None, 2.0, ("nar", "ar"), None, True)


_METHODS = (
    Method(
        DEFAULT_METHOD,
        "The best on real noise: a NAR-EKF in each frequency bin, guided by a trained network.",
        "subband",
        4128,
        {"filter": Key("ekf", "mask uses the guide without the filter", ("ekf", "mask"))},
        max_reduction=30.0,
        lag_ms=64.0,
        structures=("guide",),
        shipped="subband.npz",
    ),
    Method(
        "lsa", "For live audio: log-spectral amplitude.", "spectral", 32, _DECISION_DIRECTED, 20.0
    ),
    Method("wiener", "The Wiener gain in each bin.", "spectral", 32, _DECISION_DIRECTED, 20.0),
    Method("spectral-subtraction", "The oldest baseline.", "spectral", 32, _SUBTRACTION, 20.0),
    _kalman(
        "nar-ekf",
        "The thesis filter: a NAR model and its EKF. For steady hiss.",
        {**_NAR, **_JACOBIAN},
    ),
    replace(
        _kalman(
            "ar-kalman",
            "A linear Kalman filter, its AR model refitted each frame.",
            {**_KALMAN, "order": replace(_KALMAN["order"], default=16)},
        ),
        structures=("ar",),
    ),
    _kalman("ukf", "nar-ekf with sigma points for the Jacobian.", {**_NAR, **_SIGMA_POINTS}),
    _kalman(
        "joint-ekf",
        "One EKF on the signal and the weights together.",
        {**_NAR, **_DRIFT, "noise-order": replace(_NOISE["noise-order"], default=1)},
    ),
    _kalman(
        "dual-ekf",
        "An EKF on the signal beside one on the weights.",
        {**_NAR, **_DUAL, **_JACOBIAN},
    ),
    _kalman(
        "dual-ukf", "dual-ekf with sigma points. The slowest.", {**_NAR, **_DUAL, **_SIGMA_POINTS}
    ),
    Method(
        "direct",
        "An MLP from a noisy window to the clean one. No filter.",
        "direct",
        4000,
        _NOISE,
        structures=("direct",),
        shipped="direct.npz",
        each_channel=True,
    ),
)
METHODS = {method.name: method for method in _METHODS}
METHOD_FOR_STRUCTURE = {
    "guide": DEFAULT_METHOD,
    "nar": "nar-ekf",
    "ar": "ar-kalman",
    "direct": "direct",
}

"""One typed settings object for each stage. This loads without NumPy or Numba.

A field is declared once, here: its type, default, range and help serve the command line,
Python, `neuroekf methods` and the JSON. What a method can do shows in the classes that it inherits.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from neuroekf_cli import limits
from neuroekf_cli.errors import SettingError

CLIP_SECONDS = (2.0, 600.0)

Allowed = tuple[str, ...] | tuple[int, int] | tuple[float, float]


@dataclass(frozen=True)
class Key:
    """A setting as users give it: one of some words, or a number in a range. None is `auto`."""

    attribute: str
    default: Any
    help: str
    allowed: Allowed

    @property
    def expects(self) -> str:
        low, *_, high = self.allowed
        if isinstance(low, str):
            return " or ".join(map(str, self.allowed))
        kind = "a whole number" if isinstance(low, int) else "a number"
        return f"{kind} from {low:g} to {high:g}" + (", or auto" if self.default is None else "")

    def parse(self, value: Any, as_given: str) -> Any:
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
        raise SettingError(f"{as_given} will not do. Give {self.expects}.")


def key(default: Any, help: str, allowed: Allowed) -> Any:
    return field(default=default, metadata={"help": help, "allowed": allowed})


@dataclass(frozen=True)
class StageSettings:
    """Of a stage that has none, and the base of the others."""

    @classmethod
    def declared(cls) -> dict[str, Key]:
        """By the names that users know: `noise-order` for `noise_order`, `lambda` for `lambda_`."""
        return {
            f.name.rstrip("_").replace("_", "-"): Key(f.name, f.default, **f.metadata)
            for f in fields(cls)
        }

    @classmethod
    def parsed(cls, given: Mapping[str, Any], owner: str) -> Self:
        keys, values = cls.declared(), {}
        for name, value in given.items():
            if name not in keys:
                raise SettingError(f"{owner} has no setting '{name}'. It has: {', '.join(keys)}.")
            values[keys[name].attribute] = keys[name].parse(value, f"{name}={value}")
        return cls(**values)

    def describe(self) -> dict[str, Any]:
        return {name: getattr(self, key.attribute) for name, key in self.declared().items()}


@dataclass(frozen=True)
class Guided(StageSettings):
    filter: str = key("ekf", "mask uses the guide without the filter", ("ekf", "mask"))


@dataclass(frozen=True)
class Wiener(StageSettings):
    smoothing: float = key(0.96, "memory of the decision-directed SNR", (0.0, 0.999))
    min_snr: float = key(-25.0, "least a-priori SNR, in dB", (-80.0, 0.0))


class LogAmplitude(Wiener):
    """The same SNR estimate, under Ephraim and Malah's gain."""


@dataclass(frozen=True)
class Subtraction(StageSettings):
    alpha: float = key(2.0, "how many times the noise is subtracted", (0.0, 100.0))
    gamma: float = key(1.0, "exponent on the powers; 0.5 subtracts magnitudes", (0.1, 4.0))
    floor: float = key(0.02, "least power left, as a share of the noise", (0.0, 1.0))


_NOISE_ORDER = ("AR order of the noise; 0 for white", (0, 32))
_ORDER = ("past samples that a blind model reads", (1, limits.MAX_ORDER))


@dataclass(frozen=True)
class TimeDomain(StageSettings):
    noise_order: int = key(2, *_NOISE_ORDER)


@dataclass(frozen=True)
class Kalman(TimeDomain):
    order: int = key(5, *_ORDER)
    q: float | None = key(
        None, "a fixed process-noise variance, with full scale at 1", (1e-30, 1e30)
    )
    share: float | None = key(None, "q as a share of the local speech power", (1e-9, 10.0))
    p0: float = key(1.0, "starting variance of the state, at unit rms", (0.0, 1e12))


@dataclass(frozen=True)
class Neural(Kalman):
    """The signal's model is a NAR net."""

    hidden: int = key(5, "tanh units of a blind model", (0, limits.MAX_HIDDEN))


@dataclass(frozen=True)
class Linearised(Neural):
    """The filter takes the net's Jacobian."""

    jacobian: str = key("central", "secant is the thesis's", ("central", "secant"))


@dataclass(frozen=True)
class Unscented(Neural):
    """The filter sends sigma points through the net."""

    alpha: float = key(1.0, "spread of the sigma points", (1e-3, 10.0))
    beta: float = key(2.0, "weight of the centre in the covariance", (0.0, 100.0))
    kappa: float = key(0.0, "second scaling of the spread", (-1e5, 1e5))


@dataclass(frozen=True)
class Adapting(Neural):
    """The filter tracks the net's weights too."""

    drift: float = key(5e-5, "R_w of the linear path, for a sample at 8 kHz", (0.0, 1e-2))


@dataclass(frozen=True)
class Joint(Adapting):
    """The weights are part of the signal's state."""

    noise_order: int = key(1, *_NOISE_ORDER)


@dataclass(frozen=True)
class Dual(Adapting):
    """The weights have a filter of their own."""

    rule: str = key(
        "constant", "how R_w is chosen", ("constant", "anneal", "forgetting", "robbins-monro")
    )
    anneal: float = key(5.0, "seconds until R_w has halved", (1e-3, 1e6))
    lambda_: float = key(0.9995, "forgetting factor, for a sample at 8 kHz", (0.9, 1.0))
    rm_rate: float = key(1e-4, "Robbins-Monro's a, for a sample at 8 kHz", (0.0, 0.5))
    re: float | None = key(None, "a fixed R_e, at unit rms; the thesis has 0.5", (1e-9, 1e9))


@dataclass(frozen=True)
class DualLinearised(Linearised, Dual):
    pass


@dataclass(frozen=True)
class DualUnscented(Unscented, Dual):
    pass


@dataclass(frozen=True)
class Linear(Kalman):
    """The signal's model is all-pole."""

    order: int = key(16, *_ORDER)


class Unasked(StageSettings):
    """Of a step that runs without its flag, and says nothing if it finds nothing to do."""


@dataclass(frozen=True)
class Pauses(StageSettings):
    seconds: float = key(1.0, "the longest pause that is left", (0.1, 3600.0))


@dataclass(frozen=True)
class Clips(StageSettings):
    seconds: float = key(15.0, "the longest clip", CLIP_SECONDS)


@dataclass(frozen=True)
class Dereverb(StageSettings):
    db: float = key(30.0, "the most that the room's tail is turned down", (0.0, 100.0))


@dataclass(frozen=True)
class Loudness(StageSettings):
    lufs: float = key(-16.0, "the integrated loudness to reach", (-70.0, -5.0))

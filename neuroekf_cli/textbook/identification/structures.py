"""The model structures of `identify`, and a checked choice for one. Loads without NumPy."""

from __future__ import annotations

from dataclasses import dataclass, replace

from neuroekf_cli import limits
from neuroekf_cli.errors import SettingError, flag

# The polynomials of each structure. In a net, a and b stand for the past outputs and inputs.
POLYNOMIALS = {
    "nar": "a",
    "narx": "ab",
    "direct": "",
    "ar": "a",
    "arx": "ab",
    "arma": "ac",
    "armax": "abc",
    "ararx": "abd",
    "ararmax": "abcd",
    "oe": "bf",
    "bj": "bcdf",
}
NETS = ("nar", "narx")
TRAINERS = ("lm", "momentum", "ekf")
CRITERIA = ("aic", "bic")


@dataclass(frozen=True)
class ModelChoice:
    structure: str = "nar"
    order: int | str = 5  # For each polynomial not given its own; "auto" searches.
    na: int | None = None
    nb: int | None = None
    nc: int | None = None
    nd: int | None = None
    nf: int | None = None
    delay: int = 1
    criterion: str = "bic"
    remove_mean: bool | None = None  # None lets the data decide.
    hidden: int | None = None
    trainer: str = "lm"
    parallel: bool = False
    linear_path: bool = True
    passes: int | None = None
    learning_rate: float = 0.05
    momentum: float = 0.01
    seed: int = 0
    input_count: int = 1  # Set from the data.

    def __post_init__(self) -> None:
        words = {"structure": tuple(POLYNOMIALS), "trainer": TRAINERS, "criterion": CRITERIA}
        for name, allowed in words.items():
            if getattr(self, name) not in allowed:
                raise SettingError(f"{flag(name)} must be one of: {', '.join(allowed)}.")
        if self.order != "auto":
            limits.check_whole("order", self.order, 1, limits.MAX_ORDER)
        for letter in "abcdf":
            given = getattr(self, f"n{letter}")
            if given is not None and letter not in POLYNOMIALS[self.structure]:
                raise SettingError(
                    f"{self.structure} has no polynomial {letter.upper()}. "
                    f"Leave out {flag('n' + letter)}."
                )
            essential = letter == "b" or (letter == "a" and not self.needs_input)
            limits.check_whole(f"n{letter}", given, int(essential), limits.MAX_ORDER)
        limits.check_whole("delay", self.delay, 0, limits.MAX_DELAY)
        limits.check_whole("passes", self.passes, 1, 100_000)
        limits.check_whole("seed", self.seed, 0, 2**63)
        if self.structure == "direct":
            limits.check_whole("hidden", self.hidden, 1, limits.MAX_DIRECT_HIDDEN)
        else:
            limits.check_whole("hidden", self.hidden, 0, limits.MAX_HIDDEN)
        if not (0 < self.learning_rate < 1e6 and 0 <= self.momentum < 1):
            raise SettingError(
                f"{flag('learning_rate')} must be above 0, and {flag('momentum')} from 0 to under "
                "1."
            )
        inputs = self.regressors(self.candidates[-1])
        if inputs > limits.MAX_WEIGHTS:
            raise SettingError(
                f"A model may have {limits.MAX_WEIGHTS} coefficients. Lower {flag('order')}."
            )
        if self.structure in NETS and self.units * (inputs + 2) + inputs + 1 > limits.MAX_WEIGHTS:
            raise SettingError(
                f"A net may have {limits.MAX_WEIGHTS} weights. Lower {flag('order')} or "
                f"{flag('hidden')}."
            )
        if self.structure not in NETS and (self.parallel or self.trainer != "lm"):
            raise SettingError(
                f"{flag('trainer')} and {flag('parallel')} are for nar and narx, not "
                f"{self.structure}."
            )

    @property
    def needs_input(self) -> bool:
        return "b" in POLYNOMIALS[self.structure]

    @property
    def units(self) -> int:
        return 5 if self.hidden is None else self.hidden

    @property
    def candidates(self) -> range:
        if isinstance(self.order, str):
            return range(1, {"ar": 33, "arx": 21, "nar": 13}.get(self.structure, 7))
        return range(self.order, self.order + 1)

    def orders(self, order: int) -> dict[str, int]:
        given = {
            f"n{letter}": getattr(self, f"n{letter}") for letter in POLYNOMIALS[self.structure]
        }
        return {name: order if value is None else value for name, value in given.items()}

    def regressors(self, order: int) -> int:
        """A linear model's coefficients, or a net's inputs."""
        orders = self.orders(order).items()
        return sum(n * (self.input_count if name in ("nb", "nf") else 1) for name, n in orders)

    def linear(self) -> ModelChoice:
        """The linear structure with a net's regressors."""
        structure = "arx" if self.needs_input else "ar"
        return replace(self, structure=structure, trainer="lm", parallel=False)

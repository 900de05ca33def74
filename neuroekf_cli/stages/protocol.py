"""What a stage is, and what it is built from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from neuroekf_cli.dsp.noise import on_grid
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.scoring.timeline import Span, Timeline
from neuroekf_cli.stages.settings import StageSettings

Report = dict[str, Any]  # Plain numbers and None, as they go into the JSON.
Coded = Callable[[Iterable[np.ndarray]], Iterable[np.ndarray]]  # To what a player will decode.
OwnSettings = TypeVar("OwnSettings", bound=StageSettings, covariant=True)


class Format(NamedTuple):
    rate: int
    channels: int
    channel_mask: int | None = None  # Where the speakers stand, as in a WAV header.


class Stage(ABC):
    """Blocks are float64 (frames, channels). Joined, the outputs line up with the input, unless
    the stage `gives` another format or has `cuts`.

    The result does not depend on how the input is cut into blocks, and memory does not grow
    with its length. A block stays the caller's: a stage neither changes it nor keeps it.
    """

    latency: int  # The most frames that `process` may hold back.
    period: int = 1  # Analysis windows start at multiples of this, so a preview must too.
    history: int = 0  # Frames of earlier input that a preview needs, if that is over 10 s.
    measures: bool = False  # It needs `measure`, so a pipe must be stored first.
    finished: bool = False  # It wants no more input.
    cuts: Sequence[Span] = ()  # The stretches of its input that it has left out so far.

    def gives(self, taken: Format) -> Format:
        return taken

    def measure(self, recording: Iterable[np.ndarray]) -> None:  # noqa: B027
        """Before the first `process`: all of the stage's input, to go through once or more."""

    @abstractmethod
    def process(self, block: np.ndarray) -> np.ndarray:
        """The frames that are ready, which may be none."""

    @abstractmethod
    def flush(self) -> np.ndarray:
        """What was held back. The stream ends here."""

    def report(self) -> Report:
        """What the stage has done so far."""
        return {}

    def delays(self, name: str, rate: int) -> dict[str, float]:
        """Its latency in seconds, under its name or those of the stages within it."""
        return {name: self.latency / rate}

    def reports(self, name: str) -> dict[str, Report]:
        """What it adds to the JSON's `stages`, when it stands in a chain under this name."""
        return {name: self.report()}


class NoiseSample(NamedTuple):
    power: np.ndarray  # (channels, bins), as from `stft.power_spectra`.
    rate: int


@dataclass(frozen=True)
class Blueprint(Generic[OwnSettings]):
    """All that a stage is built from, checked and with defaults filled in."""

    rate: int
    channels: int
    settings: OwnSettings
    floor: float = 0.0  # A denoiser's least gain.
    limit_adapts: bool = False  # The denoiser goes down to `floor` only under loud noise.
    lag_ms: float | None = None
    model: ModelFile | None = None
    noise: NoiseSample | None = None
    noise_var: float | None = None
    threads: int = 1
    channel_mask: int | None = None
    scene: Timeline = field(default_factory=Timeline)  # Empty unless the request needs it.
    stored: bool = False  # A later stage needs the whole recording first.
    coded: Coded | None = None  # Only if the output is lossy.
    isolate: bool = False  # The denoiser keeps only the near talkers.
    dereverb: StageSettings | None = None  # The denoiser also dries the voice, with the same guide.

    @property
    def format(self) -> Format:
        return Format(self.rate, self.channels, self.channel_mask)

    def known_noise(self, bins: int, rate: int) -> np.ndarray | None:
        """The noise's power spectrum, if the user gave it."""
        if self.noise_var is not None:
            return np.full(bins, self.noise_var * rate / self.rate)
        if self.noise is None:
            return None
        return on_grid(self.noise.power.mean(0), self.noise.rate, bins, rate)

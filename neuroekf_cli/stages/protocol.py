"""What a stage is, and what it is built from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from neuroekf_cli.dsp.noise import on_grid
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.stages.settings import Settings

Report = dict[str, Any]  # Plain numbers and None, as they go into the JSON.
OwnSettings = TypeVar("OwnSettings", bound=Settings, covariant=True)


class Stage(ABC):
    """Blocks are float64 (frames, channels). Joined, the outputs line up with the input.

    The result does not depend on how the input is cut into blocks, and memory does not grow
    with its length. A block stays the caller's: a stage neither changes it nor keeps it.
    """

    latency: int  # The most frames that `process` may hold back.
    period: int = 1  # Analysis windows start at multiples of this, so a preview must too.
    history: int = 0  # Frames of earlier input that a preview needs, if that is over 10 s.
    measures: bool = False  # It needs `measure`, so a pipe must be stored first.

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


class NoiseSample(NamedTuple):
    power: np.ndarray  # (channels, bins), as from `stft.power_spectra`.
    rate: int


@dataclass(frozen=True)
class Setup(Generic[OwnSettings]):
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
    channel_mask: int | None = None  # Where the speakers stand, as in a WAV header.

    def known_noise(self, bins: int, rate: int) -> np.ndarray | None:
        """The noise's power spectrum, if the user gave it."""
        if self.noise_var is not None:
            return np.full(bins, self.noise_var * rate / self.rate)
        if self.noise is None:
            return None
        return on_grid(self.noise.power.mean(0), self.noise.rate, bins, rate)

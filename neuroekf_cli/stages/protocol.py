"""What a stage is, and what it is built from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from neuroekf_cli.dsp.noise import on_grid
from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages.events import Events
from neuroekf_cli.stages.settings import StageSettings

Report = dict[str, Any]  # Plain numbers and None, as they go into the JSON.
Coded = Callable[[Iterable[np.ndarray]], Iterable[np.ndarray]]  # To what a player will decode.
OwnSettings = TypeVar("OwnSettings", covariant=True)
MethodSettings = TypeVar("MethodSettings", bound=StageSettings, covariant=True)


class Format(NamedTuple):
    rate: int
    channels: int
    channel_mask: int | None = None  # Where the speakers stand, as in a WAV header.


class Stage(ABC):
    """Blocks are float64 (frames, channels). Joined, the outputs line up with the input, unless
    the stage `gives` another format, or enters cuts in the run's map of times.

    The result does not depend on how the input is cut into blocks, and memory does not grow
    with its length. A block stays the caller's: a stage neither changes it nor keeps it.
    """

    latency: int  # The most frames that `process` may hold back.
    period: int = 1  # Analysis windows start at multiples of this, so a preview must too.
    history: int = 0  # Frames of earlier input that a preview needs, if that is over 10 s.
    measures: bool = False  # It needs `measure`, so a pipe must be stored first.
    finished: bool = False  # It wants no more input.
    relevels: bool = False  # It may change the loudness, though no step asked for that.
    gain_db: float = 0.0  # What its riding of the level has come to over all.

    def gives(self, input_format: Format) -> Format:
        return input_format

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


class Unreported(Stage):
    """A stage that has nothing to say in the JSON."""

    def reports(self, name: str) -> dict[str, Report]:
        return {}


class Wrapper(Stage):
    """Stands in for `inner`, in all that it does not override."""

    def __init__(self, inner: Stage) -> None:
        self.inner, self.latency, self.measures = inner, inner.latency, inner.measures
        self.period, self.history, self.relevels = inner.period, inner.history, inner.relevels

    def gives(self, input_format: Format) -> Format:
        return self.inner.gives(input_format)

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        self.inner.measure(recording)

    def process(self, block: np.ndarray) -> np.ndarray:
        block = self.inner.process(block)
        self.finished = self.inner.finished
        return block

    def flush(self) -> np.ndarray:
        block = self.inner.flush()
        self.gain_db = self.inner.gain_db
        return block

    def report(self) -> Report:
        return self.inner.report()

    def delays(self, name: str, rate: int) -> dict[str, float]:
        return self.inner.delays(name, rate)

    def reports(self, name: str) -> dict[str, Report]:
        return self.inner.reports(name)


class NoiseSample(NamedTuple):
    power: np.ndarray  # (channels, bins), as from `stft.power_spectra`.
    rate: int

    def of_channels(self, columns: slice, channels: int) -> NoiseSample:
        """A sample with as many channels as the recording has one for each."""
        return self._replace(power=self.power[columns]) if len(self.power) == channels else self


class Jingle(NamedTuple):
    """An intro or an outro. It is loaded where it is needed, so that it can go to any worker."""

    load: Callable[[], tuple[np.ndarray, int]]  # The samples (frames, channels), and their rate.
    stereo: bool
    name: str | None = None


class Jingles(NamedTuple):
    intro: Jingle | None = None
    outro: Jingle | None = None


@dataclass(frozen=True)
class Denoising(Generic[MethodSettings]):
    """A denoiser's settings: its method's own, and those that every method has."""

    method: MethodSettings
    floor: float = 0.0  # The least gain.
    limit_adapts: bool = False  # It goes down to `floor` only under loud noise.
    lag_ms: float | None = None
    noise: NoiseSample | None = None
    noise_var: float | None = None
    isolate: bool = False  # It keeps only those who take turns in the talk.
    # From frames' spectra and their gains to a further gain, which takes out an echo.
    suppress: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    drying: StageSettings | None = None  # It also dries the voice, with the same guide.

    def of_channel(self, channel: int, channels: int) -> Denoising[MethodSettings]:
        noise = self.noise and self.noise.of_channels(slice(channel, channel + 1), channels)
        return replace(self, noise=noise)

    def known_noise(self, input_rate: int, bins: int, rate: int) -> np.ndarray | None:
        """The noise's power spectrum at `rate`, if the user gave it."""
        if self.noise_var is not None:
            return np.full(bins, self.noise_var * rate / input_rate)
        if self.noise is None:
            return None
        return on_grid(self.noise.power.mean(0), self.noise.rate, bins, rate)


@dataclass(frozen=True)
class Destination:
    """Where the audio goes."""

    rate: int | None = None
    bounded: bool = False  # Its format ends at full scale.
    piped: bool = False  # The audio should flow on, and not be stored.
    folder: Path | None = None  # For what must be stored.
    coded: Coded | None = None  # Only if it is lossy.
    delivered: Coded | None = None  # The same, and what it was last given is the output.
    stored: bool = False  # A later stage needs the whole recording first.
    shared: bool = False  # Other tracks go there too.
    picture_rate: float | None = None  # Of a picture that is cut with the sound.
    in_clips: bool = False  # Each clip of the map of times is an output of its own.


@dataclass(frozen=True)
class Blueprint(Generic[OwnSettings]):
    """All that a stage is built from: its input's format, its own settings, and its run's."""

    format: Format
    settings: OwnSettings
    model: ModelFile | None = None
    scene: Timeline = field(default_factory=Timeline)  # Empty unless the options need it.
    threads: int = 1
    arrives_in: int = 1  # Each block but the last is a multiple of so many frames.
    destination: Destination = Destination()
    events: Events = field(default_factory=Events)
    time_map: TimeMap = field(default_factory=TimeMap)

    @property
    def rate(self) -> int:
        return self.format.rate

    @property
    def channels(self) -> int:
        return self.format.channels

"""The one streaming protocol, and the pieces that methods build it from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli.dsp.noise import on_grid
from neuroekf_cli.errors import warn
from neuroekf_cli.io.model_file import ModelFile


class Denoiser(ABC):
    """Blocks are float64 (frames, channels). Joined, the outputs line up with the input."""

    latency: int  # The most frames that `process` may hold back.
    period: int  # Analysis windows start at multiples of this, so a preview must too.

    @abstractmethod
    def process(self, block: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def flush(self) -> np.ndarray:
        """What was held back. The stream ends here."""


class NoiseSample(NamedTuple):
    power: np.ndarray  # (channels, bins), as from `stft.power_spectra`.
    rate: int


@dataclass(frozen=True)
class Setup:
    """All that a method is built from, checked and with defaults filled in."""

    method: str
    rate: int
    channels: int
    settings: Mapping[str, Any]
    floor: float  # The least gain.
    lag_ms: float | None = None
    model: ModelFile | None = None
    noise: NoiseSample | None = None
    noise_var: float | None = None
    threads: int = 1

    def known_noise(self, bins: int, rate: int) -> np.ndarray | None:
        """The noise's power spectrum, if the user gave it."""
        if self.noise_var is not None:
            return np.full(bins, self.noise_var * rate / self.rate)
        if self.noise is None:
            return None
        return on_grid(self.noise.power.mean(0), self.noise.rate, bins, rate)


class EachChannel(Denoiser):
    """One mono denoiser for each channel."""

    def __init__(self, parts: list[Denoiser]) -> None:
        self._parts, self.latency, self.period = parts, parts[0].latency, parts[0].period
        self._ready = [np.empty((0, 1)) for _ in parts]

    def _joined(self, outputs: list[np.ndarray]) -> np.ndarray:
        ready = [np.concatenate(pair) for pair in zip(self._ready, outputs, strict=True)]
        count = min(map(len, ready))
        self._ready = [channel[count:] for channel in ready]
        return np.hstack([channel[:count] for channel in ready])

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._joined([part.process(block[:, [i]]) for i, part in enumerate(self._parts)])

    def flush(self) -> np.ndarray:
        return self._joined([part.flush() for part in self._parts])


class PassShort(Denoiser):
    """Hands back unchanged a recording of under `least` frames, in which noise cannot be told."""

    def __init__(self, inner: Denoiser, least: int, channels: int) -> None:
        self._inner, self.latency, self.period = inner, inner.latency, inner.period
        self._least = least
        self._held: np.ndarray | None = np.empty((0, channels))

    def process(self, block: np.ndarray) -> np.ndarray:
        if self._held is not None:
            self._held = block = np.concatenate([self._held, block])
            if len(block) < self._least:
                return block[:0]
            self._held = None
        return self._inner.process(block)

    def flush(self) -> np.ndarray:
        if self._held is None:
            return self._inner.flush()
        if len(self._held):
            warn("it is too short to denoise (under 32 ms), and was left as it is.")
        return self._held


def run(denoiser: Denoiser, samples: np.ndarray) -> np.ndarray:
    """A whole array through a denoiser, in blocks that bound its working memory."""
    out, done, size = np.empty(samples.shape), 0, 1 << 16
    for at in range(0, len(samples), size):
        block = denoiser.process(samples[at : at + size].astype(float, copy=False))
        out[done : done + len(block)] = block
        done += len(block)
    out[done:] = denoiser.flush()
    return out

"""`subband-ekf` and `live-ekf`: a NAR-EKF in each frequency band, guided by a network."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from neuroekf_cli.dsp.stft import FRAME_SECONDS
from neuroekf_cli.estimation.nonlinear.bin_ekf import ORDER
from neuroekf_cli.networks.listener import Heard, Listener
from neuroekf_cli.stages.denoise.trace import HISTORY, Trace
from neuroekf_cli.stages.protocol import Setup, Stage
from neuroekf_cli.stages.settings import Guided


class SubbandDenoiser(Stage):
    def __init__(self, setup: Setup[Guided]) -> None:
        assert setup.model
        lag = min(ORDER - 1, round((setup.lag_ms or 0) / (500 * FRAME_SECONDS)))
        self._listener = listener = Listener(
            setup.model,
            setup.rate,
            setup.channels,
            setup.threads,
            lag if setup.settings.filter == "ekf" else None,
            setup.known_noise,
        )
        self.latency, self.period = listener.latency, listener.period
        self._trace = Trace(setup.floor, listener.looks_ahead) if setup.limit_adapts else None
        self.history = listener.history + (HISTORY * listener.stft.hop if self._trace else 0)
        self._floor, self._channels = np.float32(setup.floor), setup.channels

    def _filtered(self, ready: list[Heard]) -> np.ndarray:
        """Filled in place, since a window of many channels is hundreds of megabytes."""
        stft, done = self._listener.stft, 0
        out = np.empty((sum(len(heard.spectra) for heard in ready) * stft.hop, self._channels))
        for spectra, voice, _ in ready:
            floor = self._trace(spectra, voice) if self._trace else self._floor
            block = stft.synthesise(spectra * np.maximum(voice, floor)[:, None])
            out[done : done + len(block)] = block
            done += len(block)
        return out[:done]

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._filtered(self._listener.push(block))

    def flush(self) -> np.ndarray:
        return self._filtered(self._listener.flush())


create: Callable[[Setup[Any]], Stage] = SubbandDenoiser

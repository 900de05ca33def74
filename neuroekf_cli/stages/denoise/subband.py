"""`subband-ekf`: a NAR-EKF in each frequency bin, guided by a network that looks ahead.

Each window of about 4 s is worked out on its own, and the windows' gains are cross-faded.
So windows can go to several threads, and a preview can start anywhere.
"""

from __future__ import annotations

import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache

import numpy as np

from neuroekf_cli.dsp.noise import neighbourhood_mean, steady_noise
from neuroekf_cli.dsp.stft import Stft, scene_power
from neuroekf_cli.estimation.nonlinear.bin_ekf import smooth_bins
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks.guide import Guide, GuideWeights
from neuroekf_cli.networks.guide_shape import BINS, COMPRESSION, ORDER
from neuroekf_cli.stages.protocol import Denoiser, Setup

WINDOW, OVERLAP = 256, 32  # Frames.
_STRIDE = WINDOW - OVERLAP
_MOST_THREADS = 4  # More would wait for the one that reads and writes, and each costs memory.
_TOP_BINS = slice(160, 240)  # 5 to 7.5 kHz.
_FADE_IN = ((np.arange(OVERLAP, dtype=np.float32) + 0.5) / OVERLAP)[:, None]
_threads = threading.local()


@lru_cache(maxsize=2)
def _weights(model: ModelFile) -> GuideWeights:
    return GuideWeights(model)


def _guide(weights: GuideWeights) -> Guide:
    """Kept between files: fresh buffers would cost more than a short file's filtering."""
    if getattr(_threads, "weights", None) is not weights:
        _threads.weights, _threads.guide = weights, Guide(weights)
    return _threads.guide


def _treble_gains(spectra: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Above 8 kHz: subtraction of the steady noise, lowered where the top bands lose theirs."""
    top, power = scene_power(spectra[..., _TOP_BINS]), scene_power(spectra[..., BINS:])
    kept = (gains[:, _TOP_BINS] ** 2 * top).sum(1) / (top.sum(1) + 1e-100)
    noise_share = steady_noise(power) / (neighbourhood_mean(power, 3, 15) + 1e-100)
    classical = np.clip(1 - 1.3 * noise_share, 0, 1).astype(np.float32) ** 0.7
    return classical * np.minimum(1, 1.5 * kept[:, None] ** 0.25)


def window_gains(spectra: np.ndarray, weights: GuideWeights, lag: int | None) -> np.ndarray:
    """Gains (frames, bins) for one window. With no `lag`, the guide is used as a plain mask."""
    frames, _, bins = spectra.shape
    noisy, guidance = _guide(weights)(spectra)
    clean = guidance[0] if lag is None else smooth_bins(guidance, weights.units, weights.skip, lag)
    compressed = np.fmin(np.fmax(clean[:frames, :bins] / noisy[:frames, :bins], 1e-2), 1)
    gains = np.empty((frames, bins), np.float32)
    gains[:, :BINS] = np.exp(np.log(compressed) / np.float32(COMPRESSION))
    if bins > BINS:
        gains[:, BINS:] = (
            gains[:, BINS - 1, None] if bins == BINS + 1 else _treble_gains(spectra, gains)
        )
    return gains


class SubbandDenoiser(Denoiser):
    def __init__(self, setup: Setup) -> None:
        assert setup.model
        self._weights, self._channels = _weights(setup.model), setup.channels
        self._stft, self._floor = Stft(setup.rate, setup.channels, np.float32), setup.floor
        lag = min(ORDER - 1, round((setup.lag_ms or 0) / 16))
        self._lag = lag if setup.settings["filter"] == "ekf" else None
        threads = min(setup.threads, _MOST_THREADS)
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self._most_waiting = threads if self._pool else 0
        self.latency = (WINDOW + self._most_waiting * _STRIDE + 2) * self._stft.hop
        self.period = _STRIDE * self._stft.hop
        self._arrived: list[np.ndarray] = []  # Spectra from the next window's start on.
        self._previous = np.empty((0, setup.channels, self._stft.hop + 1), np.complex64)
        self._waiting: deque[tuple[np.ndarray, Future[np.ndarray], bool]] = deque()
        self._fading: np.ndarray | None = None

    def _submit(self, window: np.ndarray, new: int, last: bool) -> None:
        """Only the window's last `new` frames are wanted. The rest is context."""
        arguments = (window, self._weights, self._lag)
        if self._pool:
            future = self._pool.submit(window_gains, *arguments)
        else:
            future = Future()
            future.set_result(window_gains(*arguments))
        self._waiting.append((window[-new:], future, last))

    def _finished(self, keep: int) -> list[np.ndarray]:
        blocks = []
        while len(self._waiting) > keep:
            spectra, future, last = self._waiting.popleft()
            gains = future.result()[-len(spectra) :]
            if self._fading is not None:
                gains[:OVERLAP] = _FADE_IN * gains[:OVERLAP] + _FADE_IN[::-1] * self._fading
            done = len(spectra) if last else _STRIDE
            self._fading = gains[done:]
            filtered = spectra[:done] * np.maximum(gains[:done, None], np.float32(self._floor))
            blocks.append(self._stft.synthesise(filtered))
        return blocks

    def _advance(self, block: np.ndarray, last: bool) -> np.ndarray:
        blocks = [np.empty((0, self._channels))]
        if len(spectra := self._stft.analyse(block, last)):
            self._arrived.append(spectra)
        if last or sum(map(len, self._arrived)) > WINDOW:
            spectra = np.concatenate(self._arrived)
            while len(spectra) > WINDOW:
                self._submit(spectra[:WINDOW], WINDOW, last=False)
                self._previous, spectra = spectra[:_STRIDE], spectra[_STRIDE:]
                blocks += self._finished(keep=self._most_waiting)
            self._arrived = [spectra]
        if last:  # The last window reaches back, to be as well informed as the others.
            self._submit(
                np.concatenate([self._previous, spectra])[-WINDOW:], len(spectra), last=True
            )
            blocks += self._finished(keep=0)
        return np.concatenate(blocks)

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._advance(block, last=False)

    def flush(self) -> np.ndarray:
        try:
            return self._advance(np.empty((0, self._channels)), last=True)
        finally:
            if self._pool:
                self._pool.shutdown()


create = SubbandDenoiser

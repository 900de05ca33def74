"""What a guide sees: six level-free features of each band and frame.

They are the log power; the same less its usual value in that band; the compressed magnitude;
the phase's advance, as two numbers; and the log power over the noise floor. A guide that is to
isolate the near talkers gets a seventh: the log power over the main voice's level.
A conditioned guide gets what the detector found, in a last plane.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.compute.vector_math import exp32, f32, log32
from neuroekf_cli.networks.spec import BANDS, BINS, COMPRESSION, TREBLE_BANDS, TREBLE_WIDTH

BINS_SEEN = BINS + TREBLE_BANDS * TREBLE_WIDTH + 1
FEATURES = 6
POWER, EXCESS, MAGNITUDE, TURN_RE, TURN_IM, OVER_FLOOR = range(FEATURES)
OVER_MAIN = FEATURES
MAIN_AT = 1.5  # What that feature is at the main voice's level. It rises by 1 in 8 nepers.
LEAST_POWER = 1e-8  # Relative to the mean power. Below it lies digital silence.
BLOCK = 4  # Frames that are averaged before the floor is sought.
_FLOOR_BIAS = np.repeat([1.75, 1.35], [BINS, TREBLE_BANDS])  # Noise's mean over its lowest tenth.


@kernel
def sum_bands(parts: np.ndarray, before: np.ndarray, scale: float, sums: np.ndarray) -> None:
    """Adds one frame's |Y|² and Y·conj Y(t−1), over channels, to `sums` (FEATURES, BANDS).

    `parts` and `before` are (channels, 2·bins): real and imaginary parts in turn. A tone at a
    bin's centre advances by π in odd bins; that is taken out.
    """
    factor, bins = f32(scale), parts.shape[1] // 2
    treble = min(bins - 1, BINS + TREBLE_BANDS * TREBLE_WIDTH)
    for channel in range(len(parts)):
        now, last = parts[channel], before[channel]
        for k in range(max(min(bins, BINS), treble)):
            re, im = now[2 * k] * factor, now[2 * k + 1] * factor
            last_re, last_im = last[2 * k] * factor, last[2 * k + 1] * factor
            band = k if k < BINS else BINS + (k - BINS) // TREBLE_WIDTH
            share = f32(1) if k < BINS else f32(1 / TREBLE_WIDTH)
            signed = share * f32(1 - 2 * (k & 1))
            sums[POWER, band] += share * (re * re + im * im)
            sums[TURN_RE, band] += signed * (re * last_re + im * last_im)
            sums[TURN_IM, band] += signed * (im * last_re - re * last_im)


@kernel
def take_logs(frame: np.ndarray, level: float) -> None:
    """Turns one frame's sums into relative log power, and the phase's advance into a direction."""
    least, scale = f32(LEAST_POWER), f32(1 / level)
    for k in range(BANDS):
        re, im = frame[TURN_RE, k] * scale, frame[TURN_IM, k] * scale
        unit = f32(1) / np.sqrt(re * re + im * im + least * least)
        frame[TURN_RE, k], frame[TURN_IM, k] = re * unit, im * unit
        frame[POWER, k] = log32(frame[POWER, k] * scale + least)


@kernel
def finish(frame: np.ndarray, usual: np.ndarray, floor: np.ndarray) -> None:
    """From one frame's logs to its features. `usual` and `floor` are relative logs too."""
    for k in range(BANDS):
        relative = frame[POWER, k]
        frame[POWER, k] = relative * f32(1 / 4) + f32(1)
        frame[EXCESS, k] = (relative - usual[k]) * f32(1 / 2.5)
        frame[MAGNITUDE, k] = exp32(f32(COMPRESSION / 2) * relative)
        frame[OVER_FLOOR, k] = min(max((relative - floor[k]) * f32(1 / 4), f32(-1)), f32(2.5))


@kernel
def _sum_window(parts: np.ndarray, silence: np.ndarray, scale: float, sums: np.ndarray) -> None:
    for t in range(len(parts)):
        sum_bands(parts[t], parts[t - 1] if t else silence, scale, sums[t])


@kernel
def _finish_window(
    frames: np.ndarray, level: float, share: np.ndarray, usual: np.ndarray, floor: np.ndarray
) -> None:
    for t in range(len(frames)):
        take_logs(frames[t], level)
        for k in range(BANDS):
            usual[k] += share[t] * frames[t, POWER, k]
    for t in range(len(frames)):
        finish(frames[t], usual, floor)


def to_bands(bins: np.ndarray) -> np.ndarray:
    """The mean in each band, along the last axis. Bins that the rate lacks count as zero."""
    padded = np.zeros((*bins.shape[:-1], BINS + TREBLE_BANDS * TREBLE_WIDTH), bins.dtype)
    count = min(max(min(bins.shape[-1], BINS), bins.shape[-1] - 1), padded.shape[-1])
    padded[..., :count] = bins[..., :count]
    treble = padded[..., BINS:].reshape(*bins.shape[:-1], TREBLE_BANDS, TREBLE_WIDTH)
    mean = np.full(TREBLE_WIDTH, 1 / TREBLE_WIDTH, bins.dtype)
    return np.concatenate([padded[..., :BINS], treble @ mean], -1)


def with_main_voice(features: np.ndarray, main: float | np.ndarray) -> np.ndarray:
    """With the seventh feature, which is never 0. `main` is the voice's power over the level that
    the features are relative to, for all frames or as (frames, 1).
    """
    over = (features[:, POWER] - 1) / 2 + np.float32(MAIN_AT - np.log(main + 1e-30) / 8)
    return np.concatenate([features, over.clip(0.1, 2.5)[:, None]], 1)


def with_findings(features: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """With a last plane, whose first two bands hold the detector's `logits` (frames, 2) of words
    and of a person's other sounds. Logits of 0 say nothing.
    """
    plane = np.zeros((len(features), 1, BANDS), np.float32)
    plane[:, 0, :2] = np.tanh(logits / 4)
    return np.concatenate([features, plane], 1)


class Window:
    """Spectra (frames, channels, bins) that are judged together, padded to an even number."""

    def __init__(self, spectra: np.ndarray) -> None:
        spectra = spectra[..., :BINS_SEEN]
        parts = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
        self._scale = 1e3 / max(float(parts.max()), -float(parts.min()), 1e-30)
        self._frames = np.zeros((len(parts) + len(parts) % 2, FEATURES, BANDS), np.float32)
        _sum_window(parts, np.zeros_like(parts[0]), self._scale, self._frames)
        self._loudness = self._frames[:, POWER, 2:BINS].mean(1)
        self._live = self._loudness > LEAST_POWER * self._loudness.mean()
        self.frames_heard = int(self._live.sum())  # The others are digital silence.
        self._level = float(self._loudness.sum()) / max(1, self.frames_heard) + 1e-10
        self.level = self._level / self._scale**2  # The mean |Y|² of a bin, summed over channels.

    def __len__(self) -> int:
        return len(self._frames)

    def floor(self) -> np.ndarray:
        """The steady noise's |Y|² in each band, summed over channels. Infinite if all is silent."""
        power = self._frames[self._live, POWER]
        if len(power) < BLOCK:
            return np.full(BANDS, np.inf)
        blocks = power[: len(power) // BLOCK * BLOCK].reshape(-1, BLOCK, BANDS).mean(1)
        blocks[:, 1 : BINS - 1] = sum(blocks[:, k : BINS - 2 + k] for k in range(3)) / 3
        return _FLOOR_BIAS * np.sort(blocks, 0)[len(blocks) // 10] / self._scale**2

    def features(self, floor: np.ndarray, usual_drop_db: float = 0) -> np.ndarray:
        """(frames, FEATURES, BANDS). This uses the window up."""
        count, level = max(1, self.frames_heard), self._level
        scale = np.float64(self._scale**2 / level)  # In digital silence it is past float32.
        relative = np.log(np.minimum(floor * scale, 1e20) + LEAST_POWER)
        share = (self._live / count).astype("f")
        usual = np.full(BANDS, -usual_drop_db * np.log(10) / 10, np.float32)
        _finish_window(self._frames, level, share, usual, relative.astype("f"))
        return self._frames

"""Integrated loudness and true peak by ITU-R BS.1770, of a stream of any length."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from neuroekf_cli.compute.fir import fir
from neuroekf_cli.compute.jit import kernel, recursion

PEAK_REACH = 16  # Frames on each side that the waveform between two samples depends on.
_TABULATED_RATE = 48000
_OVERSAMPLING = 8  # Reads a tone at the Nyquist frequency at most 0.17 dB low.
_RUN = 128  # Frames that are interpolated, or skipped, together.
_STEP_SECONDS, _STEPS_IN_BLOCK = 0.1, 4
_OFFSET, _ABSOLUTE_GATE, _RELATIVE_GATE = -0.691, -70.0, -10.0
_LOWEST, _HIGHEST, _BIN_WIDTH = -150.0, 350.0, 0.02  # Of the histogram, in LUFS.

# Speaker positions, as bits of a WAV channel mask.
_LFE, _BACK, _SIDE = 0x8, 0x30, 0x600


def channel_weights(channels: int, mask: int | None = None) -> np.ndarray:
    """1.41 beside the listener, 0 for the subwoofer, else 1. Channels without names all count 1."""
    mask = mask or 0
    surround = _SIDE if mask & _SIDE else _BACK
    speakers = [1 << bit for bit in range(32) if mask >> bit & 1][:channels]
    weights = [0.0 if at == _LFE else 1.41 if at & surround else 1.0 for at in speakers]
    return np.array(weights + [1.0] * (channels - len(weights)))


def _bilinear(rate: int) -> np.ndarray:
    """The analogue filters behind the standard's table, brought to a sample rate."""
    k, q, high = math.tan(math.pi * 1681.9744510 / rate), 0.7071752370, 10 ** (3.9998438540 / 20)
    band, a0 = high**0.4996667742 * k / q, 1 + k / q + k * k
    zeros = [high + band + k * k, 2 * (k * k - high), high - band + k * k]
    shelf = np.array([*zeros, 2 * (k * k - 1), 1 - k / q + k * k]) / a0
    k, q = math.tan(math.pi * 38.1354708760 / rate), 0.5003270373
    a0 = 1 + k / q + k * k
    return np.array([shelf, [1, -2, 1, 2 * (k * k - 1) / a0, (1 - k / q + k * k) / a0]])


def power_gain(biquad: np.ndarray, hertz: np.ndarray, rate: int) -> np.ndarray:
    delay = np.exp(-2j * np.pi * hertz / rate)
    return np.abs(np.polyval(biquad[2::-1], delay) / np.polyval([*biquad[:2:-1], 1], delay)) ** 2


def _stable_factor(cosines: np.ndarray) -> np.ndarray:
    """The polynomial of least phase whose power is c₀ + c₁·cos ω + c₂·cos 2ω."""
    c0, c1, c2 = cosines
    roots = np.roots([c2, c1, 2 * c0, c1, c2])
    factor = np.poly(roots[np.argsort(np.abs(roots))[:2]]).real
    return factor * math.sqrt(c0 / (factor @ factor))


@cache
def k_weighting(rate: int) -> np.ndarray:
    """The shelf and the high-pass, as rows (b0, b1, b2, a1, a2).

    The standard tabulates them for 48 kHz, and asks for the same response at other rates. The
    bilinear transform misses that by 0.5 dB at 8 kHz, so the shelf is fitted by least squares.
    """
    standard, (shelf, high_pass) = _bilinear(_TABULATED_RATE), _bilinear(rate)
    if rate == _TABULATED_RATE:
        return standard
    # The high-pass's numerator is fixed, so its gain differs between rates.
    gain = ((1 - high_pass[3] + high_pass[4]) / (1 - standard[1, 3] + standard[1, 4])) ** 2
    if rate > _TABULATED_RATE:  # There the transform's own error is under 0.01 dB.
        return np.array([[*shelf[:3] * math.sqrt(gain), *shelf[3:]], high_pass])
    hertz = np.linspace(0, rate / 2, 256)
    wanted = gain * power_gain(standard[0], hertz, _TABULATED_RATE)
    cosines = np.cos(2 * np.pi * np.outer(hertz / rate, range(3)))
    terms = np.c_[cosines, -wanted[:, None] * cosines[:, 1:]]
    weights = power_gain(np.r_[1, 0, 0, shelf[3:]], hertz, rate) / wanted
    fitted = np.linalg.lstsq(terms * weights[:, None], wanted * weights)[0]
    b, a = _stable_factor(fitted[:3]), _stable_factor(np.r_[1, fitted[3:]])
    return np.array([np.r_[b, a[1:]] / a[0], high_pass])


@recursion
def _add_weighted_squares(
    block: np.ndarray, biquads: np.ndarray, weights: np.ndarray, state: np.ndarray, out: np.ndarray
) -> None:
    """In direct form I, where each output waits for only one product with the last."""
    b0, b1, b2, a1, a2 = biquads[0, 0], biquads[0, 1], biquads[0, 2], biquads[0, 3], biquads[0, 4]
    c1, c2 = biquads[1, 3], biquads[1, 4]
    for c in range(len(weights)):
        x1, x2, u1, u2, y1, y2 = state[c]
        for start in range(0, len(out), 256):
            for n in range(start, min(start + 256, len(out))):
                x = block[n, c]
                u = b0 * x + b1 * x1 + b2 * x2 - a2 * u2 - a1 * u1
                y = u - 2 * u1 + u2 - c2 * y2 - c1 * y1
                x1, x2, u1, u2, y1, y2 = x, x1, u, u1, y, y1
                out[n] += weights[c] * y * y
            if abs(u1) + abs(y1) < 1e-30:  # Silence would turn these denormal.
                u1 = u2 = y1 = y2 = 0.0
        for place, value in enumerate((x1, x2, u1, u2, y1, y2)):
            state[c, place] = value


class WeightedPower:
    """The K-weighted power of all channels together, over each `step` frames."""

    def __init__(self, rate: int, weights: np.ndarray, step: int) -> None:
        self._filter = (k_weighting(rate), weights, np.zeros((len(weights), 6)))
        self._step, self._rest = step, np.empty(0)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """The steps that this block completes."""
        squares = np.zeros(len(self._rest) + len(block))
        squares[: len(self._rest)] = self._rest
        block = np.require(block, float, ["C", "W"])
        _add_weighted_squares(block, *self._filter, squares[len(self._rest) :])
        whole, rest = np.split(squares, [len(squares) - len(squares) % self._step])
        self._rest = rest.copy()
        return whole.reshape(-1, self._step).mean(1)


def lufs(power: float) -> float:
    return _OFFSET + 10 * math.log10(power)


def power_of(steps: np.ndarray, block: int) -> float:
    """From the powers of blocks of so many steps, without those 10 dB under their mean."""
    size = min(len(steps), block)
    blocks = np.convolve(steps, np.ones(size) / size, "valid")
    return float(blocks[blocks > 0.1 * blocks.mean()].mean())


def _interpolators() -> np.ndarray:
    """A Kaiser-windowed sinc for each position between two samples."""
    fractions = np.arange(1, _OVERSAMPLING)[:, None] / _OVERSAMPLING
    time = np.arange(1 - PEAK_REACH, PEAK_REACH + 1) - fractions
    taps = np.sinc(time) * np.i0(9 * np.sqrt(1 - (time / PEAK_REACH) ** 2))
    return (taps / taps.sum(1, keepdims=True)).astype(np.float32)


_TAPS = _interpolators()
_MOST_OVERSHOOT = float(np.abs(_TAPS).sum(1).max())


@kernel
def _raise_to_peaks(
    samples: np.ndarray, taps: np.ndarray, least: float, between: np.ndarray, out: np.ndarray
) -> None:
    for start in range(0, len(out), _RUN):
        peaks = out[start : start + _RUN]
        near = samples[start + 1 : start + len(peaks) + 2 * PEAK_REACH]
        large = 0
        for n in range(len(near)):
            large += abs(near[n]) > least
        if not large:
            continue
        for n in range(len(peaks)):
            peaks[n] = max(peaks[n], abs(near[n + PEAK_REACH - 1]))
        for phase in range(len(taps)):
            fir(near, taps[phase], between[: len(peaks)])
            for n in range(len(peaks)):
                peaks[n] = max(peaks[n], abs(between[n]))


def true_peaks(frames: np.ndarray, above: float) -> np.ndarray:
    """The largest size of any channel's waveform from each frame to the next.

    The first and last `PEAK_REACH` frames are only context. Sizes under `above` may read as 0.
    """
    peaks = np.zeros(max(0, len(frames) - 2 * PEAK_REACH), np.float32)
    between = np.empty(_RUN, np.float32)
    for channel in frames.T:
        _raise_to_peaks(channel.astype(np.float32), _TAPS, above / _MOST_OVERSHOOT, between, peaks)
    return peaks


class LoudnessMeter:
    """Keeps a histogram of the 400 ms blocks' loudness, so memory does not grow with length."""

    def __init__(
        self, rate: int, channels: int, channel_mask: int | None = None, peaks: bool = True
    ) -> None:
        self._peaks = peaks
        weights = channel_weights(channels, channel_mask)
        self._power = WeightedPower(rate, weights, round(_STEP_SECONDS * rate))
        self._steps = np.empty(0)
        self._counts, self._sums = np.zeros((2, round((_HIGHEST - _LOWEST) / _BIN_WIDTH)))
        self._context, self._peak = np.zeros((2 * PEAK_REACH, channels)), 0.0

    def add(self, block: np.ndarray) -> None:
        """Take the next (frames, channels)."""
        self._steps = np.concatenate([self._steps, self._power(block)])
        if len(self._steps) >= _STEPS_IN_BLOCK:
            powers = np.convolve(self._steps, np.ones(_STEPS_IN_BLOCK), "valid") / _STEPS_IN_BLOCK
            self._steps, powers = self._steps[len(powers) :], powers[powers > 0]
            bins = (_OFFSET + 10 * np.log10(powers) - _LOWEST) // _BIN_WIDTH
            bins = np.clip(bins, 0, len(self._counts) - 1).astype(int)
            np.add.at(self._counts, bins, 1)
            np.add.at(self._sums, bins, powers)
        if self._peaks:
            frames = np.concatenate([self._context, block])
            self._peak, self._context = self._peak_with(frames), frames[len(block) :].copy()

    def _peak_with(self, frames: np.ndarray) -> float:
        least = max(self._peak, float(frames.max()), -float(frames.min()))
        return float(true_peaks(frames, least).max(initial=least))

    def loudness(self, gain_db: float = 0.0) -> float | None:
        """In LUFS, as it would be after a gain. None under 400 ms, or under −70 LUFS."""
        used = self._counts > 0
        counts = self._counts[used]
        powers = self._sums[used] / counts * 10 ** (gain_db / 10)
        audible = powers > 10 ** ((_ABSOLUTE_GATE - _OFFSET) / 10)
        if not audible.any():
            return None
        mean = np.average(powers, weights=counts * audible)
        foreground = audible & (powers > mean * 10 ** (_RELATIVE_GATE / 10))
        return lufs(np.average(powers, weights=counts * foreground))

    def true_peak(self) -> float | None:
        """In dB re full scale. None for digital silence."""
        peak = self._peak_with(np.pad(self._context, ((0, 2 * PEAK_REACH), (0, 0))))
        return 20 * math.log10(peak) if peak else None

    def result(self) -> dict[str, float | None]:
        return {"lufs": self.loudness(), "true_peak": self.true_peak()}

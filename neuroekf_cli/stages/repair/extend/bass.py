"""A voice's lowest harmonics, as sinusoids that follow its pitch.

Anything that is distorted out of the band that came through is rough, and rated below no bass at
all. The work is done at a rate of 4 kHz, with a frame every 16 ms.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import inlined, kernel

THINNING, RATE, HOP = 4, 4000, 64
PITCHES, HARMONICS = 96, 6
PITCH_HZ = np.geomspace(60, 420, PITCHES)
_WINDOW, _FFT = 208, 512
_GLIDE, _LEAP = 0.5, 7.0  # In nats: the cost of one step of the pitch, and of any jump.
_REACH = round(_LEAP / _GLIDE)
_EDGE_HZ = 30


def _combs() -> np.ndarray:
    """(bins, PITCHES): each has a peak at every harmonic, and a dip between."""
    hertz = np.fft.rfftfreq(_FFT, 1 / RATE)[:, None]
    combs = np.cos(2 * np.pi * hertz / PITCH_HZ) * (hertz > PITCH_HZ / 4) / np.sqrt(hertz + 30)
    return (combs / np.linalg.norm(combs.clip(0), axis=0)).astype(np.float32)


_COMBS = _combs()


def thinned(samples: np.ndarray) -> np.ndarray:
    """From 16 kHz."""
    size = len(samples) // THINNING
    return np.fft.irfft(np.fft.rfft(samples)[: size // 2 + 1], size) / THINNING


def salience(low: np.ndarray) -> np.ndarray:
    """(frames, PITCHES): how well each pitch explains the spectrum, whatever its level."""
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(low, _WINDOW // 2), _WINDOW)[:-1:HOP]
    sizes = np.sqrt(np.abs(np.fft.rfft(frames * np.hanning(_WINDOW).astype(np.float32), _FFT)))
    return sizes @ _COMBS / (np.linalg.norm(sizes, axis=1, keepdims=True) + np.float32(1e-9))


@inlined
def _highest(values: np.ndarray) -> int:
    best = 0
    for index in range(len(values)):
        if values[index] > values[best]:
            best = index
    return best


@kernel
def _best_path(totals: np.ndarray, path: np.ndarray) -> None:
    """Viterbi's search. `totals` come as each frame's scores, and become those of the paths."""
    for t in range(1, len(totals)):
        leap = totals[t - 1, _highest(totals[t - 1])] - _LEAP
        for p in range(PITCHES):
            best = leap
            for q in range(max(0, p - _REACH), min(PITCHES, p + _REACH + 1)):
                best = max(best, totals[t - 1, q] - _GLIDE * abs(p - q))
            totals[t, p] += best
    path[-1] = _highest(totals[-1])
    for t in range(len(totals) - 2, -1, -1):
        best = -np.inf
        for q in range(PITCHES):
            score = totals[t, q] - min(_GLIDE * abs(path[t + 1] - q), _LEAP)
            if score > best:
                best, path[t] = score, q


def pitch_track(logits: np.ndarray) -> np.ndarray:
    """Each frame's pitch as a place among the PITCHES, which need not be whole."""
    path = np.empty(len(logits), np.int64)
    _best_path(logits.astype(float), path)
    near = (path[:, None] + np.arange(-2, 3)).clip(0, PITCHES - 1)
    scores = np.take_along_axis(logits, near, 1)
    weights = np.exp(scores - scores.max(1, keepdims=True))
    return (weights * near).sum(1) / weights.sum(1)


def per_sample(values: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(len(values) * HOP) / HOP, np.arange(len(values)), values)


def hertz_of(track: np.ndarray) -> np.ndarray:
    return np.interp(track, np.arange(PITCHES), PITCH_HZ)


def phase_of(hertz: np.ndarray) -> np.ndarray:
    """For each sample, from each frame's pitch."""
    return 2 * np.pi / RATE * np.cumsum(per_sample(hertz))


def demodulated(low: np.ndarray, carrier: np.ndarray) -> np.ndarray:
    """Each frame's complex amplitude, of the partial that follows `carrier`."""
    rows = (low * carrier.conj()).reshape(-1, HOP)
    rising = np.sin(np.pi / 2 * np.arange(HOP) / HOP) ** 2 * (2 / HOP)
    amplitudes = rows @ (2 / HOP - rising)
    amplitudes[1:] += rows[:-1] @ rising
    return amplitudes


def change(
    low: np.ndarray, hertz: np.ndarray, phase: np.ndarray, amplitudes: np.ndarray, edge: float
) -> np.ndarray:
    """What gives the harmonics under `edge` these amplitudes, which are (frames, HARMONICS)."""
    first, total = np.exp(1j * phase), np.zeros(len(low))
    carrier = first
    for number, wanted in enumerate(amplitudes.T, 1):
        if not (share := np.clip((edge - number * hertz) / _EDGE_HZ + 0.5, 0, 1)).any():
            break
        total += (per_sample(share * (wanted - demodulated(low, carrier))) * carrier).real
        carrier = carrier * first
    return total

"""What the missing treble is made of, and what the network sees. All is at 16 kHz.

The treble has three sources, and the network gives their gains: what the channel left there, the
rectified voice, which pulses with its pitch, and noise.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.smoothing import moving_average
from neuroekf_cli.stages.repair.extend import bass

RATE, HOP, BINS, SOURCES = 16000, 256, 257, 3
HZ = np.linspace(0, RATE / 2, BINS)
BASS, TREBLE = slice(2, 18), slice(64, BINS)  # 62 to 531 Hz, and from 2 kHz.
BASS_BINS, TREBLE_BANDS = BASS.stop - BASS.start, 22
TREBLE_HZ = np.geomspace(HZ[TREBLE][0], HZ[-1], TREBLE_BANDS)
SPREAD = np.array([np.interp(HZ[TREBLE], TREBLE_HZ, row) for row in np.eye(TREBLE_BANDS)], "f")
_POOL = (SPREAD / SPREAD.sum(1, keepdims=True)).T
_FINE = slice(1, TREBLE.start)
FEATURES = bass.PITCHES + 1 + (_FINE.stop - _FINE.start) + TREBLE_BANDS

CORE = slice(13, 80)  # 400 to 2,500 Hz, which every channel passes.
_LEVEL_FRAMES, _NOISE_FRAMES = 125, 1000
_FAINTEST = 1e-7  # Of the level.


class Material(NamedTuple):
    spectra: np.ndarray
    level: np.ndarray  # Each frame's amplitude, which the features and the gains are relative to.
    features: np.ndarray
    treble: np.ndarray  # (frames, SOURCES, bins), at about unit power.


def spectra_of(samples: np.ndarray, thinning: int = 1) -> np.ndarray:
    """Frame t is centred t hops into the samples, which are a whole number of hops."""
    hop = HOP // thinning
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, hop), 2 * hop)[::hop]
    return np.fft.rfft(frames[:-1] * stft.window(hop).astype(np.float32), norm="ortho")


def _power(spectra: np.ndarray) -> np.ndarray:
    return np.square(spectra.real) + np.square(spectra.imag)


def _flattened(treble: np.ndarray) -> np.ndarray:
    return treble * (_power(treble) @ _POOL @ SPREAD + np.float32(1e-20)) ** np.float32(-0.5)


@cache
def _noise() -> np.ndarray:
    white = np.random.default_rng(0).standard_normal(_NOISE_FRAMES * HOP, np.float32)
    return _flattened(spectra_of(white)[:, TREBLE])


def material(samples: np.ndarray, low: np.ndarray, first_frame: int = 0) -> Material:
    """`samples` are float32 at a usual level, and `low` the same at the bass's rate.

    `first_frame` is their place in the recording.
    """
    spectra = spectra_of(samples)
    power = _power(spectra)
    core = power[:, CORE].mean(1)
    level = (moving_average(core, _LEVEL_FRAMES) + 1e-12).astype(np.float32)
    bands = np.column_stack([core, power[:, _FINE], power[:, TREBLE] @ _POOL]) / level[:, None]
    features = np.hstack([4 * bass.salience(low), np.log(bands + np.float32(_FAINTEST)) / 4 + 1])
    rectified = spectra_of(np.abs(np.diff(samples, prepend=samples[:1])))
    noise = _noise()[(first_frame + np.arange(len(spectra))) % _NOISE_FRAMES]
    treble = np.stack([_flattened(spectra[:, TREBLE]), _flattened(rectified[:, TREBLE]), noise], 1)
    return Material(spectra, np.sqrt(level) * (core > 0), features, treble)

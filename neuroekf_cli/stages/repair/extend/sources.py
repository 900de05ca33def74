"""What the missing bands are made of, and what the network sees. All is at 16 kHz.

Each band has three sources, and the network gives their gains. The first is what the channel left
there. The bass also has the envelopes of two bands that came through, which beat at the voice's
pitch. The treble has the rectified voice, which pulses with it, and noise.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.smoothing import moving_average

RATE, HOP, BINS, SOURCES = 16000, 256, 257, 3
HZ = np.linspace(0, RATE / 2, BINS)
BASS, TREBLE = slice(2, 18), slice(64, BINS)  # 62 to 531 Hz, and from 2 kHz.
BASS_BINS, TREBLE_BANDS = BASS.stop - BASS.start, 22
TREBLE_HZ = np.geomspace(HZ[TREBLE][0], HZ[-1], TREBLE_BANDS)
SPREAD = np.array([np.interp(HZ[TREBLE], TREBLE_HZ, row) for row in np.eye(TREBLE_BANDS)], "f")
_POOL = (SPREAD / SPREAD.sum(1, keepdims=True)).T
_FINE = slice(1, TREBLE.start)
FEATURES = SOURCES * BASS_BINS + 1 + (_FINE.stop - _FINE.start) + TREBLE_BANDS

_CORE = slice(13, 80)  # 400 to 2,500 Hz, which every channel passes.
_BEATING_HZ, _THINNING = ((200, 1000), (500, 2200)), 8
_LEVEL_FRAMES, _NOISE_FRAMES = 125, 1000
_FAINTEST = 1e-7  # Of the level.


class Material(NamedTuple):
    """For each frame. The last axis of `bass` and `treble` has those bins, at about unit power."""

    spectra: np.ndarray
    level: np.ndarray  # The amplitude that the features and the gains are relative to.
    features: np.ndarray
    bass: np.ndarray  # (frames, SOURCES, bins)
    treble: np.ndarray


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


def _beats(samples: np.ndarray) -> list[np.ndarray]:
    spectrum, found = np.fft.rfft(samples), []
    for band in _BEATING_HZ:
        low, high = (hertz * len(samples) // RATE for hertz in band)
        envelope = np.abs(np.fft.ifft(spectrum[low:high], len(samples) // _THINNING))
        # Without its slow part, which would leak into the lowest bins.
        envelope -= moving_average(envelope, HOP // _THINNING).astype(np.float32)
        found.append(spectra_of(envelope, _THINNING)[:, BASS])
    return found


def material(samples: np.ndarray, first_frame: int = 0) -> Material:
    """`samples` are float32 at a usual level. `first_frame` is their place in the recording."""
    spectra = spectra_of(samples)
    power = _power(spectra)
    core = power[:, _CORE].mean(1)
    level = (moving_average(core, _LEVEL_FRAMES) + 1e-12).astype(np.float32)
    bass = np.stack([spectra[:, BASS], *_beats(samples)], 1)
    bass *= (_power(bass).mean(2, keepdims=True) + np.float32(1e-20)) ** np.float32(-0.5)
    bands = np.column_stack([core, power[:, _FINE], power[:, TREBLE] @ _POOL]) / level[:, None]
    shapes = _power(bass).reshape(len(bass), -1) + np.float32(1e-3)
    features = np.hstack([np.log(shapes) / 4, np.log(bands + np.float32(_FAINTEST)) / 4 + 1])
    rectified = spectra_of(np.abs(np.diff(samples, prepend=samples[:1])))
    noise = _noise()[(first_frame + np.arange(len(spectra))) % _NOISE_FRAMES]
    treble = np.stack([_flattened(spectra[:, TREBLE]), _flattened(rectified[:, TREBLE]), noise], 1)
    return Material(spectra, np.sqrt(level) * (core > 0), features, bass, treble)

"""Calls in simulated rooms: what the loudspeaker played, its echo, and the near talker."""

from typing import NamedTuple

import numpy as np
import soxr
from scipy.signal import fftconvolve

from neuroekf_cli import Stream
from tests.quality.damage import synthetic_room
from tests.support import decibels, white


class Call(NamedTuple):
    rate: int
    played: np.ndarray
    microphone: np.ndarray
    near: np.ndarray


def call(far, near, rate, delay_ms, ringing=0.3, drift_ppm=0, overdrive=0.1, seed=0):
    """The near talker joins in for the last seconds, as loud as the echo."""
    driven = np.tanh(overdrive * far / far.std())
    room = np.r_[np.zeros(round(delay_ms * rate / 1000)), synthetic_room(rate, ringing)[:, 0]]
    echo = soxr.resample(fftconvolve(driven, room), 1 + 1e-6 * drift_ppm, 1)[: len(far)]
    near = np.pad(0.05 * near / near.std(), (len(far) - len(near), 0))
    return Call(rate, far, 0.05 * echo / echo.std() + near + white(far, 1e-4, seed), near)


def through_a_stream(case, size=None, **options):
    stream, size = Stream(case.rate, echo=True, **options), size or case.rate // 100
    blocks = [
        stream.process(case.microphone[at : at + size], reference=case.played[at : at + size])
        for at in range(0, len(case.played), size)
    ]
    return np.concatenate([*blocks, stream.flush()]), stream.report["echo"]


def scores(case, output):
    """In dB: how far the echo alone falls after 3 s, and what the near talker then loses."""
    joins = np.flatnonzero(case.near)[0] if case.near.any() else len(output)
    alone, near = slice(3 * case.rate, joins - case.rate // 20), case.near[joins:]
    kept = output[joins:] @ near / (near @ near) if len(near) else 1
    return decibels(case.microphone[alone], output[alone]), -20 * np.log10(abs(kept))

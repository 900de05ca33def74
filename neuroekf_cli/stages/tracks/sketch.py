"""A small copy of a track, by which it is compared with the others."""

from __future__ import annotations

import tempfile
import weakref
from array import array
from pathlib import Path

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.resample import Resampler
from neuroekf_cli.dsp.stft import Stft
from neuroekf_cli.io import atomic

RATE, HOP = 8000, 128
_EDGES = np.array([5, 13, 21, 29, 39, 51, 65, 81, 100, 120])  # Bins of 31 Hz.
_RIPPLE, _LEAP = 0.7, 3.0  # Nepers of power: noise rises by less, and more counts no further.


class Sketch:
    """The waveform at 8 kHz is on disk. In memory are two curves, at 2 MB an hour."""

    def __init__(self, rate: int, folder: Path | None) -> None:
        self._place = folder or tempfile.gettempdir()
        with atomic.explained(self._place):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._resampler = Resampler(rate, RATE, 1, "float32", "HQ")
        self._chunker, self._stft = Chunker(RATE), Stft(RATE, 1)
        self._power, self._onsets = array("f"), array("f")
        self._before = np.full((2, len(_EDGES) - 1), np.inf)
        self.length = 0

    def add(self, samples: np.ndarray, last: bool = False) -> None:
        low = self._resampler(samples.astype(np.float32)[:, None], last)[:, 0]
        self.length += len(low)
        with atomic.explained(self._place):
            self._file.write(low.tobytes())
            self._file.flush()
        for piece, _ in self._chunker.push(low, last):
            spectra = self._stft.analyse(piece[:, None])[:, 0, : _EDGES[-1]]
            bands = np.add.reduceat(np.abs(spectra) ** 2, _EDGES[:-1], 1)
            logs = np.concatenate([self._before, np.log(bands + 1e-30)])
            rises = (logs[2:] - logs[:-2]).clip(_RIPPLE, _LEAP) - _RIPPLE
            self._before = logs[-2:]
            self._power.frombytes((bands.sum(1) * 2 / HOP).astype(np.float32).tobytes())
            self._onsets.frombytes(rises.mean(1).astype(np.float32).tobytes())

    @property
    def power(self) -> np.ndarray:
        """The mean square from 150 Hz up, for each hop."""
        return np.frombuffer(self._power, np.float32)

    @property
    def onsets(self) -> np.ndarray:
        """How steeply the bands rise in each hop, whatever the gain."""
        return np.frombuffer(self._onsets, np.float32)

    def read(self, start: int, count: int) -> np.ndarray:
        """Zero outside the track."""
        out, first, end = np.zeros(count), max(0, start), min(start + count, self.length)
        if first < end:
            self._file.seek(4 * first)
            out[first - start : end - start] = np.frombuffer(
                self._file.read(4 * (end - first)), np.float32
            )
        return out

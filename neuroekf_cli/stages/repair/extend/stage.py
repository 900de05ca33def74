"""`--extend`: what is made up is worked out at 16 kHz, and added to the sound as it came."""

from __future__ import annotations

from functools import cache

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue
from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.resample import Resampler
from neuroekf_cli.dsp.runs import widened
from neuroekf_cli.dsp.smoothing import moving_average
from neuroekf_cli.dsp.stft import Stft
from neuroekf_cli.networks.graph import Graph
from neuroekf_cli.networks.shipped import shipped_model
from neuroekf_cli.stages.protocol import Blueprint, Report, Stage
from neuroekf_cli.stages.repair.extend import bass
from neuroekf_cli.stages.repair.extend.band import narrow_passages
from neuroekf_cli.stages.repair.extend.sources import (
    BINS,
    CORE,
    HOP,
    HZ,
    RATE,
    SPREAD,
    TREBLE,
    Material,
    material,
    spectra_of,
)

_CHUNK, _CONTEXT = 400, 56  # Frames: 6.4 s, and 0.9 s on each side.
_AROUND_SPEECH, _FADE = 10, 5  # A channel leaves so little of an "s" that the scene may miss it.
_BASS_BINS = 24
_SMOOTHER = 0.3 ** np.abs(np.arange(-3, 4))
_SIBILANT_HZ, _SIBILANCE_DB, _LIFT_DB = 4000, (-15, -3), (2.0, 7.0)
_HIGHEST_SHARE = 0.48  # Of the output's rate. Its resampler passes nothing above.


@cache
def _graph() -> Graph:
    return Graph("extender", shipped_model("extender.npz"))


def _smoothed(gains: np.ndarray) -> np.ndarray:
    """Over time, by the weights on which a Kalman smoother settles for a random walk."""
    reach = len(_SMOOTHER) // 2
    padded = np.pad(gains, ((reach, reach), (0, 0)), "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(_SMOOTHER), 0)
    return windows @ np.float32(_SMOOTHER / _SMOOTHER.sum())


def _unbiased(made: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """The network cannot know how loud an "s" was, and hedges. This gives it the usual level."""
    high = np.mean(np.abs(made[:, HZ[TREBLE] > _SIBILANT_HZ]) ** 2, 1)
    core = np.mean(np.abs(spectra[:, CORE]) ** 2, 1)
    sibilance = 10 * np.log10((high + 1e-20) / (core + 1e-20))
    return made * 10 ** (np.interp(sibilance, _SIBILANCE_DB, _LIFT_DB)[:, None] / 20)


def _treble_change(found: Material, gains: np.ndarray, frames: slice, edge: float) -> np.ndarray:
    """For these frames' bins in `TREBLE`."""
    spread = _smoothed(np.exp(gains))[frames].reshape(-1, len(SPREAD)) @ SPREAD
    made = (spread.reshape(found.treble[frames].shape) * found.treble[frames]).sum(1)
    made = _unbiased(made * found.level[frames, None], found.spectra[frames])
    return (made - found.spectra[frames, TREBLE]) * (HZ[TREBLE] >= edge)


class Extend(Stage):
    def __init__(self, blueprint: Blueprint) -> None:
        self._rate, self._channels, self._scene = (
            blueprint.rate,
            blueprint.channels,
            blueprint.scene,
        )
        self._down = Resampler(self._rate, RATE, self._channels, "float32", "HQ")
        self._up = Resampler(RATE, self._rate, self._channels, "float32", "HQ")
        self._chunker = Chunker(_CHUNK * HOP, _CONTEXT * HOP, _CONTEXT * HOP)
        self.latency = ((_CHUNK + _CONTEXT + 1) * HOP + RATE // 2) * self._rate // RATE
        self._waiting, self._additions = FrameQueue(self._channels), FrameQueue(self._channels)
        self._frames, self._extended = 0, 0
        self._stft = Stft(RATE, self._channels, np.float32)
        self._phases = np.zeros(self._channels)
        self._bass_hz, self._treble_hz = 0.0, np.inf

    def _where_wanted(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For these frames: whether someone speaks with no music, and how much may be added."""
        times = (first + np.arange(count)) * (HOP / RATE)
        free = ~widened(self._scene.kept(times) > 0, 1)
        speech = self._scene.at(times)["speech"] & free
        share = moving_average(widened(speech, _AROUND_SPEECH), _FADE)
        return speech, (share * free).astype(np.float32)

    def _addition(
        self, channel: int, samples: np.ndarray, speech: np.ndarray, share: np.ndarray, span: slice
    ) -> np.ndarray:
        """For one channel's window: the spectra to add to the frames in `span`."""
        added = np.zeros((len(share), BINS), np.complex64)
        if not share[span].any() or not (peak := np.abs(samples).max()):
            return added[span]
        low = bass.thinned(samples := samples * (10 / peak))
        found = material(samples, low, self._frames - span.start)
        pitches, amplitudes, gains, logits = _graph().runner()(found.features)
        hertz = bass.hertz_of(bass.pitch_track(pitches))
        phase = bass.phase_of(hertz)
        # The harmonics go on where the last chunk's left off.
        phase += self._phases[channel] - phase[span.start * bass.HOP]
        self._phases[channel] = phase[min(span.stop * bass.HOP, len(phase) - 1)] % (2 * np.pi)
        for frames, bass_edge, treble_edge in narrow_passages(logits, speech):
            own = slice(max(span.start, frames.start), min(span.stop, frames.stop))
            if own.start >= own.stop or not share[own].any():
                continue
            added[own, TREBLE] = _treble_change(found, gains, own, treble_edge)
            if bass_edge:
                wanted = np.exp(amplitudes) * found.level[:, None]
                change = bass.change(low, hertz, phase, wanted, bass_edge).astype(np.float32)
                spectra = spectra_of(change, bass.THINNING)[own, :_BASS_BINS]
                added[own, :_BASS_BINS] = spectra * bass.THINNING**0.5
            self._bass_hz, self._treble_hz = (
                max(self._bass_hz, bass_edge),
                min(self._treble_hz, treble_edge),
            )
        return added[span] * (share[span, None] * peak / 10)

    def _chunk(self, samples: np.ndarray, span: slice) -> np.ndarray:
        """What is to be added, up to the centre of the chunk's last frame."""
        samples = np.pad(samples, ((0, -len(samples) % (2 * HOP)), (0, 0)))
        self._stft.expect(span.stop - span.start)
        span = slice(span.start // HOP, -(-span.stop // HOP))
        speech, share = self._where_wanted(self._frames - span.start, len(samples) // HOP)
        each: list[np.ndarray] = []
        for index, channel in enumerate(samples.T):
            if index and np.array_equal(channel, samples[:, 0]):
                each.append(each[0])
            else:
                each.append(self._addition(index, channel, speech, share, span))
        spectra = np.stack(each, 1)
        self._frames += len(spectra)
        self._extended += int(spectra.any((1, 2)).sum())
        return self._stft.synthesise(spectra)

    def _advance(self, block: np.ndarray, last: bool) -> np.ndarray:
        self._waiting.put(block)
        for chunk in self._chunker.push(self._down(block, last).astype(np.float32), last):
            self._additions.put(self._up(self._chunk(*chunk)))
        if last:
            self._additions.put(self._up.flush())
            self._additions.put(np.zeros((self._rate // 10, self._channels)))
        count = min(self._waiting.frames, self._additions.frames)
        return self._waiting.take(count) + self._additions.take(count)

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._advance(block, last=False)

    def flush(self) -> np.ndarray:
        return self._advance(np.empty((0, self._channels)), last=True)

    def report(self) -> Report:
        has_treble = self._treble_hz < _HIGHEST_SHARE * self._rate
        return {
            "seconds": self._extended * HOP / RATE if has_treble or self._bass_hz else 0.0,
            "min_treble_hz": float(round(self._treble_hz, -1)) if has_treble else None,
            "max_bass_hz": float(round(self._bass_hz, -1)) or None,
        }


create = Extend

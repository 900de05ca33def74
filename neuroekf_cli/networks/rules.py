"""The rules around a guide, in the order in which they act.

Before it, dead channels lose their say, and a brief sound gets a lower background. After it and
the EKF, the gain gets one ceiling and one floor, and the audio loses its DC offset.
"""

from __future__ import annotations

import numpy as np

from neuroekf_cli.compute.jit import kernel
from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.noise import neighbourhood_mean
from neuroekf_cli.networks.features import BLOCK, OVER_FLOOR, POWER, Window
from neuroekf_cli.networks.spec import BINS, TREBLE_BANDS
from neuroekf_cli.scoring.timeline import Timeline

_BRIEF_FRAMES = (40, 62)  # A sound is wholly brief up to 0.65 s, and not at all from 1 s.
_BRIEF_FLOOR_DB, _BRIEF_USUAL_DB = 20, 6

# Under the window's level. A louder floor may be a held note. A steeper ramp harms clean speech.
_FAINT_DB = (20, 40)
_CLOSED, _OPEN = 1.5, 2.5  # Power over the floor, in 80 ms and 600 Hz.
_LARGEST_BY_CHANCE = 0.5
_GROUP = 4  # Bins.

# A fixed limit cannot suit both ends. At 30 dB, loud noise and clicks stay audible. Much deeper,
# faint hiss would fall further in a pause than beside speech, and be heard to come and go.
_LEAST_REDUCTION_DB, _MOST_REDUCTION_DB = 30, 60
_STEEPNESS = 2  # Each dB by which the noise is not faint deepens the limit by so many.
_CLEAR_DB = 23  # Noise so far under the main voice is faint.
_USUAL_VOICE = 10 ** (-26 / 10)  # Stands in until a voice is in view.
_DB_PER_SECOND = 1.5  # The limit moves no faster.
_OVER_THE_FLOOR = 4  # A frame with more noise than so many floors is a click, and falls further.

_FAINT = 10 ** (-31 / 10)  # Without a scene: noise's power against the voice's loudest frame.
_FIRST_BIN = 8  # 250 Hz. The ear makes little of rumble.
_STRETCH, _STRETCHES = 224, 4  # That frame is remembered for so many stretches of so many frames.
_SETTLING_FRAMES = 62  # A stream so long without a voice is of someone who only listens.


def without_dead_channels(spectra: np.ndarray) -> np.ndarray:
    """A channel of steady hum or hiss would only hide the voice in the others, so it fades out."""
    if spectra.shape[1] == 1 or len(spectra) < 8 * BLOCK:
        return spectra
    low = np.abs(spectra[: len(spectra) // BLOCK * BLOCK, :, 2:BINS]).astype(float) ** 2
    loudness = low.sum(2).reshape(-1, BLOCK, spectra.shape[1]).mean(1)
    mean = loudness.mean(0)
    unsteady = 1 - np.percentile(loudness, 10, 0) / np.maximum(mean, 1e-300)
    weight = np.clip(unsteady / max(unsteady[mean > 0].max(initial=0), 1e-9) / 0.15 - 1, 0, 1)
    return spectra if weight.min() == 1 else spectra * weight.astype("f")[:, None]


def features_minding_brevity(window: Window, floor: np.ndarray, known: bool) -> np.ndarray:
    """A brief sound has no pause and would be its own background, so that is put lower."""
    brevity = float(np.interp(window.frames_heard, _BRIEF_FRAMES, (1, 0)))
    floor = floor if known else floor * 10 ** (-brevity * _BRIEF_FLOOR_DB / 10)
    return window.features(floor, brevity * _BRIEF_USUAL_DB)


def ceiling(features: np.ndarray) -> np.ndarray:
    """The highest gain, (frames, BANDS). It is low where nothing stands above a faint floor.

    Beside speech, a guide takes very faint hiss for the room's tail, and keeps some of it.
    """
    power, over = 4 * (features[:, POWER, :BINS] - 1), 4 * features[:, OVER_FLOOR, :BINS]
    floor = np.exp(np.take_along_axis(power - over, np.abs(over).argmin(0)[None], 0))
    share = np.interp(-10 * np.log10(floor[0, 2:].mean()), _FAINT_DB, (0, 1))
    if not share:
        return np.ones_like(features[:, POWER])
    groups = np.exp(over).reshape(-1, _GROUP) @ np.full(_GROUP, 1 / _GROUP, np.float32)
    near = neighbourhood_mean(groups.reshape(len(over), -1), 5, 5)
    # Weak treble lies under the floor even in speech, so it goes only where the whole frame does.
    treble = neighbourhood_mean(np.exp(4 * features[:, OVER_FLOOR, BINS:]), 5, 3)
    whole = np.maximum(near.max(1), treble.max(1))[:, None] - _LARGEST_BY_CHANCE
    both = np.hstack([near.repeat(_GROUP, 1), whole.repeat(TREBLE_BANDS, 1)])
    return np.clip((both - _CLOSED) / (_OPEN - _CLOSED), 1e-2, 1) ** np.float32(share)


@kernel
def _split(parts: np.ndarray, gains: np.ndarray, voice: np.ndarray, noise: np.ndarray) -> None:
    """Each frame's power that is kept, if that is enough to be a voice, and that is removed."""
    for t in range(len(parts)):
        kept, removed = 0.0, 0.0
        for channel in range(parts.shape[1]):
            for k in range(_FIRST_BIN, gains.shape[1]):
                re, im = float(parts[t, channel, 2 * k]), float(parts[t, channel, 2 * k + 1])
                kept += gains[t, k] ** 2 * (re * re + im * im)
                removed += (1 - gains[t, k]) ** 2 * (re * re + im * im)
        voice[t], noise[t] = kept if kept > removed else 0.0, removed


def _voice_and_noise(spectra: np.ndarray, gains: np.ndarray) -> np.ndarray:
    powers = np.empty((2, len(spectra)))
    _split(np.ascontiguousarray(spectra, np.complex64).view(np.float32), gains, *powers)
    return powers


class SceneFloor:
    """The least gain, from how far the scene's noise floor lies under its main voice."""

    history = 0  # It follows the timeline from the recording's start, also in a preview.

    def __init__(self, scene: Timeline, hop: int, rate: int) -> None:
        self._scene, self._hop, self._rate = scene, hop, rate
        self._frames, self._steps = 0, 0
        self._limits = np.empty(0)  # In dB, of the last steps that were followed.

    def _limits_at(self, index: np.ndarray) -> np.ndarray:
        steps = self._scene[self._steps : index[-1] + 1]
        main = np.where(steps["main"] > 0, steps["main"], _USUAL_VOICE)
        clear_db = 10 * (np.log10(main) - np.log10(steps["floor"].astype(float) + 1e-100))
        wanted = _LEAST_REDUCTION_DB + _STEEPNESS * np.maximum(_CLEAR_DB - clear_db, 0)
        limits, most = self._limits[-1:].tolist(), _DB_PER_SECOND * self._scene.step_seconds
        for limit in np.minimum(wanted, _MOST_REDUCTION_DB).tolist():
            limits.append(
                min(max(limit, limits[-1] - most), limits[-1] + most) if limits else limit
            )
        self._limits, self._steps = np.array(limits), self._steps + len(steps)
        return self._limits[index - self._steps]

    def __call__(self, spectra: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """(frames, 1), for the next frames."""
        times = (self._frames + np.arange(len(spectra))) * (self._hop / self._rate)
        self._frames += len(spectra)
        least = 10 ** (-self._limits_at(self._scene.index(times)) / 20)
        noise = _voice_and_noise(spectra[..., :BINS], np.ascontiguousarray(gains[:, :BINS]))[1]
        noise *= 2 / (self._hop * spectra.shape[1])  # To the timeline's unit.
        steady = _OVER_THE_FLOOR * self._scene.at(times)["floor"].astype(float)
        least *= np.minimum(1, steady / (noise + 1e-100)) ** (_STEEPNESS / 2)
        return np.maximum(least, 10 ** (-_MOST_REDUCTION_DB / 20)).astype(np.float32)[:, None]


class RunningFloor:
    """The least gain for live audio, from each frame's noise and the last 15 s of the voice."""

    history = _STRETCH * _STRETCHES  # Frames.

    def __init__(self) -> None:
        self._peaks, self._frames = [0.0] * _STRETCHES, 0

    def __call__(self, spectra: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """(frames, 1), for the next frames."""
        loudness = np.empty(len(spectra))
        for t, (kept, removed) in enumerate(_voice_and_noise(spectra, gains).T.tolist()):
            if self._frames % _STRETCH == 0:
                self._peaks = [*self._peaks[1:], 0.0]
            self._peaks[-1], self._frames = max(self._peaks[-1], kept), self._frames + 1
            voiceless = np.inf if self._frames > _SETTLING_FRAMES else 1
            peak = max(self._peaks)
            loudness[t] = max(1, removed / (_FAINT * peak)) if peak else voiceless
        least = 10 ** (-_LEAST_REDUCTION_DB / 20) * loudness ** (-_STEEPNESS / 2)
        return np.maximum(least, 10 ** (-_MOST_REDUCTION_DB / 20)).astype(np.float32)[:, None]


def without_offset(spectra: np.ndarray, opening: bool = False) -> np.ndarray:
    """A gain that lets a low voice through lets a DC offset through too, so that is subtracted.

    Of a recording's `opening` frame, the first half is empty.
    """
    means = spectra[:, :, 0].real
    offset = np.median(means, 0)
    offset *= np.abs(offset) > 8 * np.median(np.abs(means - offset), 0) / len(means) ** 0.5
    if not offset.any():
        return spectra
    taper = stft.window(hop := spectra.shape[2] - 1)
    whole, half = np.fft.rfft([taper, taper * (np.arange(2 * hop) >= hop)]) / taper.sum()
    # A frame that is fainter than the offset was muted, and has none.
    has_it = np.abs(spectra[:, :, :32]).max(2) > np.abs(offset) / 2
    rest = spectra - (offset * has_it)[..., None] * whole.astype(np.complex64)
    if opening:
        rest[0] = spectra[0] - np.outer(offset * (np.abs(means[0]) > np.abs(offset) / 4), half)
    return rest

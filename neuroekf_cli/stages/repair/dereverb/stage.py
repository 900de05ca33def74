"""`--dereverb`: a Kalman filter subtracts the room's tail, and the guide's gain takes the rest.

The gain is the guide's dry voice over its whole voice, so noise is left for the denoiser.
"""

from __future__ import annotations

import math

import numpy as np

from neuroekf_cli.dsp.noise import neighbourhood_mean
from neuroekf_cli.dsp.stft import hop_size, scene_power
from neuroekf_cli.errors import SettingError, flag
from neuroekf_cli.networks.mask_estimator import MaskEstimator, Masks
from neuroekf_cli.networks.spec import spec_of
from neuroekf_cli.stages import settings
from neuroekf_cli.stages.protocol import Blueprint, Report, Stage
from neuroekf_cli.stages.repair.dereverb.room import RoomFilter

_BINS = 256  # The filter stops at 8 kHz. Above that, tails are short and faint.
_DELAY, _STEP = 3, 16  # Frames: of 16 ms to the first tap, and between time updates.
_RECENT = 20  # Frames of past power that r looks at.
_PRIOR = 5e-3 * 0.92 ** np.arange(32)
_KEPT = math.exp(-_STEP * 0.016 / 40)  # The room's covariance relaxes in 20 s.
_DRY_SHARE, _WET_SHARE = 0.005, 0.05
_AFTER_FILTER = 0.7  # The gain's exponent. In full, it would take again what the filter took.
_CUT_OFF = 0.1  # A frame with so little of the predicted tail's power was muted or edited.
_TINY = 1e-30


def _power(spectra: np.ndarray) -> np.ndarray:
    return scene_power(spectra) / 2


def _energies(spectra: np.ndarray) -> np.ndarray:
    """(frames, channels)."""
    return np.square(np.abs(spectra), dtype=float).sum(2)


def _wetness(masks: Masks, gain: np.ndarray) -> np.ndarray:
    """For each frame, from 0 where the guide hears no room within 0.75 s to 1 where it does."""
    band = slice(4, 160)
    loudness = (scene_power(masks.spectra[..., band]) * masks.voice[:, band] ** 2) ** 0.3
    sums = np.column_stack([(loudness * (1 - gain[:, band])).sum(1), loudness.sum(1)])
    late, whole = neighbourhood_mean(sums, 95, 1).T
    return np.interp(late / (whole + _TINY), [_DRY_SHARE, _WET_SHARE], [0, 1])


class _Microphones:
    """One or two channels, each predicted from the past of both."""

    def __init__(self, bins: int, channels: int) -> None:
        self._filter = RoomFilter(bins, channels, _PRIOR, _DELAY)
        self._powers = np.zeros((_RECENT, bins))
        self._filter.tail()  # On no frames: a warm-up's dry sound would never load the kernels.
        self._filter.correct(self._powers[:0])

    def _dry_variance(self, left: np.ndarray, gain: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """r, from the power `left` by the prediction. It errs low where a tail is likely.

        Frames of pure tail are what the filter learns from, and the guide's gain is cautious.
        """
        total = np.cumsum(powers, 0)
        recent = (total[_RECENT:] - total[:-_RECENT]) / _RECENT
        tapped = (total[_RECENT - _DELAY : -_DELAY] - total[_RECENT - 12 : -12]) / (12 - _DELAY)
        dry = left * gain**4
        around = neighbourhood_mean(dry, 1, 3)
        dry *= around / (around + 0.5 * neighbourhood_mean(tapped, 1, 3) + _TINY)
        # The floors keep one frame that is quiet by chance from deciding the weights.
        return dry + 0.1 * neighbourhood_mean(dry, 3, 3) + 0.01 * recent

    def dried(self, spectra: np.ndarray, gain: np.ndarray, wetness: np.ndarray) -> np.ndarray:
        self._filter.hear(spectra)
        powers = np.concatenate([self._powers, _power(spectra)])
        self._powers = powers[-_RECENT:]
        if not wetness.any():  # A dry talker neither teaches the filter nor makes it forget.
            return spectra
        self._filter.drift(_KEPT)
        tail = self._filter.tail()
        r = self._dry_variance(_power(spectra - tail), gain, powers)
        r = r / np.maximum(wetness, 1e-3)[:, None] + _TINY
        # Where the tail was cut off, there is nothing to learn, and subtracting would put it back.
        cut_off = _energies(spectra) <= _CUT_OFF * _energies(tail)
        r[cut_off.all(1)] = np.inf
        share = wetness[:, None] * ~cut_off
        return spectra + share[..., None] * (self._filter.correct(r) - spectra)


class Drier:
    """Dries spectra by their masks."""

    def __init__(self, blueprint: Blueprint[object], most_db: float) -> None:
        assert blueprint.model
        if "dry" not in spec_of(blueprint.model).outputs:
            raise SettingError(
                f"{blueprint.model.name}: this guide was trained without a dry voice, which "
                f"{flag('dereverb')} needs. Leave {flag('model')} out, or train it further."
            )
        self._floor, self.history = 10 ** (-most_db / 20), 20 * blueprint.rate
        self._bins = min(_BINS, hop_size(blueprint.rate))
        firsts = range(0, blueprint.channels, 2)
        self._pairs = {c: _Microphones(self._bins, min(2, blueprint.channels - c)) for c in firsts}
        self._scene, self._frame_seconds = (
            blueprint.scene,
            hop_size(blueprint.rate) / blueprint.rate,
        )
        self._frames, self._energy_in, self._energy_out = 0, 0.0, 0.0

    def __call__(
        self, masks: Masks, denoised_to: np.ndarray | np.float32 | None = None
    ) -> np.ndarray:
        """`denoised_to` is a denoiser's least gain. What it holds there is noise, with no room."""
        gain = masks.dry / masks.voice
        wetness, dry = _wetness(masks, gain), masks.spectra.copy()
        if denoised_to is not None:
            gain += (1 - gain) * np.minimum(1, denoised_to / masks.voice)
        for first, pair in self._pairs.items():
            for at in range(0, len(dry), _STEP):
                frames = slice(at, at + _STEP)
                part = dry[frames, first : first + 2, : self._bins]
                part[:] = pair.dried(part, gain[frames, : self._bins], wetness[frames])
        gain[:, : self._bins] **= _AFTER_FILTER
        dry *= gain[:, None]
        dry += np.float32(self._floor) * (masks.spectra - dry)
        self._count(scene_power(masks.spectra).sum(1), scene_power(dry).sum(1))
        return dry

    def _count(self, before: np.ndarray, after: np.ndarray) -> None:
        """Programme music and spared stretches come out as they went in."""
        times = (self._frames + np.arange(len(before))) * self._frame_seconds
        self._frames += len(before)
        dried = self._scene.is_delivered(times) & (self._scene.music(times) < 1)
        self._energy_in += float(before[dried].sum())
        self._energy_out += float(after[dried].sum())

    def report(self) -> Report:
        ratio = (self._energy_in + _TINY) / (self._energy_out + _TINY)
        return {"removed_db": 10 * math.log10(ratio)}


class DereverbStage(Stage):
    """With a guide of its own. The default denoiser lends a `Drier` its guide instead."""

    def __init__(self, blueprint: Blueprint[settings.Dereverb]) -> None:
        assert blueprint.model
        self._channels, self._drier = blueprint.channels, Drier(blueprint, blueprint.settings.db)
        self._estimator = MaskEstimator(
            blueprint.model, blueprint.rate, blueprint.channels, blueprint.threads, lag=None
        )
        self.latency, self.period = self._estimator.latency, self._estimator.period
        self.history = self._drier.history

    def _joined(self, pieces: list[Masks]) -> np.ndarray:
        blocks = (self._estimator.stft.synthesise(self._drier(masks)) for masks in pieces)
        return np.concatenate([np.empty((0, self._channels)), *blocks])

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._joined(self._estimator.push(block))

    def flush(self) -> np.ndarray:
        return self._joined(self._estimator.flush())

    def report(self) -> Report:
        return self._drier.report()


create = DereverbStage

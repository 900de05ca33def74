"""Scores against a clean reference, gathered piece by piece."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import missing_extra
from neuroekf_cli.scoring.catalogue import AGAINST_CLEAN, SILENT, Outcome

KEYS = tuple(AGAINST_CLEAN)
MOST_DB = 150.0  # JSON has no infinity, so equal signals score this.
_SEGMENT_RANGE = (-10, 35)
_SPECTRUM_FLOOR = 1e-5  # Of the clean signal's mean power.
TREBLE_HZ = (8000, 16000)
_NO_TREBLE = 1e-9  # Of the clean signal's power.
_FRAMES_AT_ONCE = 128
# PESQ's tables hold 50 utterances. One takes 0.388 s or more with its pause.
_PESQ_SAFE_SECONDS, _PESQ_SAFE_PAUSES = 19, 35

Found = Iterator[tuple[str, float | str]]


def has_pesq() -> bool:
    return find_spec("pesq") is not None


def decibels(power: float, reference: float) -> float:
    if power <= 0 or reference <= 0:
        return 0.0 if power == reference else math.copysign(MOST_DB, power - reference)
    return float(np.clip(10 * (math.log10(power) - math.log10(reference)), -MOST_DB, MOST_DB))


def _spectra(samples: np.ndarray, hop: int) -> Iterator[np.ndarray]:
    for at in range(0, max(1, len(samples) - 2 * hop + 1), _FRAMES_AT_ONCE * hop):
        yield stft.power_spectra(samples[at : at + (_FRAMES_AT_ONCE + 1) * hop], hop, 2)


def band_power(samples: np.ndarray, rate: int, low: float, high: float) -> np.ndarray:
    """In each frame."""
    hop = stft.hop_size(rate)
    band = slice(*(math.ceil(hertz * 2 * hop / rate) for hertz in (low, high)))
    return np.concatenate([power[:, band].sum(1) for power in _spectra(samples, hop)])


def _frame_scores(clean: np.ndarray, other: np.ndarray, rate: int) -> Found:
    hop = stft.hop_size(rate)
    if len(clean) < 2 * hop:
        return
    whole = len(clean) // (2 * hop) * 2 * hop
    speech, error = (
        np.square(x[:whole]).reshape(-1, 2 * hop).sum(1) for x in (clean, other - clean)
    )
    if (live := speech > 0).any():
        ratios = speech[live] / np.maximum(error[live], 1e-9 * speech[live])
        yield "seg_snr", np.clip(10 * np.log10(ratios), *_SEGMENT_RANGE).mean()
    floor = _SPECTRUM_FLOOR * np.mean(clean**2)
    distances = [
        np.sqrt(np.mean((10 * np.log10((theirs + floor) / (ours + floor))) ** 2, 1))
        for theirs, ours in zip(_spectra(clean, hop), _spectra(other, hop), strict=True)
    ]
    yield "lsd", np.concatenate(distances).mean()


def _intelligibility(clean: np.ndarray, other: np.ndarray, rate: int) -> Found:
    from pystoi import stoi, utils

    own_rate, frame, range_db, least_frames = 10000, 256, 40, 30  # STOI's own constants.
    enough = len(clean) > 0.4 * rate
    if enough:
        if rate != own_rate:
            clean, other = (utils.resample_oct(x, own_rate, rate) for x in (clean, other))
        # Asked beforehand, since pystoi's warning cannot be silenced for one thread alone.
        speech = utils.remove_silent_frames(clean, clean, range_db, frame, frame // 2)[0]
        enough = len(range(0, len(speech) - frame, frame // 2)) >= least_frames
    for key in ("stoi", "estoi"):
        with np.errstate(all="ignore"):
            score = stoi(clean, other, own_rate, key == "estoi") if enough else None
        yield key, "STOI needs 0.4 s of speech" if score is None else score


def _most_pauses(clean: np.ndarray, rate: int) -> int:
    """Of about 0.15 s or more, wherever PESQ may put its threshold."""
    power = band_power(clean, rate, 300, 3400)
    loudest = np.lib.stride_tricks.sliding_window_view(power, 8).max(1)
    quiet = loudest < power.max() * 10 ** -np.arange(0, 8, 0.2)[:, None]
    return int((quiet[:, 1:] & ~quiet[:, :-1]).sum(1).max())


def _quality(clean: np.ndarray, other: np.ndarray, rate: int) -> Found:
    if not has_pesq() or not other.any():
        reason = SILENT if has_pesq() else missing_extra("metrics", "PESQ")
        yield from ((key, reason) for key in ("pesq_wb", "pesq_nb"))
        return
    from neuroekf_cli.scoring.pesq_process import pesq

    own_rate = 16000 if rate >= 16000 else 8000
    clean, other = (resample(x, rate, own_rate) for x in (clean, other))
    parts = math.ceil(len(clean) / (_PESQ_SAFE_SECONDS * own_rate))
    if parts > 1 and _most_pauses(clean, own_rate) < _PESQ_SAFE_PAUSES:
        parts = 1
    pairs = list(zip(np.array_split(clean, parts), np.array_split(other, parts), strict=True))
    if own_rate < 16000:
        yield "pesq_wb", "wide-band PESQ needs a rate of 16 kHz or more"
    for mode in ("wb", "nb") if own_rate == 16000 else ("nb",):
        answers = [pesq(own_rate, *pair, mode) for pair in pairs]
        scores = [answer for answer in answers if not isinstance(answer, str)]
        yield f"pesq_{mode}", float(np.mean(scores)) if scores else answers[0]


class Scorer:
    """SNR, SI-SDR and the treble's SNR are exact over all pieces. The others are means,
    weighted by length. Without a rate only the first two are defined.
    """

    def __init__(self, rate: int | None) -> None:
        self._rate = rate
        self._clean = self._cross = self._error = self._unit = 0.0
        self._treble = np.zeros(3)  # The clean treble, its error, and all of the clean signal.
        self._sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
        self._reasons: Outcome = {}

    def add(self, clean: np.ndarray, other: np.ndarray) -> None:
        """A piece of some seconds, (frames, channels)."""
        self.add_samples(clean, other)
        for pair in zip(clean.T, other.T, strict=True):
            self.add_channel(*pair)

    def add_samples(self, clean: np.ndarray, other: np.ndarray) -> None:
        """The half of `add` that takes blocks of any size."""
        if not self._rate:  # A series may be so small that its squares vanish.
            self._unit = self._unit or max(np.abs(clean).max(), np.abs(other).max())
            clean, other = clean / (self._unit or 1), other / (self._unit or 1)
        error = other - clean
        self._clean += float(np.sum(clean**2))
        self._cross += float(np.sum(clean * error))
        self._error += float(np.sum(error**2))

    def add_channel(self, clean: np.ndarray, other: np.ndarray) -> None:
        """The half of `add` that needs a whole piece, but only one channel of it."""
        rate = self._rate
        if rate and rate > 2 * TREBLE_HZ[0]:
            self._treble[0] += band_power(clean, rate, *TREBLE_HZ).sum()
            self._treble[1] += band_power(other - clean, rate, *TREBLE_HZ).sum()
            self._treble[2] += clean @ clean
        if not (rate and clean.any()):
            return
        for scores in (_frame_scores, _intelligibility, _quality):
            for key, score in scores(clean, other, rate):
                if isinstance(score, str):
                    self._reasons[key] = score
                elif np.isfinite(score):
                    self._sums[key] += np.array([score, 1]) * len(clean)

    def _treble_snr(self, rate: int) -> float | str:
        treble, error, whole = self._treble
        if rate <= 2 * TREBLE_HZ[0]:
            return "the treble needs a rate over 16 kHz"
        if treble <= _NO_TREBLE * whole:
            return "the clean version has no treble"
        return decibels(treble, error)

    def outcome(self) -> Outcome:
        if self._clean <= 0:
            return dict.fromkeys(KEYS, "the clean version is digital silence")
        fallback = "it is too short" if self._rate else "a number series has no sample rate"
        scores: Outcome = dict.fromkeys(KEYS, fallback)
        scores |= self._reasons
        scores["snr"] = decibels(self._clean, self._error)
        target = (self._clean + self._cross) ** 2 / self._clean
        distortion = self._error - self._cross**2 / self._clean
        scores["si_sdr"] = decibels(target, distortion) if target > 0 else -MOST_DB
        if self._rate:
            scores["treble_snr"] = self._treble_snr(self._rate)
        return scores | {key: float(total / length) for key, (total, length) in self._sums.items()}

    def result(self) -> dict[str, float | None]:
        return {k: None if isinstance(v, str) else v for k, v in self.outcome().items()}

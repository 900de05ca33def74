"""Scores against a clean reference, gathered piece by piece."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.resample import resample

KEYS = ("snr", "seg_snr", "si_sdr", "lsd", "stoi", "estoi", "pesq_wb", "pesq_nb")
MOST_DB = 150.0  # JSON has no infinity, so equal signals score this.
_SEGMENT_RANGE = (-10, 35)
_SPECTRUM_FLOOR = 1e-5  # Of the clean signal's mean power.


def has_pesq() -> bool:
    return find_spec("pesq") is not None


def decibels(power: float, reference: float) -> float:
    if power <= 0 or reference <= 0:
        return 0.0 if power == reference else math.copysign(MOST_DB, power - reference)
    return float(np.clip(10 * (math.log10(power) - math.log10(reference)), -MOST_DB, MOST_DB))


def _frame_scores(clean: np.ndarray, other: np.ndarray, rate: int) -> Iterator[tuple[str, float]]:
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
    theirs, ours = (10 * np.log10(stft.power_spectra(x, hop, 2) + floor) for x in (clean, other))
    yield "lsd", np.sqrt(np.mean((theirs - ours) ** 2, 1)).mean()


def _intelligibility(
    clean: np.ndarray, other: np.ndarray, rate: int
) -> Iterator[tuple[str, float]]:
    from pystoi import stoi

    for key in ("stoi", "estoi") if len(clean) > 0.4 * rate else ():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            score = stoi(clean, other, rate, extended=key == "estoi")
        if score != 1e-5:  # pystoi's sign of too little speech.
            yield key, score


def _quality(clean: np.ndarray, other: np.ndarray, rate: int) -> Iterator[tuple[str, float]]:
    if not has_pesq() or not other.any():
        return
    from pesq import PesqError, pesq

    own_rate = 16000 if rate >= 16000 else 8000
    clean, other = (resample(x, rate, own_rate) for x in (clean, other))
    for mode in ("wb", "nb") if own_rate == 16000 else ("nb",):
        try:
            yield f"pesq_{mode}", pesq(own_rate, clean, other, mode)
        except (PesqError, ValueError):  # Too short, or no utterance.
            continue


class Scorer:
    """Pieces must be under about a minute: the PESQ code crashes on long ones.

    SNR and SI-SDR are exact over all pieces. The others are means, weighted by length.
    Without a rate only those two are defined.
    """

    def __init__(self, rate: int | None) -> None:
        self._rate = rate
        self._clean = self._cross = self._error = 0.0
        self._sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))

    def add(self, clean: np.ndarray, other: np.ndarray) -> None:
        error = other - clean
        self._clean += float(np.sum(clean**2))
        self._cross += float(np.sum(clean * error))
        self._error += float(np.sum(error**2))
        for pair in zip(clean.T, other.T, strict=True):
            if self._rate and pair[0].any():
                for scores in (_frame_scores, _intelligibility, _quality):
                    for key, score in scores(*pair, self._rate):
                        if np.isfinite(score):
                            self._sums[key] += np.array([score, 1]) * len(clean)

    def result(self) -> dict[str, float | None]:
        scores: dict[str, float | None] = dict.fromkeys(KEYS)
        if self._clean > 0:
            scores["snr"] = decibels(self._clean, self._error)
            target = (self._clean + self._cross) ** 2 / self._clean
            distortion = self._error - self._cross**2 / self._clean
            scores["si_sdr"] = decibels(target, distortion) if target > 0 else -MOST_DB
        return scores | {key: float(total / length) for key, (total, length) in self._sums.items()}

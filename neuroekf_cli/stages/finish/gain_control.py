"""`--level` for live audio: a gain that follows the words that have been heard, with no look-ahead.

Lengths are in the denoiser's hops of 16 ms, and levels in LUFS.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.dsp.stft import hop_size
from neuroekf_cli.scene.live import LiveDetector
from neuroekf_cli.scoring.loudness import WeightedPower, lufs
from neuroekf_cli.stages.finish.limiter import CEILING_DB
from neuroekf_cli.stages.finish.passages import TARGET_LUFS
from neuroekf_cli.stages.protocol import Blueprint, Report, Stage

_WORDS, _POSSIBLY_WORDS = 0.5, -1.0  # Logits.
_FEWEST, _RECENT, _STEADY = 12, 50, 190  # Of the hops with words that make a level.
_NEW_TALKER_DB, _SYLLABLE, _FAINT_DB = 7, 25, 15
_MOST_GAIN_DB, _MOST_SPREAD_DB, _FORGETTING_DB = 40, 24, 0.002
_RISE_DB, _FALL_DB, _CREST_DB = 0.8, 2.0, 12
# The gain raises only what is within so many dB of the talker, and follows their words closely.
_VOICE_DB, _AFTER_WORDS, _HOLD, _CLOSING_DB = 22, 40, 6, 1.5


class _Talker:
    """The level of whoever has spoken last, and the gain that it calls for."""

    def __init__(self) -> None:
        self._powers: deque[float] = deque(maxlen=_STEADY)
        self._around: deque[float] = deque(maxlen=_SYLLABLE)
        self.level, self._loudest, self.gain_db = -math.inf, -math.inf, 0.0

    def hear(self, power: float, words: bool) -> bool:
        """Returns whether the gain has followed it."""
        self._around.append(power)
        if not words or power <= max(self._around) * 10 ** (-_FAINT_DB / 10):
            return False
        self._powers.append(power)
        if len(self._powers) < _FEWEST:
            return False
        recent = list(self._powers)[-_RECENT:]
        steady = lufs(sum(self._powers) / len(self._powers))
        if abs(lufs(sum(recent) / len(recent)) - steady) > _NEW_TALKER_DB:
            self._powers = deque(recent[-_RECENT // 2 :], _STEADY)
        self.level = lufs(sum(self._powers) / len(self._powers))
        self._loudest = max(self._loudest - _FORGETTING_DB, self.level)
        wanted = min(TARGET_LUFS - max(self.level, self._loudest - _MOST_SPREAD_DB), _MOST_GAIN_DB)
        self.gain_db += min(max(wanted - self.gain_db, -_FALL_DB), _RISE_DB)
        return True


class GainControl(Stage):
    def __init__(self, blueprint: Blueprint) -> None:
        self._channels, self._hop = blueprint.channels, hop_size(blueprint.rate)
        self.latency = self._hop - math.gcd(self._hop, blueprint.arrives_in)
        self._hops, self._detector = (
            Chunker(self._hop),
            LiveDetector(blueprint.rate, self._channels),
        )
        self._power = WeightedPower(blueprint.rate, np.ones(self._channels), self._hop)
        self._talker, self._seen, self._applied_db = _Talker(), 0, 0.0
        self._since_words, self._since_voice = _AFTER_WORDS, _HOLD
        self._range: tuple[float, float] | None = None
        self._energies = np.zeros(2)

    def _next_gain_db(self, power: float, logit: float) -> float:
        talker, level = self._talker, lufs(power + 1e-30)
        if talker.hear(power, logit > _WORDS):
            least, most = self._range or (math.inf, -math.inf)
            self._range = min(least, talker.gain_db), max(most, talker.gain_db)
        self._since_words = 0 if logit > _POSSIBLY_WORDS else self._since_words + 1
        voice = self._since_words < _AFTER_WORDS and level > talker.level - _VOICE_DB
        self._since_voice = 0 if voice else self._since_voice + 1
        gain_db = talker.gain_db
        if self._since_voice >= _HOLD:
            gain_db = min(gain_db, max(0.0, self._applied_db - _CLOSING_DB))
        return min(gain_db, max(min(0.0, gain_db), TARGET_LUFS + _CREST_DB - level))

    def _ridden(self, hop: np.ndarray, power: float, logit: float) -> np.ndarray:
        """The gain moves over the hop, and sooner if a sample would pass the ceiling."""
        sizes, ceiling = np.abs(hop).max(1), 10 ** (CEILING_DB / 20)
        most_db = CEILING_DB - 20 * math.log10(sizes.max() + 1e-30)
        before = 10 ** (self._applied_db / 20)
        self._applied_db = min(self._next_gain_db(power, logit), most_db)
        over = np.flatnonzero(before * sizes > ceiling)
        length = over[0] + 1 if len(over) else len(hop)
        share = np.minimum(np.arange(1, len(hop) + 1) / length, 1)
        return hop * (before + share * (10 ** (self._applied_db / 20) - before))[:, None]

    def _advance(self, block: np.ndarray, last: bool) -> np.ndarray:
        if not (hops := [hop for hop, _ in self._hops.push(block, last)]):
            return block[:0].copy()
        whole = np.concatenate(hops)
        padded = np.pad(whole, ((0, -len(whole) % self._hop), (0, 0))) if last else whole
        logits = self._detector(padded, self._seen + self._hop * np.arange(1, len(hops) + 1))
        self._seen += len(padded)
        each = zip(hops, self._power(padded).tolist(), logits[:, 0].tolist(), strict=True)
        ridden = np.concatenate([self._ridden(*hop) for hop in each])
        self._energies += np.vdot(whole, whole), np.vdot(ridden, ridden)
        if self._energies.all():
            self.gain_db = 10 * math.log10(self._energies[1] / self._energies[0])
        return ridden

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._advance(block, last=False)

    def flush(self) -> np.ndarray:
        return self._advance(np.empty((0, self._channels)), last=True)

    def report(self) -> Report:
        least, most = self._range or (None, None)
        return {"min_gain_db": least, "max_gain_db": most}


create = GainControl

"""The meters that judge a recording, for the command and for Python."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.errors import missing_extra
from neuroekf_cli.scene.shares import SceneMeter
from neuroekf_cli.scene.voice_level import VoiceMeter
from neuroekf_cli.scoring import dnsmos
from neuroekf_cli.scoring.alignment import Replayable
from neuroekf_cli.scoring.assessment import Meter, Scores, assess
from neuroekf_cli.scoring.bandwidth import BandwidthMeter
from neuroekf_cli.scoring.catalogue import DNSMOS, SILENT, Outcome
from neuroekf_cli.scoring.levels import LevelMeter
from neuroekf_cli.scoring.loudness import LoudnessMeter
from neuroekf_cli.stages.repair.declip.detection import ClipMeter


class _NoDnsmos:
    def __init__(self, reason: str) -> None:
        self._reason = reason

    def add(self, piece: np.ndarray) -> None:
        pass

    def outcome(self) -> Outcome:
        return dict.fromkeys(DNSMOS, self._reason)


class _Format:
    def __init__(self, rate: int, channels: int) -> None:
        self._rate, self._channels, self._frames = rate, channels, 0

    def add(self, piece: np.ndarray) -> None:
        self._frames += len(piece)

    def outcome(self) -> Outcome:
        seconds = self._frames / self._rate
        return {"seconds": seconds, "rate": self._rate, "channels": self._channels}


class _Loudness(LoudnessMeter):
    def outcome(self) -> Outcome:
        lufs, peak = self.loudness(), self.true_peak()
        if peak is None:
            return {"lufs": SILENT, "true_peak": SILENT}
        faint = "it is shorter than 0.4 s, or quieter than −70 LUFS"
        return {"lufs": faint if lufs is None else lufs, "true_peak": peak}


def _opinion(rate: int, wanted: bool) -> Meter:
    if not wanted:
        return _NoDnsmos("DNSMOS was turned off")
    if not dnsmos.available():
        return _NoDnsmos(missing_extra("mos", "DNSMOS"))
    return dnsmos.DnsmosMeter(rate)


def scores_of(
    clean: Replayable | None, enhanced: Replayable, noisy: Replayable | None, with_dnsmos: bool
) -> Scores:
    """The guide runs only where no clean version gives the SNR."""

    def meters(recording: Replayable) -> list[Meter]:
        rate, channels = recording.rate, recording.channels
        assert rate
        scene = SceneMeter(rate, channels)
        every: list[Meter] = [
            _Format(rate, channels),
            _opinion(rate, with_dnsmos),
            scene,
            ClipMeter(channels, rate),
            BandwidthMeter(rate),
            _Loudness(rate, channels, recording.channel_mask),
            LevelMeter(rate),
        ]
        return every if clean else [*every, VoiceMeter(rate, channels, scene.timeline)]

    return assess(clean, enhanced, noisy, meters)

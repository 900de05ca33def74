"""The meters that judge a recording with no clean version."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.errors import missing_extra
from neuroekf_cli.networks.speech_share import SpeechShareMeter
from neuroekf_cli.scoring import dnsmos
from neuroekf_cli.scoring.alignment import Recording
from neuroekf_cli.scoring.assessment import Meter
from neuroekf_cli.scoring.bandwidth import BandwidthMeter
from neuroekf_cli.scoring.catalogue import DNSMOS, SILENT, Outcome
from neuroekf_cli.scoring.clipping import ClipMeter
from neuroekf_cli.scoring.levels import LevelMeter
from neuroekf_cli.scoring.loudness import LoudnessMeter
from neuroekf_cli.stages.options import shipped_model
from neuroekf_cli.stages.registry import DEFAULT_METHOD, METHODS


class _NoDnsmos:
    def __init__(self, reason: str) -> None:
        self._reason = reason

    def add(self, piece: np.ndarray) -> None:
        pass

    def outcome(self) -> Outcome:
        return dict.fromkeys(DNSMOS, self._reason)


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


def meters_for(recording: Recording, with_dnsmos: bool) -> list[Meter]:
    rate, channels = recording.rate, recording.channels
    guide = METHODS[DEFAULT_METHOD].shipped
    assert rate and guide
    return [
        _opinion(rate, with_dnsmos),
        SpeechShareMeter(shipped_model(guide), rate, channels),
        ClipMeter(channels),
        BandwidthMeter(rate),
        _Loudness(rate, channels, recording.channel_mask),
        LevelMeter(rate),
    ]

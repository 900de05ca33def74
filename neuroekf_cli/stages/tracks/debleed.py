"""The stage that takes the other talkers out of each microphone."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.stages.protocol import Unreported
from neuroekf_cli.stages.tracks.bleed import CHUNK, CONTEXT, Microphone, Separator

if TYPE_CHECKING:
    from neuroekf_cli.stages.tracks.multitrack import Multitrack


@dataclass
class Turns:
    """When a microphone's owner has the floor. It grows ahead of the audio, as a timeline does."""

    frame_seconds: float
    power: float  # Of their voice over the whole recording, or 0 if the seat is empty.
    marks: bytearray = field(default_factory=bytearray)

    def keep_only_theirs(self, steps: np.ndarray, seconds: np.ndarray) -> None:
        """So that `--level` gives a scrap of bleed the owner's usual gain, as it does a pause."""
        frames = np.minimum(seconds // self.frame_seconds, len(self.marks) - 1).astype(int)
        owned = np.array([self.marks[frame] for frame in frames], bool)
        steps["speech"] &= owned
        steps["speech_power"] *= owned
        steps["main"] = self.power


class Debleed(Unreported):
    def __init__(self, recording: Multitrack, denoised: bool) -> None:
        """Tracks that will be `denoised` keep a steady noise while they are muted."""
        microphones = []
        for track, columns in zip(recording.tracks, recording.columns, strict=True):
            lead = track.fold.lead if track.fold and columns.stop - columns.start > 1 else 0
            microphones.append(Microphone(columns, columns.start + lead, not track.is_music))
        rate, self._channels, _ = recording.format
        self._separator = Separator(
            rate, microphones, recording.seating, recording.placing.apart, room_tone=denoised
        )
        hop = self._separator.hop
        self._chunker = Chunker(CHUNK * hop, CONTEXT * hop, CONTEXT * hop)
        self._fade, self._overhang = np.linspace(1, 0, hop)[:, None], np.empty((0, self._channels))
        powers = np.nan_to_num(10 ** (recording.seating.owners_db / 10))
        self.turns = [Turns(hop / rate, float(power)) for power in powers]
        self.latency = (CHUNK + CONTEXT) * hop

    def _cleaned(self, window: np.ndarray, span: slice) -> np.ndarray:
        """Two windows may judge their border differently, so one fades into the next."""
        bleed, talking = self._separator(window, span)
        bleed, first = bleed[span.start :], span.start // self._separator.hop
        for turns, marks in zip(self.turns, talking, strict=True):
            turns.marks += marks[first : first + CHUNK].tobytes()
        length, count = span.stop - span.start, len(self._overhang)
        bleed[:count] += self._fade[:count] * (self._overhang - bleed[:count])
        self._overhang = bleed[length:][: len(self._fade)].copy()
        cleaned = window[span] - bleed[:length]
        # What changed is rounded, so that later stages can queue it in half the memory.
        np.copyto(cleaned, cleaned.astype(np.float32), where=bleed[:length] != 0)
        return cleaned

    def _advance(self, block: np.ndarray, last: bool) -> np.ndarray:
        chunks = self._chunker.push(block, last)
        return np.concatenate([block[:0], *(self._cleaned(*chunk) for chunk in chunks)])

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._advance(block, last=False)

    def flush(self) -> np.ndarray:
        return self._advance(np.empty((0, self._channels)), last=True)

"""A first pass over the inputs: what kind of sound each track holds, and its sketch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.blocks import pieces
from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.estimation.tracks.fold import Fold, find_fold
from neuroekf_cli.estimation.tracks.sketch import Sketch
from neuroekf_cli.scene.analysis import Analysis
from neuroekf_cli.stages.chain import Follow
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.request import Request


@dataclass(frozen=True, eq=False)
class Source:
    """A file or an array. Its `blocks` can be gone through again."""

    name: str
    format: Format
    blocks: Iterable[np.ndarray]
    time_code: float | None = None  # Seconds since midnight at its first frame.


@dataclass(frozen=True, eq=False)
class Track:
    source: Source
    channel: int | None  # None if it is all of its source's channels.
    fold: Fold | None  # For several channels.
    sketch: Sketch
    frames: int
    speech: float  # Seconds, with the bleed.
    music: float

    @property
    def name(self) -> str:
        return self.source.name + ("" if self.channel is None else f" channel {self.channel + 1}")

    @property
    def is_music(self) -> bool:
        return self.music > 0 and self.music >= self.speech

    @property
    def is_talk(self) -> bool:
        return self.speech > 0 and not self.is_music

    @property
    def is_stereo(self) -> bool:
        """Music or ambience with a left and a right. A talker in two channels has neither."""
        two = self.fold is not None and len(self.fold.gains) == 2 and self.fold.wide
        return two and (self.music > 0 or not self.speech)


def splits(request: Request, formats: Sequence[Format]) -> bool:
    """Whether each channel is a track. One input alone can be meant in no other way."""
    split = request.separate_channels or len(formats) == 1
    count = sum(taken.channels for taken in formats) if split else len(formats)
    limits.check_tracks(count)
    if count == 1 and not request.mixdown:
        raise NeuroEKFError(
            f"{request.tracks_flag} needs two tracks or more. Name the other microphones too."
        )
    if split and count > len(formats) and request.mono and not request.mixdown:
        raise NeuroEKFError(
            f"{flag('mono')} would join the channels that are tracks. Use {flag('mixdown')}."
        )
    return split


def survey(source: Source, split: bool, folder: Path | None, follow: Follow | None) -> list[Track]:
    rate, channels, _ = source.format
    fold = None if split or channels == 1 else find_fold(source.blocks, rate, channels)
    columns = [fold.lead] if fold else range(channels)
    readers = {column: (Sketch(rate, folder), Analysis(rate, 1)) for column in columns}
    blocks = follow(f"reading {source.name}", rate, source.blocks) if follow else source.blocks
    frames = 0
    for piece in (piece for block in blocks for piece in pieces(block)):
        frames += len(piece)
        for column, (sketch, analysis) in readers.items():
            sketch.add(piece[:, column])
            analysis.add(piece[:, [column]])
    tracks = []
    for column, (sketch, analysis) in readers.items():
        sketch.add(np.empty(0), last=True)
        analysis.add(np.empty((0, 1)), last=True)
        scene = analysis.timeline
        speech, music = (scene.step_seconds * int(scene[:][k].sum()) for k in ("speech", "music"))
        channel = column if len(readers) > 1 else None
        tracks.append(
            Track(source, channel, fold, sketch, frames, speech * scene.has_speech, music)
        )
    return tracks

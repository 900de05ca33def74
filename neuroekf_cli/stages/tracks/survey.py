"""A first pass over the inputs: what kind of sound each track holds, and its sketch."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.blocks import pieces
from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.scene.analysis import timeline_of
from neuroekf_cli.stages.events import Events
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.protocol import Format
from neuroekf_cli.stages.recording import Source
from neuroekf_cli.stages.tracks.fold import Fold, find_fold
from neuroekf_cli.stages.tracks.sketch import HOP, RATE, Sketch

_EXCERPTS, _EXCERPT_SECONDS = 6, 8  # These tell talk from music.


@dataclass(frozen=True, eq=False)
class Track:
    source: Source
    channel: int | None  # None if it is all of its source's channels.
    fold: Fold | None  # For several channels.
    sketch: Sketch
    frames: int
    speech: float  # Seconds of words, with the bleed, in its loudest excerpts.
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


def splits(options: Options, formats: Sequence[Format]) -> bool:
    """Whether each channel is a track. One input alone can be meant in no other way."""
    split = options.separate_channels or len(formats) == 1
    count = sum(input_format.channels for input_format in formats) if split else len(formats)
    limits.check_tracks(count)
    if count == 1 and not options.mixdown:
        raise NeuroEKFError(
            f"{options.tracks_flag} needs two tracks or more. Name the other microphones too."
        )
    if split and count > len(formats) and options.mono and not options.mixdown:
        raise NeuroEKFError(
            f"{flag('mono')} would join the channels that are tracks. Use {flag('mixdown')}."
        )
    return split


def _excerpts(sketch: Sketch) -> Iterator[np.ndarray]:
    """The loudest stretch of each part of a track, or all of a short one."""
    size = _EXCERPT_SECONDS * RATE // HOP
    if len(sketch.power) <= _EXCERPTS * size:
        yield sketch.read(0, sketch.length)[:, None]
        return
    for part in np.array_split(np.arange(len(sketch.power)), _EXCERPTS):
        sums = np.r_[0, np.cumsum(np.sqrt(sketch.power[part]), dtype=float)]
        start = int(part[0] + (sums[size:] - sums[:-size]).argmax())
        yield sketch.read(start * HOP, size * HOP)[:, None]


def survey(source: Source, split: bool, folder: Path | None, events: Events) -> list[Track]:
    rate, channels, _ = source.format
    fold = None if split or channels == 1 else find_fold(source.blocks, rate, channels)
    sketches = {
        column: Sketch(rate, folder) for column in ([fold.lead] if fold else range(channels))
    }
    frames = 0
    for block in events.counted(f"reading {source.name}", rate, source.blocks):
        frames += len(block)
        for piece in pieces(block):
            for column, sketch in sketches.items():
                sketch.add(piece[:, column])
    tracks = []
    for column, sketch in sketches.items():
        sketch.add(np.empty(0), last=True)
        scene = timeline_of(_excerpts(sketch), RATE, 1)
        # Only words count, since a lone instrument may pass for singing.
        steps = scene[:]
        speech = scene.step_seconds * np.count_nonzero(steps["speech_power"]) * scene.has_speech
        music = scene.step_seconds * np.count_nonzero(steps["music"])
        channel = column if len(sketches) > 1 else None
        tracks.append(Track(source, channel, fold, sketch, frames, float(speech), float(music)))
    return tracks

"""What is to be done to each recording, checked once for the command and for Python."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.batch.plan import Route, named_output
from neuroekf_cli.dsp.blocks import between, tapped
from neuroekf_cli.enhancing.edit_list import check as check_edit_list
from neuroekf_cli.errors import NeuroEKFError, SettingError, about, flag, warnings_to
from neuroekf_cli.io.audio.bitrate import parse as parse_bitrate
from neuroekf_cli.io.audio.formats import PCM_KINDS, PIPE, extension
from neuroekf_cli.io.audio.reader import RawFormat, open_audio, read_audio
from neuroekf_cli.scoring.timeline import Span
from neuroekf_cli.stages.jingle_check import check_jingle
from neuroekf_cli.stages.noise_sample import measure_noise
from neuroekf_cli.stages.options import Options, checked_span
from neuroekf_cli.stages.protocol import Jingle, Jingles, NoiseSample
from neuroekf_cli.stages.registry import preset_subtype

_SPAN_SLACK_SECONDS = 0.05  # For a length that was read off in round figures.


def noise_stretch(blocks: Iterable[np.ndarray], rate: int, span: Span) -> Iterator[np.ndarray]:
    """A stretch that takes in the whole recording would have its speech count as noise."""
    start, end = (round(seconds * rate) for seconds in span)
    slack, lengths = round(_SPAN_SLACK_SECONDS * rate), [0]
    blocks = tapped(blocks, lambda block: lengths.append(lengths.pop() + len(block)))
    yield from between(blocks, start, end)
    next(blocks, None)
    if lengths[0] < end - slack or (start <= slack and lengths[0] <= end):
        raise NeuroEKFError(
            f"it is {lengths[0] / rate:.2f} s long, so {span[0]:g} to {span[1]:g} s "
            "cannot be its noise sample. Give a stretch within it that holds no speech."
        )


def read_noise(path: Path) -> NoiseSample:
    with open_audio(path) as reader, about(path):
        return measure_noise(reader.blocks(), reader.info.rate)


def _read_again(path: Path) -> tuple[np.ndarray, int]:
    with warnings_to(lambda _: None):
        samples, info = read_audio(path)
    return samples, info.rate


def _jingle(path: Path | None) -> Jingle | None:
    """It is read whole, so that a fault shows before any work."""
    if path is None:
        return None
    if path == PIPE or path.is_fifo():
        raise SettingError(f"{flag('intro')} and {flag('outro')} need a file, and not a pipe.")
    with open_audio(path) as reader, about(path):
        stereo = check_jingle(reader.blocks(), reader.info.rate)
    return Jingle(partial(_read_again, path.absolute()), stereo, str(path))


@dataclass(frozen=True)
class FileOptions:
    """The options for the sound, and what only files have: formats, and the extra outputs."""

    sound: Options
    noise_span: Span | None = None  # Of each input, which gives the options their noise.
    subtype: str | None = None
    output_rate: int | None = None
    raw: RawFormat | None = None
    removed: Route | None = None
    plot: Path | None = None
    bitrate: int | None = None
    tracks: tuple[int, ...] = ()  # Of a video's audio tracks, from 1.
    report: Path | None = None
    edit_list: Path | None = None
    clip_folder: Path | None = None

    @property
    def extras(self) -> list[Path | None]:
        """The outputs that only a single recording may have."""
        return [self.plot, self.removed and self.removed.output, self.edit_list]

    def subtype_of(self, route: Route) -> str | None:
        """A preset's gives way to a format that the user has named and that cannot hold it."""
        holds_pcm = (route.kind or extension(route.output) or "wav") in PCM_KINDS
        return self.subtype or (preset_subtype(self.sound.preset) if holds_pcm else None)

    @classmethod
    def checked(
        cls,
        options: Options,
        route: Route,
        *,
        noise: Path | Span | None,
        preview: Span | None,
        removed: Path | None,
        plot: Path | None,
        subtype: str | None,
        output_rate: int | None,
        bitrate: int | str | None,
        track: int | Sequence[int] = (),
        raw: RawFormat | None = None,
        report: Path | None = None,
        edit_list: Path | None = None,
        intro: Path | None = None,
        outro: Path | None = None,
        clip_folder: Path | None = None,
    ) -> FileOptions:
        """`route` is the first. `noise` is a file of noise alone, or a stretch of each input."""
        source = route.input
        span = None if noise is None or isinstance(noise, Path) else checked_span("noise", noise)
        if span and (source == PIPE or source.is_fifo()):
            raise SettingError(
                f"{flag('noise')} as a stretch needs a file. On a pipe, give a file of noise."
            )
        if options.tracks_flag and (removed or plot):
            raise SettingError(
                f"{flag('removed')} and {flag('plot')} take one track. Leave them out with "
                f"{options.tracks_flag}."
            )
        if PIPE in (removed, plot, edit_list):
            raise SettingError("Only the enhanced audio can go to a pipe. Name a file.")
        if output_rate is not None and output_rate not in range(
            limits.MIN_RATE, limits.MAX_RATE + 1
        ):
            raise SettingError(
                f"output_rate must be from {limits.MIN_RATE} to {limits.MAX_RATE} Hz."
            )
        tracks = tuple(dict.fromkeys(track if isinstance(track, Sequence) else [track]))
        for number in tracks:
            limits.check_whole("track", number, 1, 1000)
        if edit_list:
            check_edit_list(edit_list, [part.input for part in route.parts])
        options = replace(
            options,
            noise=read_noise(noise) if isinstance(noise, Path) else None,
            preview=None if preview is None else checked_span("preview", preview),
        )
        return cls(
            options.with_jingles(Jingles(_jingle(intro), _jingle(outro))),
            span,
            subtype and subtype.upper(),
            output_rate and int(output_rate),
            raw,
            named_output(source, removed, None) if removed else None,
            plot,
            None if bitrate is None else parse_bitrate(str(bitrate)),
            tracks,
            report,
            edit_list,
            clip_folder,
        )

"""The tracks of one recording, at one rate and in step, as the channels of one stream."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, chain, pairwise, repeat
from pathlib import Path

import numpy as np

from neuroekf_cli.dsp.blocks import FrameQueue, between
from neuroekf_cli.errors import flag, warn
from neuroekf_cli.estimation.tracks.clocks import Clock
from neuroekf_cli.estimation.tracks.seating import find_seating
from neuroekf_cli.stages.chain import Chain, Follow
from neuroekf_cli.stages.protocol import Format, Report, Stage
from neuroekf_cli.stages.request import Request
from neuroekf_cli.stages.tracks.mono import Mono
from neuroekf_cli.stages.tracks.placing import place
from neuroekf_cli.stages.tracks.survey import Source, Track, splits, survey
from neuroekf_cli.stages.wrappers import joined_reports

_BLOCK = 1 << 14
_NOTICED_SECONDS = 0.05
Mending = Callable[[Format, float], Stage]  # For a source that starts so many seconds in.


def _resampled(
    blocks: Iterable[np.ndarray], channels: int, rate: float, new_rate: int
) -> Iterator[np.ndarray]:
    import soxr

    stream = soxr.ResampleStream(rate, new_rate, channels, "float64", "VHQ")
    yield from (stream.resample_chunk(np.ascontiguousarray(block)) for block in blocks)
    yield stream.resample_chunk(np.empty((0, channels)), last=True)


def _width(track: Track, request: Request) -> int:
    if not track.fold or request.mono or (request.mixdown and not track.is_stereo):
        return 1
    return track.source.format.channels


class Recording:
    """Making one goes through all the sources, and refuses tracks that do not fit together.

    It has the highest of their rates, and lasts from the first one's start to the last one's end.
    With `pictured`, it starts with the first source instead, whose picture it must fit.
    """

    def __init__(
        self,
        request: Request,
        sources: Sequence[Source],
        folder: Path | None = None,
        follow: Follow | None = None,
        pictured: bool = False,
    ) -> None:
        split = splits(request, [source.format for source in sources])
        self.tracks = [t for source in sources for t in survey(source, split, folder, follow)]
        self.placing = place(self.tracks, request.align, with_first=pictured)
        sketches = [track.sketch for track in self.tracks]
        self.seating = find_seating(
            sketches, self.placing.clocks, self.placing.hears, summed=request.mixdown
        )
        edges = [0, *accumulate(_width(track, request) for track in self.tracks)]
        self.columns = [slice(*pair) for pair in pairwise(edges)]
        self.format = Format(rate := max(source.format.rate for source in sources), edges[-1])
        self.spans = []  # The frames of the stream that each track fills.
        for track, clock in zip(self.tracks, self.placing.clocks, strict=True):
            start = round(clock.inverse().lag * rate)
            length = track.frames * rate / track.source.format.rate / (1 + clock.drift)
            self.spans.append(slice(start, start + round(length)))
            if start < -_NOTICED_SECONDS * rate:
                warn(
                    f"{track.name}: its first {-start / rate:.1f} s come before the picture, and "
                    f"are left out. Add {flag('format', 'wav')} to mix all of the sound."
                )
        self.frames = max(span.stop for span in self.spans)
        self._menders: list[Stage] = []

    def _read(self, members: list[int], mending: Mending | None) -> FrameQueue:
        """For tracks of one source and one clock. Silence comes before and after."""
        track, start = self.tracks[members[0]], self.spans[members[0]].start
        blocks, taken, stages = track.source.blocks, track.source.format, dict[str, Stage]()
        if track.channel is not None:
            channels = np.array([self.tracks[i].channel for i in members])
            blocks, taken = (b[:, channels] for b in blocks), Format(taken.rate, len(members))
        if mending:
            stages["mending"] = mending(taken, start / self.format.rate)
            self._menders.append(stages["mending"])
        columns = self.columns[members[0]]
        if track.fold and columns.stop - columns.start == 1:
            stages["mono"] = Mono(taken, track.fold)
        front = Chain(stages, taken)
        blocks, width = front.run(blocks), front.output.channels
        rate = taken.rate * (1 + self.placing.clocks[members[0]].drift)
        if rate != self.format.rate:
            blocks = _resampled(blocks, width, rate, self.format.rate)
        silence = np.zeros((_BLOCK, width))
        lead_in = (silence[: start - at] for at in range(0, start, _BLOCK))
        return FrameQueue(
            width, chain(lead_in, between(blocks, max(0, -start), None), repeat(silence))
        )

    def blocks(self, mending: Mending | None = None) -> Iterator[np.ndarray]:
        """`mending` gets each source's samples as they were recorded."""
        groups: dict[tuple[Source, Clock], list[int]] = {}
        for i, track in enumerate(self.tracks):
            groups.setdefault((track.source, self.placing.clocks[i]), []).append(i)
        queues = [self._read(members, mending) for members in groups.values()]
        places = [np.r_[tuple(self.columns[i] for i in members)] for members in groups.values()]
        for at in range(0, self.frames, _BLOCK):
            block = np.empty((min(_BLOCK, self.frames - at), self.format.channels))
            for queue, columns in zip(queues, places, strict=True):
                block[:, columns] = queue.take(len(block))
            yield block

    def mended(self) -> dict[str, Report]:
        return joined_reports(self._menders, "mending") if self._menders else {}

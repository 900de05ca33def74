"""From a request and a recording's tracks to their chain.

The bleed goes before any track's scene is analysed, or `--level` would raise it as speech. Each
track is then cleaned and levelled alone. The later steps act on all of them together.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from neuroekf_cli.scoring.moments import MOST_MOMENTS, Moment, MomentFinder
from neuroekf_cli.scoring.timeline import Span
from neuroekf_cli.stages import assembly
from neuroekf_cli.stages.assembly import RunConditions
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.listening import Listening
from neuroekf_cli.stages.protocol import Blueprint, Format, NoiseSample, Report, Stage
from neuroekf_cli.stages.registry import FINISHING
from neuroekf_cli.stages.request import Request
from neuroekf_cli.stages.settings import StageSettings
from neuroekf_cli.stages.tracks.debleed import Debleed
from neuroekf_cli.stages.tracks.each import EachTrack, Metered
from neuroekf_cli.stages.tracks.mix import Mix, make_up_db
from neuroekf_cli.stages.tracks.owned import OwnedScene, Turns
from neuroekf_cli.stages.tracks.recording import Recording

_OF_A_TRACK = [name for name in FINISHING[: FINISHING.index("level") + 1] if name != "resample"]
_OF_ALL = [name for name in FINISHING if name not in _OF_A_TRACK]


def _from(start: float, spans: Sequence[Span]) -> tuple[Span, ...]:
    return tuple((first - start, end - start) for first, end in spans if end > start)


class _Strip:
    """One track's chain, as on a mixing desk."""

    def __init__(
        self, request: Request, taken: Format, conditions: RunConditions, turns: Turns | None
    ) -> None:
        conditions = replace(conditions, watch=lambda before, after: self.finder.add(before, after))
        stages, base = assembly.cleaned(request, taken, conditions, listen=True)
        own = replace(
            base, stored=False, scene=OwnedScene(base.scene, turns) if turns else base.scene
        )
        stages |= assembly.finishing(request, own, conditions, _OF_A_TRACK)
        self.level = Metered(stages["level"]) if "level" in stages else None
        self.chain = Chain(stages | ({"level": self.level} if self.level else {}), taken)
        self.scene = base.scene
        self.finder = MomentFinder(taken.rate, self.scene, dried="dereverb" in request.steps)


class Episode:
    """`run` gives the mix, or else all the tracks in the recording's columns."""

    def __init__(self, request: Request, recording: Recording, conditions: RunConditions) -> None:
        self._request, self._recording, self._follow = request, recording, conditions.follow
        taken, columns = recording.format, recording.columns
        self._start, end = conditions.preview or (0.0, np.inf)
        self.frames = round(min(end * taken.rate, recording.frames)) - round(
            self._start * taken.rate
        )
        own = replace(
            assembly.after_mending(request),
            separate_channels=False,
            spare=tuple(span for span in request.spare if span[0] < end),
        )
        stages: dict[str, Stage] = {}
        hears, turns = recording.seating.hears, dict[int, Turns]()
        if (request.mixdown or request.debleed) and hears.any():
            stages["debleed"] = debleed = Debleed(recording, request.denoises)
            talkers = (i for i, track in enumerate(recording.tracks) if not track.is_music)
            turns = {i: debleed.turns[i] for i in talkers if hears[i].any()}
        self._strips = [
            _Strip(
                own, Format(taken.rate, c.stop - c.start), self._share(conditions, c), turns.get(i)
            )
            for i, c in enumerate(columns)
        ]
        names = [track.name for track in recording.tracks]
        chains = [strip.chain for strip in self._strips]
        stages["tracks"] = EachTrack(chains, columns, names, conditions.threads)
        self._gains_db = [0.0] * len(columns)
        if request.mixdown:
            if "level" not in request.steps:
                self._gains_db = make_up_db(recording.seating)
            stages["mix"] = Mix(columns, self._gains_db)
        given = Chain(stages, taken).output
        spared = _from(self._start, request.spare)
        stages["scene"] = listening = Listening(
            given, request.music, spared, request.isolate, apart=False
        )
        self._scene = listening.timeline
        base = Blueprint(*given[:2], StageSettings(), threads=conditions.threads, scene=self._scene)
        base = replace(base, stored="loudness" in request.steps)
        stages |= assembly.finishing(request, base, conditions, _OF_ALL)
        if conditions.bounded:
            given = Chain(stages, taken).output
            stages |= assembly.fitting(request, given, conditions.piped, summed=request.mixdown)
        self.chain = Chain(stages, taken, conditions.folder, conditions.follow)

    def _share(self, conditions: RunConditions, columns: slice) -> RunConditions:
        noise = conditions.noise
        if noise and len(noise.power) == self._recording.format.channels:
            noise = NoiseSample(noise.power[columns], noise.rate)
        return replace(conditions, noise=noise, threads=1)

    def _mending(self, taken: Format, start: float) -> Stage:
        split = any(track.channel is not None for track in self._recording.tracks)
        request = replace(self._request, separate_channels=split)
        return assembly.mending(request, taken, _from(start, request.spare))

    def run(self) -> Iterator[np.ndarray]:
        blocks = self._recording.blocks(self._mending)
        rate = self._recording.format.rate
        return self.chain.run(self._follow("cleaning", rate, blocks) if self._follow else blocks)

    def report(self) -> dict[str, Report]:
        return self._recording.mended() | self.chain.report()

    def scene(self) -> dict[str, Any]:
        scene = self._scene.describe(self.frames / self._recording.format.rate)
        for passage in scene["passages"]:
            passage |= {edge: round(passage[edge] + self._start, 3) for edge in ("start", "end")}
        return scene | {"noise_before": None, "noise_after": None}

    def moments(self) -> list[Moment]:
        """What cleaning took from any track, which is not its bleed."""
        found = [moment for strip in self._strips for moment in strip.finder.moments(self._start)]
        found.sort(key=lambda moment: (not moment["voice_like"], -moment["removed_db"]))
        return sorted(found[:MOST_MOMENTS], key=lambda moment: -moment["removed_db"])

    def tracks(self) -> list[dict[str, Any]]:
        recording, records = self._recording, []
        for i, (track, strip) in enumerate(zip(recording.tracks, self._strips, strict=True)):
            scene = strip.scene.describe(self.frames / recording.format.rate)
            records.append(
                {
                    "input": track.source.name,
                    "channel": None if track.channel is None else track.channel + 1,
                    "talking_seconds": scene["speech_seconds"],
                    "music_seconds": scene["music_seconds"],
                    "gain_db": strip.level.gain_db if strip.level else self._gains_db[i],
                    "offset_seconds": recording.spans[i].start / recording.format.rate,
                    "drift_ppm": 1e6 * recording.placing.clocks[i].drift,
                    "aligned_by": recording.placing.clues[i],
                }
            )
        return records

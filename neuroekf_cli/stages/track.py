"""One track's stages, as on a mixing desk: mend, fold, analyse, clean, and set tone and level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from neuroekf_cli.dsp.stft import hop_size
from neuroekf_cli.scoring.timeline import Timeline
from neuroekf_cli.stages import assembly, registry
from neuroekf_cli.stages.assembly import Bare
from neuroekf_cli.stages.bypass import Sparing, StartingLate, Watched
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.events import Cleaned
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.overlap import overlapped
from neuroekf_cli.stages.plumbing import Excerpt, Resample, previewed
from neuroekf_cli.stages.protocol import Format, Stage
from neuroekf_cli.stages.recording import Recording
from neuroekf_cli.stages.scene_analysis import SceneAnalysis
from neuroekf_cli.stages.tracks.mono import FoldSearch

_PREVIEW_LEAD_SECONDS = 10


class TrackChain:
    """`scene` counts from the first frame of a preview. It is empty unless it is `analysed`."""

    def __init__(self, options: Options, recording: Recording, index: int, bare: Bare) -> None:
        self._options, self._index, self._events = options, index, bare.events
        self.analysed = options.needs_scene or recording.has_tracks
        self._whole, self._each = options.timeline(), list[Timeline]()
        self.stages: dict[str, Stage] = {}
        # The fold comes first, so that the scene is the output's, unless each channel is a talker.
        search = FoldSearch(bare.format) if options.mono and bare.channels > 1 else None
        if search and not options.separate_channels:
            self.stages["mono"] = search
            self._add_cleaning(bare, search)
        else:
            self._add_cleaning(bare, None)
            if search:
                self.stages |= {"mono": search, "folding": search.folding()}
        self.scene = recording.own_scene(index, self._whole.shifted(options.start))
        output = Chain(self.stages, bare.format).output
        # What follows runs at the output's rate, since resampling would move the peaks.
        if (rate := bare.destination.rate or max(output.rate, options.least_rate)) != output.rate:
            self.stages["resample"], output = Resample(output, rate), output._replace(rate=rate)
        bare = replace(bare, format=output, scene=self.scene)
        between = options.among(registry.AFTER_DENOISING + registry.FOR_EACH_TRACK[:-1])
        if options.denoises and list(self.stages) == ["cleaning"] and not between:
            bare = replace(bare, arrives_in=hop_size(bare.rate) if options.method.live else 1)
        self.stages |= assembly.steps(options, registry.FOR_EACH_TRACK, bare)

    def _after_the_scene(self, bare: Bare) -> Stage:
        """In a preview it begins only as early as its stages need."""
        stage = assembly.cleaning(self._options, replace(bare, scene=self._whole), self._each)
        start = round(self._options.start * bare.rate)
        lead = max(0, start - max(_PREVIEW_LEAD_SECONDS * bare.rate, stage.history))
        if not (lead := lead - lead % stage.period):
            return stage
        whole, *each = (scene.shifted(lead / bare.rate) for scene in (self._whole, *self._each))
        late = assembly.cleaning(self._options, replace(bare, scene=whole), each)
        return StartingLate(late, bare.format, lead)

    def _add_cleaning(self, bare: Bare, search: FoldSearch | None) -> None:
        options, input_format = self._options, bare.format
        threads = 1 if options.preview or bare.destination.piped else bare.threads
        parts = {
            "mending": overlapped(assembly.mending(options, input_format), input_format, threads)
        }
        if search:
            parts["folding"] = search.folding()
            bare = replace(bare, format=Format(bare.rate, 1))
        if self.analysed:
            parts["scene"] = analysis = SceneAnalysis(bare.format, options)
            self._whole, self._each = analysis.timeline, analysis.each
        parts["rest"] = overlapped(self._after_the_scene(bare), bare.format, threads)
        self.cleaned_format = bare.format
        stage: Stage = Chain(parts, input_format)
        if options.spare:
            stage = Sparing(stage, input_format, self._whole, search.folding() if search else None)
        if self._events.wanted(Cleaned):
            self._excerpts = [previewed(bare.format, options.preview) for _ in range(2)]
            stage = Watched(stage, input_format, self._tell, search.folding() if search else None)
        self.stages["cleaning"] = stage
        if options.preview:
            self.stages["preview"] = previewed(bare.format, options.preview)

    def _tell(self, before: np.ndarray, after: np.ndarray) -> None:
        if self._options.preview:
            before, after = map(Excerpt.process, self._excerpts, (before, after))
        if len(before):
            self._events.emit(Cleaned(self._index, before, after))

"""Audio in, its timeline out. The detector says what is heard, and `reading` what that means."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.scene import bands, detector, hiss
from neuroekf_cli.scene.bands import FRAMES_PER_STEP
from neuroekf_cli.scene.detector import FINDINGS, FRONT_CONTEXT
from neuroekf_cli.scene.reading import Reader
from neuroekf_cli.scoring.timeline import HISS_BANDS, Timeline

# In steps of 64 ms. Each 6 s are judged with 12 s ahead, and with the 8 s before them, of which
# the reading remembers 29 s.
_CHUNK, _AHEAD, _DETECTORS_PAST, _READINGS_PAST = 96, 192, 128, 448
LATENCY_STEPS = _CHUNK + _AHEAD + FRONT_CONTEXT + 1

_FRAME = np.dtype(
    [
        ("features", "f4", (bands.PLANES, bands.BANDS)),
        ("power", "f8"),
        ("treble", "f8"),
        ("levels", "f4", HISS_BANDS),
    ]
)


def _steps(frames: np.ndarray, span: slice) -> np.ndarray:
    """For each step in the span: its frames' powers, its treble, hiss levels and sound."""
    frames = np.concatenate([frames, frames[len(frames) // FRAMES_PER_STEP * FRAMES_PER_STEP :]])
    paired = frames.reshape(-1, FRAMES_PER_STEP)
    sounds = detector.sounds(np.ascontiguousarray(frames["features"]))
    rows = np.column_stack(
        [paired["power"], paired["treble"].mean(1), paired["levels"].mean(1), sounds]
    )
    return rows[span.start // FRAMES_PER_STEP : -(-span.stop // FRAMES_PER_STEP)]


class Analysis:
    """`music` is `auto`, `keep` or `remove`. With `isolate`, talk behind the conversation is noise.

    Block size does not change the timeline.
    """

    def __init__(
        self,
        rate: int,
        channels: int,
        music: str = "auto",
        isolate: bool = False,
        timeline: Timeline | None = None,
    ) -> None:
        self._spectrum, self._features = bands.Spectrum(rate, channels), bands.Features()
        self._reader, self._hiss = Reader(music, isolate), hiss.HissFinder()
        self.step = self._spectrum.step
        self.timeline = Timeline() if timeline is None else timeline
        self.timeline.step_seconds = self.step / rate
        sizes = (_CHUNK, FRONT_CONTEXT, FRONT_CONTEXT)
        self._windows = Chunker(*(FRAMES_PER_STEP * size for size in sizes))
        self._views = Chunker(_CHUNK, _DETECTORS_PAST, _AHEAD)
        self._found, self._levels = np.empty(0, FINDINGS), np.empty((0, HISS_BANDS))
        self._treble = np.empty(0)

    def _judge(self, view: np.ndarray, span: slice) -> None:
        powers, treble, levels, sounds = np.hsplit(
            view, np.cumsum([FRAMES_PER_STEP, 1, HISS_BANDS])
        )
        treble = np.concatenate([self._treble, treble[span.start :, 0]])
        found = np.concatenate([self._found, detector.findings(sounds, powers)[span.start :]])
        levels = np.concatenate([self._levels, levels[span.start :]])
        span = slice(len(self._found), len(self._found) + span.stop - span.start)
        steps = self._reader(found, treble, span)
        rest = found["words_power"] + found["wordless_power"] + found["music_power"]
        steps["hiss"][span] = self._hiss(levels, steps["music"], found["noise_power"] > rest, span)
        self.timeline.extend(steps[span])
        past = slice(max(0, span.stop - _READINGS_PAST), span.stop)
        self._found, self._levels, self._treble = found[past], levels[past], treble[past]

    def add(self, block: np.ndarray, last: bool = False) -> None:
        spectrum = self._spectrum(block, last)
        frames, powers = np.empty(len(spectrum), _FRAME), bands.in_bands(spectrum)
        frames["features"], frames["power"] = self._features(powers), powers @ bands.WEIGHTS
        frames["treble"], frames["levels"] = powers @ bands.TREBLE_WEIGHTS, hiss.levels(spectrum)
        steps = [_steps(*window) for window in self._windows.push(frames, last)]
        for view in self._views.push(np.concatenate(steps) if steps else np.empty(0), last):
            self._judge(*view)


def timeline_of(blocks: Iterable[np.ndarray], rate: int, channels: int) -> Timeline:
    analysis = Analysis(rate, channels)
    for block in blocks:
        analysis.add(block)
    analysis.add(np.empty((0, channels)), last=True)
    return analysis.timeline

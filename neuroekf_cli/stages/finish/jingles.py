"""`--intro` and `--outro`: music before and after the talk, which runs under its first and last
words. Powers are K-weighted, in the steps of `Sounds`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from neuroekf_cli.dsp.blocks import tapped
from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.dsp.smoothing import moving_average
from neuroekf_cli.dsp.time_map import Span
from neuroekf_cli.scoring.loudness import WeightedPower, power_of
from neuroekf_cli.stages.finish.cutting import Cutting
from neuroekf_cli.stages.finish.sounds import Sounds, step_frames
from neuroekf_cli.stages.protocol import Blueprint, Format, Jingle, Jingles, Report
from neuroekf_cli.stages.tracks.ducking import UNDER_SPEECH

_OVERLAP, _DUCKING, _MARGIN = 4.0, 0.8, 0.2  # Seconds.
_LEAST_DUCKING = 10 ** (-12 / 20)
_MOMENTARY, _SHORT_TERM = 13, 94  # Steps: 0.4 and 3 s.
_FADED = 1e-4  # Of a jingle's loudest moment.


class _Music:
    """A jingle in the output's format. `end` is the second at which it has died away."""

    def __init__(self, jingle: Jingle, output: Format) -> None:
        samples, rate = jingle.load()
        if samples.shape[1] != 2 or output.channels == 1:
            samples = samples.mean(1, keepdims=True).repeat(min(2, output.channels), 1)
        self._rate, self._channels = output.rate, output.channels
        self._samples, step = resample(samples, rate, output.rate), step_frames(output.rate)
        meter = WeightedPower(output.rate, np.ones(samples.shape[1]), step)
        self._powers = meter(np.pad(self._samples, ((0, step), (0, 0))))
        self._step_seconds, self.seconds = step / output.rate, len(self._samples) / output.rate
        heard = np.flatnonzero(self._powers >= _FADED * self._powers.max())
        self.start = heard[0] * self._step_seconds
        self.end = min(self.seconds, (heard[-1] + 1) * self._step_seconds)
        self.gain, self._first, self._corners, self._gains = 1.0, 0, [0.0], [0.0]

    def _loudest(self, length: int, span: Span) -> float:
        first, last = (max(0, int(seconds / self._step_seconds)) for seconds in span)
        return moving_average(self._powers, length)[first : last + 1].max(initial=0) + 1e-30

    def level(self, speech: float) -> None:
        self.gain = min(1.0, float(speech / self._loudest(_SHORT_TERM, (0, self.seconds))) ** 0.5)

    def ducked(self, speech: float, span: Span) -> float:
        """The gain for this stretch of it, under words of that power."""
        needed = float(UNDER_SPEECH * speech / self._loudest(_MOMENTARY, span)) ** 0.5
        return min(_LEAST_DUCKING * self.gain, needed)

    def place(self, start: float, fader: dict[float, float]) -> None:
        """`start` is a second of the output, and `fader` has the gain at some of its own."""
        self._first = round(start * self._rate)
        self._corners, self._gains = list(fader), list(fader.values())

    def add_to(self, block: np.ndarray, position: int) -> None:
        start = max(0, position - self._first)
        part = self._samples[start : max(0, position + len(block) - self._first)]
        gains = np.interp((start + np.arange(len(part))) / self._rate, self._corners, self._gains)
        target = block[max(0, self._first - position) :][: len(part), : part.shape[1]]
        target += part * gains[:, None]

    def last_frame(self, seconds: float) -> int:
        return self._first + round(seconds * self._rate)


class Joining(Cutting):
    """Silence at the talk's ends that would outlast the music is cut."""

    relevels = True

    def __init__(self, blueprint: Blueprint[Jingles], width: int) -> None:
        """With a `width` over its input's, a mono talk goes into the middle of stereo music."""
        super().__init__(blueprint)
        self._output = (
            blueprint.format if width <= blueprint.channels else Format(self._rate, width)
        )
        self._intro, self._outro = (
            jingle and _Music(jingle, self._output) for jingle in blueprint.settings
        )
        self._powers = [np.empty(0)]
        self._given = self._owed = self._end = 0  # Frames.

    def gives(self, input_format: Format) -> Format:
        return self._output

    def _overlap_of(self, music: _Music) -> float:
        first, last = self._talk
        return min(_OVERLAP, (music.end - music.start) / 3, (last - first) / 2)

    def _choose(self, sounds: Sounds) -> Iterator[Span]:
        whole = np.array([[0, sounds.seconds]])
        talk, everything = map(sounds.spans, (sounds.speech | sounds.music, sounds.everything()))
        talk, everything = (talk, everything) if len(talk) else (whole, whole)
        self._sounds, self._talk = sounds, (float(talk[0, 0]), float(talk[-1, 1]))
        if music := self._intro:
            begins = self._talk[0] + self._overlap_of(music) - music.end
            yield 0, min(begins, everything[0, 0] - _MARGIN)
        if music := self._outro:
            ends = self._talk[1] - self._overlap_of(music) + music.seconds - music.start
            yield max(ends, everything[-1, 1] + _MARGIN), sounds.seconds

    def _speech(self, start: float, end: float) -> float:
        """The power of the words in this stretch, or infinity if there are none."""
        steps = slice(*(round(seconds / self._sounds.step_seconds) for seconds in (start, end)))
        powers = np.concatenate([*self._powers, [0]])[: len(self._sounds.speech)]
        spoken = powers[steps][self._sounds.speech[steps]]
        return power_of(spoken, _MOMENTARY) if spoken.any() else np.inf

    def _place_intro(self, music: _Music, first: float) -> None:
        """`first` is the time of the first words, once the silence before them is cut."""
        overlap, start = self._overlap_of(music), self._talk[0]
        self._owed = max(0, round((music.end - overlap - first) * self._rate))
        self._time_map.lead = self._owed / self._rate
        words = min(first + self._time_map.lead, music.end) - _MARGIN / 2
        low = music.ducked(self._speech(start, start + overlap), (words, music.end))
        fader = {
            words - _DUCKING: music.gain,
            words: low,
            (words + music.end) / 2: low,
            music.end: 0,
        }
        music.place(0, fader if first < music.end else {0: music.gain})

    def _place_outro(self, music: _Music, last: float) -> None:
        overlap, end = self._overlap_of(music), self._talk[1]
        words = music.start + overlap + _MARGIN / 2
        low = music.ducked(self._speech(end - overlap, end), (music.start, words))
        fader = {
            music.start: 0,
            (music.start + words) / 2: low,
            words: low,
            words + _DUCKING: music.gain,
        }
        music.place(last - overlap - music.start, fader)
        self._end = music.last_frame(music.seconds)

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        meter = WeightedPower(self._rate, np.ones(self._channels), step_frames(self._rate))
        super().measure(tapped(recording, lambda block: self._powers.append(meter(block))))
        gone = sum(end for start, end in self.cuts if not start)
        for music in filter(None, (self._intro, self._outro)):
            music.level(self._speech(*self._talk))
        if self._intro:
            self._place_intro(self._intro, self._talk[0] - gone)
            self._end = self._intro.last_frame(self._intro.end)
        if self._outro:
            self._place_outro(self._outro, self._talk[1] - gone + self._time_map.lead)

    def _with_music(self, talk: np.ndarray) -> np.ndarray:
        if talk.shape[1] < self._output.channels:
            talk = talk.repeat(self._output.channels, 1) / self._output.channels**0.5
        block, self._owed = np.pad(talk, ((self._owed, 0), (0, 0))), 0
        for music in filter(None, (self._intro, self._outro)):
            music.add_to(block, self._given)
        self._given += len(block)
        return block

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._with_music(super().process(block))

    def flush(self) -> np.ndarray:
        return self._with_music(np.zeros((max(0, self._end - self._given), self._channels)))

    def reports(self, name: str) -> dict[str, Report]:
        found = {}
        if self._intro:
            gain_db = 20 * np.log10(self._intro.gain)
            found["intro"] = {"seconds": self._time_map.lead, "gain_db": float(gain_db)}
        if self._outro:
            talk = self._seen / self._rate - sum(end - start for start, end in self.cuts)
            added = self._given / self._rate - talk - self._time_map.lead
            found["outro"] = {"seconds": added, "gain_db": float(20 * np.log10(self._outro.gain))}
        return found

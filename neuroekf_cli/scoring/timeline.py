"""What the scene analysis found, step by step, as the stages and scores read it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from neuroekf_cli.dsp.runs import closed, runs
from neuroekf_cli.dsp.time_map import Span

HISS_BANDS, NO_HISS = 29, -60.0

# Powers are K-weighted mean squares up to 8 kHz, as the mean of the channels.
STEP = np.dtype(
    [
        ("speech", bool),  # Someone speaks, laughs or whispers, whatever else is heard.
        ("music", bool),  # Programme music plays, alone or as a bed.
        ("presence", bool),  # Somebody may be heard, or is about to be.
        ("sibilant", bool),  # Someone holds an "s", as in a stammer.
        ("logits", "f2", 2),  # The detector's, of words and of a person's other sounds.
        ("speech_power", "f4"),  # 0 without words.
        ("music_level", "f4"),  # The power of the programme music's loudest 3 s so far.
        ("main", "f4"),  # The main voice's power, held through pauses. 0 until one is in view.
        ("talker", "f4"),  # The same, or the lower power of whoever has the turn.
        ("hiss", "f2", HISS_BANDS),  # The steady noise under programme music. See `scene.hiss`.
        ("floor", "f4"),  # The steady noise's power over the last half minute.
    ]
)
FADE_STEPS = 4  # Kept music fades in and out over so many, outside its passage.
_SPARE_FADE_SECONDS = 0.05
_LEAST_SPEECH_SECONDS = 0.25
_SENTENCE_GAP_SECONDS = 1.0  # A passage of speech holds pauses up to this.


class Timeline:
    """It grows ahead of the audio, so a stage can read it for all that the stage has been given.

    That is 5 MB for an hour. Times count from the stage's first frame: see `shifted`.
    """

    def __init__(self, spared: Sequence[Span] = (), previewed: Span | None = None) -> None:
        self.spared, self._previewed = spared, previewed or (0, np.inf)
        self.step_seconds, self.origin = 0.064, 0.0  # The analysis sets the exact step.
        self._bytes = bytearray()
        self._adjust: Callable[[np.ndarray, np.ndarray], object] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Timeline:
        """A stage's copy reads the same timeline, which goes on growing."""
        return self

    def extend(self, steps: np.ndarray) -> None:
        self._bytes += steps.astype(STEP).tobytes()

    def __len__(self) -> int:
        return len(self._bytes) // STEP.itemsize

    def __getitem__(self, steps: slice) -> np.ndarray:
        """By their number in the whole recording."""
        start, stop, _ = steps.indices(len(self))
        return np.frombuffer(self._bytes[start * STEP.itemsize : stop * STEP.itemsize], STEP)

    def shifted(self, seconds: float) -> Timeline:
        """The same timeline, for a stage whose audio starts so much later, as in a preview."""
        view = copy.copy(self)
        view.origin += seconds
        return view

    def adjusted(self, adjust: Callable[[np.ndarray, np.ndarray], object]) -> Timeline:
        """The same timeline, whose steps pass through `adjust`, with their times, in `at`."""
        view = copy.copy(self)
        view._adjust = adjust
        return view

    def join(self, tracks: Sequence[Timeline]) -> None:
        """Fills it with what these hold together."""
        self.step_seconds = tracks[0].step_seconds
        times = (np.arange(max(map(len, tracks))) + 0.5) * self.step_seconds
        steps = np.zeros(len(times), STEP)
        for track in tracks:
            own = track.at(times - track.origin)
            for name in ("speech", "music", "presence", "speech_power", "music_level", "main"):
                steps[name] = np.maximum(steps[name], own[name])
        self.extend(steps)

    def index(self, seconds: np.ndarray) -> np.ndarray:
        """The number of the step at each time, or of the nearest."""
        found = np.floor((seconds + self.origin) / self.step_seconds + 1e-9)
        return found.clip(0, len(self) - 1).astype(int)

    def at(self, seconds: np.ndarray) -> np.ndarray:
        """The step at each of these rising times."""
        if not len(self) or not len(seconds):
            return np.zeros(len(seconds), STEP)
        index = self.index(seconds)
        steps = self[index[0] : index[-1] + 1][index - index[0]]
        if self._adjust:
            self._adjust(steps, seconds + self.origin)
        return steps

    def interpolated(self, name: str, seconds: np.ndarray) -> np.ndarray:
        """A field at each of these rising times, on a line between the middles of its steps."""
        half = self.step_seconds / 2
        before, after = (
            self.at(seconds + shift)[name].astype(np.float32) for shift in (-half, half)
        )
        share = np.float32(((seconds - half + self.origin) / self.step_seconds + 1e-9) % 1)
        return (before.T + share * (after - before).T).T

    def _within(self, spans: Iterable[Span], fade: float, seconds: np.ndarray) -> np.ndarray:
        times, share = seconds + self.origin, np.zeros(len(seconds))
        for start, end in spans if len(times) else ():
            if start - fade < times[-1] and end + fade > times[0]:
                corners = (start - fade, start, end, end + fade)
                share = np.maximum(share, np.interp(times, corners, (0, 1, 1, 0)))
        return share

    def spare(self, seconds: np.ndarray) -> np.ndarray:
        """At each of these rising times: 1 in a stretch that the user has spared, else 0."""
        return self._within(self.spared, _SPARE_FADE_SECONDS, seconds)

    def is_delivered(self, seconds: np.ndarray) -> np.ndarray:
        """Whether what a stage changes at these rising times reaches the output."""
        start, end = np.subtract(self._previewed, self.origin)
        return (seconds >= start) & (seconds < end) & (self.spare(seconds) < 1)

    def music(self, seconds: np.ndarray) -> np.ndarray:
        """The same for programme music."""
        if not len(self) or not len(seconds):
            return np.zeros(len(seconds))
        first, last = self.index(seconds[[0, -1]])
        first = max(0, first - FADE_STEPS - 1)
        music = self[first : last + FADE_STEPS + 1]["music"]
        passages = (first + np.column_stack(runs(music))) * self.step_seconds
        return self._within(passages, FADE_STEPS * self.step_seconds, seconds)

    def kept(self, seconds: np.ndarray) -> np.ndarray:
        """The same for both, which no stage may treat as speech or as a pause."""
        return np.maximum(self.music(seconds), self.spare(seconds))

    @property
    def has_speech(self) -> bool:
        return bool(self[:]["speech"].sum() * self.step_seconds >= _LEAST_SPEECH_SECONDS)

    def describe(self, seconds: float) -> dict[str, Any]:
        """The first so many seconds, for the JSON. Times count from the recording's start."""
        steps = self.at(np.arange(self.step_seconds / 2, seconds, self.step_seconds))
        gap = round(_SENTENCE_GAP_SECONDS / self.step_seconds)
        marks = {"speech": closed(steps["speech"], gap), "music": steps["music"]}
        passages = [
            {
                "kind": kind,
                "start": round(self.origin + int(start) * self.step_seconds, 3),
                "end": round(self.origin + min(int(end) * self.step_seconds, seconds), 3),
            }
            for kind, mark in marks.items()
            for start, end in zip(*runs(mark), strict=True)
        ]
        return {
            **{
                f"{kind}_seconds": round(seconds * int(steps[kind].sum()) / max(1, len(steps)), 3)
                for kind in marks
            },
            "passages": sorted(passages, key=lambda passage: passage["start"]),
        }

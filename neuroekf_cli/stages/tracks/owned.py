"""A track's scene as `--level` should see it: with its owner's speech, and no scrap of bleed."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from neuroekf_cli.scoring.timeline import Timeline


@dataclass
class Turns:
    """When a microphone's owner has the floor. It grows ahead of the audio, as a timeline does."""

    frame_seconds: float
    power: float  # Of their voice over the whole recording, or 0 if the seat is empty.
    marks: bytearray = field(default_factory=bytearray)


class OwnedScene(Timeline):
    """Whatever else the track holds gets the owner's usual gain, as a pause does."""

    def __init__(self, scene: Timeline, turns: Turns) -> None:
        vars(self).update(vars(scene))  # A view of the same steps, as from `shifted`.
        self._turns = turns

    def at(self, seconds: np.ndarray) -> np.ndarray:
        steps, marks = super().at(seconds), self._turns.marks
        frames = ((seconds + self.origin) / self._turns.frame_seconds).astype(int)
        owned = np.array([marks[min(frame, len(marks) - 1)] for frame in frames], bool)
        steps["speech"] &= owned
        steps["speech_power"] *= owned
        steps["main"] = self._turns.power
        return steps

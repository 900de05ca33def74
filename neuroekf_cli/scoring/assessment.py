"""All the scores of one recording, from streams of blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, Protocol

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.scoring import catalogue, levels, metrics
from neuroekf_cli.scoring.alignment import Replayable, Tape, delay_between, openings, side_by_side
from neuroekf_cli.scoring.catalogue import Outcome

PIECE_SECONDS = 20
_METERED_SAMPLES = 1 << 20


class Meter(Protocol):
    """Scores that need no clean version."""

    def add(self, piece: np.ndarray) -> None: ...

    def outcome(self) -> Outcome: ...


class Scores(dict[str, Any]):
    """A value for each key. `reasons` says in words why each None is None."""

    reasons: dict[str, str]


def _against(clean: Replayable, other: Replayable) -> Outcome:
    rate, other = clean.rate, other.at_rate(clean.rate)
    delay = delay_between(*openings(clean, other), rate) if rate else 0
    aligned = clean.between(max(0, -delay)), other.between(max(0, delay))
    scorer, size = metrics.Scorer(rate), PIECE_SECONDS * (rate or 0)
    with closing(Tape(clean.channels)) as tape:

        def score(frames: int) -> None:
            for channel in tape.take(frames) if frames else ():
                scorer.add_channel(*channel)

        for pair in side_by_side(*aligned, clean.channels, abs(delay) + (rate or 0) // 1000):
            scorer.add_samples(*pair)
            if rate:
                tape.append(*pair)
                while tape.frames >= 1.5 * size:  # So that no short piece is left over.
                    score(size)
        score(tape.frames)
    return {"delay": delay, **scorer.outcome()}


def _alone(recording: Replayable, meters: Sequence[Meter]) -> Outcome:
    assert recording.rate
    frame = levels.frame_size(recording.rate)
    size = max(1, _METERED_SAMPLES // (frame * recording.channels)) * frame
    for piece in rechunk(recording.blocks(), size):
        for meter in meters:
            meter.add(piece)
    return {key: value for meter in meters for key, value in meter.outcome().items()}


def assess(
    clean: Replayable | None,
    enhanced: Replayable,
    noisy: Replayable | None,
    meters: Callable[[Replayable], Sequence[Meter]],
) -> Scores:
    """Each score as `key`, and with a noisy version as `key_noisy` and `key_gain` too."""
    keys = catalogue.keys(bool(clean), False)

    def outcome(recording: Replayable) -> Outcome:
        found: Outcome = dict.fromkeys(keys, "a number series has no sample rate")
        if clean:
            found |= _against(clean, recording)
        if recording.rate:
            found |= {k: v for k, v in _alone(recording, meters(recording)).items() if k in keys}
        return found

    found = outcome(enhanced)
    for key, before in (outcome(noisy) if noisy else {}).items():
        after, found[f"{key}_noisy"] = found[key], before
        if key == "delay":
            continue
        if isinstance(after, str):
            found[f"{key}_gain"] = after
        elif isinstance(before, str):
            found[f"{key}_gain"] = f"in the noisy version: {before}"
        else:
            found[f"{key}_gain"] = after - before
    scores = Scores({k: None if isinstance(v, str) else v for k, v in found.items()})
    scores.reasons = {key: value for key, value in found.items() if isinstance(value, str)}
    return scores

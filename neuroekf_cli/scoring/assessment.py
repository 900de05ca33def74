"""All the scores of one recording, from streams of blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.dsp.delay import find_delay
from neuroekf_cli.errors import warn
from neuroekf_cli.scoring import levels, metrics

Blocks = Iterable[np.ndarray]
PIECE_SECONDS = 20
_LONGEST_DELAY_SECONDS = 1


def _pieces(blocks: Blocks, size: int) -> Iterator[np.ndarray]:
    """Pieces of `size`. A last one of under half that joins the one before."""
    held = None
    for piece in rechunk(blocks, size):
        if held is not None and len(piece) < size // 2:
            piece = np.concatenate([held, piece])
        elif held is not None:
            yield held
        held = piece
    if held is not None:
        yield held


def _delay(clean: np.ndarray, other: np.ndarray, rate: int) -> int:
    """A delay counts only if undoing it makes the waveforms agree better."""
    channel = int(np.square(clean).sum(0).argmax())
    early, late = clean[:, channel], other[:, channel]

    def agreement(delay: int) -> float:
        a, b = early[max(0, -delay) :], late[max(0, delay) :]
        return abs(float(a[: len(b)] @ b[: len(a)]))

    delay = find_delay(early, late, _LONGEST_DELAY_SECONDS * rate) or 0
    return delay if agreement(delay) > agreement(0) else 0


def _side_by_side(clean: Blocks, other: Blocks, size: int, slack: int) -> Iterator[np.ndarray]:
    extra = 0
    for a, b in zip_longest(rechunk(clean, size), rechunk(other, size), fillvalue=np.empty(0)):
        extra += len(b) - len(a)
        if shared := min(len(a), len(b)):
            yield np.stack([a[:shared], b[:shared]], 1)
    if abs(extra) > slack:
        warn(f"it and its clean version differ in length. {abs(extra)} samples were not scored.")


def _against(clean: Blocks, other: Blocks, rate: int | None) -> dict[str, Any]:
    size = PIECE_SECONDS * (rate or 50000)
    streams = rechunk(clean, size), rechunk(other, size)
    first_clean, first_other = (next(stream) for stream in streams)
    delay = _delay(first_clean, first_other, rate) if rate else 0
    clean = chain([first_clean[max(0, -delay) :]], streams[0])
    other = chain([first_other[max(0, delay) :]], streams[1])
    scorer = metrics.Scorer(rate)
    for piece in _pieces(_side_by_side(clean, other, size, abs(delay) + (rate or 0) // 1000), size):
        scorer.add(piece[:, 0], piece[:, 1])
    return {"delay": delay, **scorer.result()}


def _alone(blocks: Blocks, rate: int) -> dict[str, Any]:
    meter = levels.LevelMeter(rate)
    for piece in rechunk(blocks, PIECE_SECONDS * rate):
        meter.add(piece)
    return meter.result()


def assess(
    clean: Callable[[], Blocks] | None, enhanced: Blocks, noisy: Blocks | None, rate: int | None
) -> dict[str, Any]:
    """Each score as `key`, and with a noisy version as `key_noisy` and `key_gain` too."""

    def scores(blocks: Blocks) -> dict[str, Any]:
        if clean:
            return _against(clean(), blocks, rate)
        return _alone(blocks, rate) if rate else dict.fromkeys(levels.KEYS)

    result = scores(enhanced)
    for key, before in ({} if noisy is None else scores(noisy)).items():
        result[f"{key}_noisy"] = before
        if key != "delay":
            result[f"{key}_gain"] = None if None in (before, result[key]) else result[key] - before
    return result

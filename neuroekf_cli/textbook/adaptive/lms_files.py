"""A primary signal and a reference in, the primary less what the reference explains out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.batch import progress
from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.io import atomic, signals
from neuroekf_cli.io.series import Selection
from neuroekf_cli.plots import curves
from neuroekf_cli.plots.curves import Panel
from neuroekf_cli.textbook.adaptive.canceller import (
    MOST_SLIP_SECONDS,
    Cancellers,
)
from neuroekf_cli.textbook.adaptive.reference import (
    LISTENED_SAMPLES,
    LISTENED_SECONDS,
    channel_weights,
)

_BLOCK, _MOST_POINTS = 1 << 15, 512
Pair = tuple[np.ndarray, np.ndarray]  # Blocks of the primary and of the reference.


class Outputs(NamedTuple):
    cleaned: Path
    removed: Path | None
    taps: Path | None
    plot: Path | None


class _LearningCurve:
    """The energies of output and primary in stretches that lengthen as the signal does."""

    def __init__(self) -> None:
        self.energies, self.stretch, self.frames = np.zeros((_MOST_POINTS, 2)), 8, 0

    def add(self, power: np.ndarray) -> None:
        first, self.frames = self.frames, self.frames + len(power)
        while self.frames > _MOST_POINTS * self.stretch:
            merged = self.energies[0::2] + self.energies[1::2]
            self.energies, self.stretch = np.vstack([merged, 0 * merged]), 2 * self.stretch
        np.add.at(self.energies, np.arange(first, self.frames) // self.stretch, power)

    def panel(self, rate: int | None) -> Panel:
        output, primary = self.energies[: max(1, self.frames // self.stretch)].T / self.stretch
        lines, axis = {"primary": primary, "output": output}, "seconds" if rate else "sample"
        return Panel(
            "Learning curve: mean square", lines, axis, 0, self.stretch / (rate or 1), log=True
        )


def _checked(signal: signals.Streamed, source: Selection) -> signals.Streamed:
    if signal.rate:
        return signal
    (whole,) = signal.blocks
    with about(source.name):
        limits.check_peak(np.abs(whole).max(0).min())
    return signal._replace(blocks=iter([whole]))


def _beside(primary: signals.Streamed, reference: signals.Streamed, name: Path) -> Iterator[Pair]:
    """Blocks of one length, and at last no primary beside what follows of the reference."""
    used, references = reference.channels, rechunk(reference.blocks, _BLOCK)
    missing, sequel = 0, np.empty((0, used))
    for d in rechunk(primary.blocks, _BLOCK):
        x, sequel = np.split(next(references, np.empty((0, used))), [len(d)])
        missing += len(d) - len(x)
        yield d, np.pad(x, ((0, len(d) - len(x)), (0, 0)))
    more = islice(references, -(-MOST_SLIP_SECONDS * (primary.rate or 0) // _BLOCK))
    yield np.empty((0, primary.channels)), np.concatenate([sequel, *more])
    if missing > (primary.rate or 0) // 1000:
        warn(f"{name}: it is {missing} samples shorter than the primary. Silence was added.")


def _matched(pairs: Iterator[Pair], rate: int | None) -> Iterator[Pair]:
    """With the reference's channels that the primary's hear."""
    frames = LISTENED_SECONDS * rate if rate else LISTENED_SAMPLES
    opening = list(islice(pairs, -(-frames // _BLOCK)))
    primary, reference = map(np.concatenate, zip(*opening, strict=True))
    weights = channel_weights(primary, reference, rate)
    return ((d, x @ weights) for d, x in chain(opening, pairs))


def run(
    primary: Selection,
    reference: Selection | None,
    cancellers_for: Callable[[int | None, int, bool], Cancellers],
    outputs: Outputs,
    overwrite: bool,
    show: bool,
) -> dict[str, Any]:
    inputs = [source.path for source in (primary, reference) if source]
    signals.check_outputs(list(outputs), inputs, overwrite)
    with ExitStack() as stack:
        main = stack.enter_context(signals.stream(primary, columns=1 if reference else None))
        main = _checked(main, primary)
        channels, rate = main.channels if reference else 1, main.rate
        if reference:
            other = _checked(stack.enter_context(signals.stream(reference, rate)), reference)
            pairs = _beside(main, other, reference.path)
            pairs = _matched(pairs, rate) if other.channels > 1 else pairs
        elif main.channels > 2:
            raise NeuroEKFError(
                f"{primary.name}: it has {main.channels} columns or channels. "
                "Name the primary and the reference with --column, in that order."
            )
        else:
            blocks = chain(rechunk(main.blocks, _BLOCK), [np.empty((0, 1))])
            pairs = ((block[:, :1], block[:, -1:]) for block in blocks)
        line = not reference and main.channels == 1
        cancellers, curve = cancellers_for(rate, channels, line), _LearningCurve()
        write = stack.enter_context(signals.create(outputs.cleaned, main.info, channels, "e"))
        write_removed = None
        if path := outputs.removed:
            write_removed = stack.enter_context(signals.create(path, main.info, channels, "y"))
        total = main.info.frames / main.info.rate if main.info and main.info.frames else None
        advance = stack.enter_context(progress.bar(total, "s", show and bool(rate)))
        for d, x in pairs:
            with about(primary.name):
                done = cancellers.process(d, x, last=not len(d))
            write(done[0])
            if write_removed:
                write_removed(done[1] - done[0])
            curve.add(np.square(done).mean(-1).T)
            advance(done.shape[1] / (rate or 1))
        if cancellers.idle:
            cause = "It has no hum or whine." if line else "Is the reference silent?"
            warn(f"{primary.name}: nothing was cancelled. {cause}")
        if outputs.taps:
            signals.write_taps(outputs.taps, [canceller.taps for canceller in cancellers.each])
        if outputs.plot:
            first = cancellers.each[0]
            taps = Panel("Final taps", {"h": first.taps}, "samples of delay", first.delay)
            atomic.write_bytes(outputs.plot, curves.panels([curve.panel(rate), taps]))
    return {
        "input": str(primary.path),
        "output": str(outputs.cleaned),
        "removed": outputs.removed and str(outputs.removed),
        **cancellers.report,
    }

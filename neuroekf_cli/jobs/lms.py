"""A primary signal and a reference in, the primary less what the reference explains out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.estimation.adaptive.canceller import Canceller, Settings
from neuroekf_cli.io import atomic
from neuroekf_cli.io.series import Source
from neuroekf_cli.jobs import progress, signals
from neuroekf_cli.plots import curves
from neuroekf_cli.plots.curves import Panel
from neuroekf_cli.scoring.metrics import decibels

_BLOCK, _MOST_POINTS = 1 << 15, 512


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


def _beside(
    primary: signals.Streamed, reference: signals.Streamed, name: Path
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if reference.channels not in (1, primary.channels):
        warn(f"{name}: only its first channel is used. Choose another as {name.name}:2.")
    references, missing = rechunk(reference.blocks, _BLOCK), 0
    for d in rechunk(primary.blocks, _BLOCK):
        x = next(references, np.empty((0, 1)))[: len(d)]
        missing += len(d) - len(x)
        yield d, np.pad(x if x.shape[1] == d.shape[1] else x[:, :1], ((0, len(d) - len(x)), (0, 0)))
    if missing > (primary.rate or 0) // 1000:
        warn(f"{name}: it is {missing} samples shorter than the primary. Silence was added.")


def run(
    primary: Source,
    reference: Source | None,
    settings: Settings,
    output: Path,
    taps_file: Path | None,
    plot: Path | None,
    overwrite: bool,
    show: bool,
) -> dict[str, Any]:
    inputs = [source.path for source in (primary, reference) if source]
    atomic.check_outputs([output, taps_file, plot], inputs, overwrite)
    with ExitStack() as stack:
        main = stack.enter_context(signals.stream(primary, columns=1 if reference else None))
        channels, rate = main.channels if reference else 1, main.rate
        if reference:
            pairs = _beside(
                main, stack.enter_context(signals.stream(reference, rate)), reference.path
            )
        elif main.channels > 2:
            raise NeuroEKFError(
                f"{primary.path}: it has {main.channels} columns or channels. "
                "Name the primary and the reference with --column, in that order."
            )
        else:
            pairs = ((block[:, :1], block[:, -1:]) for block in main.blocks)
        line = not reference and main.channels == 1
        cancellers, curve = (
            [Canceller(settings, rate, line) for _ in range(channels)],
            _LearningCurve(),
        )
        write = stack.enter_context(signals.create(output, main.info, channels, "e"))
        total = main.info.frames / main.info.rate if main.info and main.info.frames else None
        advance = stack.enter_context(progress.bar(total, "s", show and bool(rate)))

        def cancel(d: np.ndarray, x: np.ndarray, last: bool = False) -> None:
            with about(primary.path):
                blocks = (np.c_[d[:, i], x[:, i % x.shape[1]]] for i in range(channels))
                done = np.stack(
                    [c.process(b, last) for c, b in zip(cancellers, blocks, strict=True)], -1
                )
            write(done[:, 0])
            curve.add(np.square(done).mean(-1))
            advance(len(done) / (rate or 1))

        for pair in pairs:
            cancel(*pair)
        cancel(np.empty((0, channels)), np.empty((0, 1)), last=True)
        after, before = curve.energies.sum(0)
        if after == before:
            warn(f"{primary.path}: nothing was cancelled. Is the reference silent?")
        if taps_file:
            signals.write_taps(taps_file, [canceller.taps for canceller in cancellers])
        if plot:
            taps = Panel(
                "Final taps", {"h": cancellers[0].taps}, "samples of delay", cancellers[0].delay
            )
            atomic.write_bytes(plot, curves.panels([curve.panel(rate), taps]))
    return {
        "input": str(primary.path),
        "output": str(output),
        "algorithm": settings.algorithm,
        "line_enhancer": line,
        "taps": len(cancellers[0].taps),
        "delay": cancellers[0].delay,
        "reduction_db": decibels(before, after),
    }

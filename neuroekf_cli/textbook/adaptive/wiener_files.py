"""A signal and its statistics in, the Wiener filter's output out."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.errors import about
from neuroekf_cli.io import atomic, series, signals
from neuroekf_cli.io.series import Selection
from neuroekf_cli.plots import curves
from neuroekf_cli.plots.curves import Panel
from neuroekf_cli.textbook.adaptive import wiener
from neuroekf_cli.textbook.adaptive.wiener_hopf import Solver


@dataclass(frozen=True)
class WienerProblem:
    input: Selection
    statistics: str  # "rsx", "clean", "noise" or "blind".
    companion: Selection | None  # The file that the statistics come from.
    taps: int | None
    solver: Solver


def _figure(x: np.ndarray, statistics: wiener.Statistics, found: wiener.Design) -> bytes:
    lines, first = {"input": x[:, 0], "output": found.output[:, 0]}, found.solutions[0]
    if statistics.kind == "clean":
        lines["clean"] = statistics.given[:, 0]
    panels = [
        Panel("Correlations", found.correlations[0], "lag"),
        Panel("Taps", {"h": first.taps}, "tap"),
        Panel("Signals", lines),
    ]
    if first.costs:
        panels.append(Panel("Cost", {"f": np.array(first.costs)}, "iteration", 1))
    return curves.panels(panels)


def run(
    problem: WienerProblem, output: Path, taps_file: Path | None, plot: Path | None, overwrite: bool
) -> dict[str, Any]:
    """Each channel gets a filter of its own. The plot shows the first."""
    source, companion = problem.input, problem.companion
    inputs = [source.path, companion and companion.path]
    signals.check_outputs([output, taps_file, plot], inputs, overwrite)
    x, info = series.read_signal(source)
    given, rate = x, info.rate if info else None
    if companion:
        given = signals.read_companion(companion, None if problem.statistics == "rsx" else info)
    statistics = wiener.Statistics(problem.statistics, given)
    with about((companion or source).name):
        taps = wiener.count_taps(x, statistics, problem.taps, rate)
    with about(source.name):
        found = wiener.design(x, statistics, taps, problem.solver, rate)
    with signals.create(output, info, x.shape[1], "y") as write:
        write(found.output)
        if taps_file:
            signals.write_taps(taps_file, [solution.taps for solution in found.solutions])
        if plot:
            atomic.write_bytes(plot, _figure(x, statistics, found))
    return {"input": str(source.path), "output": str(output), **found.report}

"""A signal and its statistics in, the Wiener filter's output out."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.linear_prediction import convolve
from neuroekf_cli.errors import NeuroEKFError, about
from neuroekf_cli.estimation.adaptive import wiener_hopf
from neuroekf_cli.estimation.adaptive.wiener_hopf import Solver, correlation
from neuroekf_cli.io import atomic, series
from neuroekf_cli.io.audio.formats import AudioInfo
from neuroekf_cli.io.series import Source
from neuroekf_cli.jobs import signals
from neuroekf_cli.plots import curves
from neuroekf_cli.plots.curves import Panel
from neuroekf_cli.scoring.metrics import decibels


@dataclass(frozen=True)
class Request:
    input: Source
    statistics: str  # "rsx", "clean", "noise" or "blind".
    companion: Source | None  # The file that the statistics come from.
    taps: int | None
    solver: Solver


def _companion(request: Request, x: np.ndarray, info: AudioInfo | None) -> tuple[np.ndarray, int]:
    """A column for each channel of x, and the number of taps."""
    given, taps = x, request.taps or min(256, max(1, len(x) // 16))
    if source := request.companion:
        given = signals.read_companion(source, None if request.statistics == "rsx" else info)
        given = given[:, np.arange(x.shape[1]) % given.shape[1]]
        if request.statistics == "rsx":
            taps = request.taps or min(len(given), len(x), limits.MAX_TAPS)
            if len(given) < taps:
                raise NeuroEKFError(
                    f"{source.path}: it has {len(given)} lags. Use --taps {len(given)} or fewer."
                )
        if request.statistics == "clean" and abs(len(given) - len(x)) > (
            info.rate // 1000 if info else 0
        ):
            raise NeuroEKFError(
                f"{source.path}: it has {len(given)} samples. It needs {len(x)}, like the input."
            )
    if taps > len(x):
        raise NeuroEKFError(
            f"{request.input.path}: it has {len(x)} samples. Use --taps {len(x)} or fewer."
        )
    return given, taps


def _cross_correlation(
    kind: str, x: np.ndarray, Rx: np.ndarray, given: np.ndarray, rate: int | None
) -> np.ndarray:
    if kind == "rsx":
        return given[: len(Rx)]
    if kind == "noise":
        return Rx - correlation(given, given, len(Rx))
    return correlation(given if kind == "clean" else wiener_hopf.blind_signal(x, rate), x, len(Rx))


def run(
    request: Request, output: Path, taps_file: Path | None, plot: Path | None, overwrite: bool
) -> dict[str, Any]:
    """Each channel gets a filter of its own. The plot shows the first."""
    inputs = [request.input.path, request.companion and request.companion.path]
    atomic.check_outputs([output, taps_file, plot], inputs, overwrite)
    x, info = series.read_signal(request.input)
    given, taps = _companion(request, x, info)
    solutions, statistics = [], []
    for channel, other in zip(x.T, given.T, strict=True):
        Rx = correlation(channel, channel, taps)
        Rsx = _cross_correlation(
            request.statistics, channel, Rx, other, info.rate if info else None
        )
        statistics.append({"Rx": Rx, "Rsx": Rsx})
        with about(request.input.path):
            unused = x.any() and not channel.any()
            solutions.append(
                wiener_hopf.Solution(0 * Rx, [])
                if unused
                else wiener_hopf.solve(Rx, Rsx, request.solver)
            )
    y = np.column_stack(
        [convolve(c, s.taps)[: len(x)] for c, s in zip(x.T, solutions, strict=True)]
    )
    lines, gain = {"input": x[:, 0], "output": y[:, 0]}, None
    if request.statistics == "clean":
        lines["clean"], shared = given[:, 0], min(len(x), len(given))
        gain = decibels(*(float(np.sum((v[:shared] - given[:shared]) ** 2)) for v in (x, y)))
    with signals.create(output, info, x.shape[1], "y") as write:
        write(y)
        if taps_file:
            signals.write_taps(taps_file, [solution.taps for solution in solutions])
        if plot:
            panels = [
                Panel("Correlations", statistics[0], "lag"),
                Panel("Taps", {"h": solutions[0].taps}, "tap"),
            ]
            panels += [Panel("Signals", lines)]
            panels += [
                Panel("Cost", {"f": np.array(s.costs)}, "iteration", 1)
                for s in solutions[:1]
                if s.costs
            ]
            atomic.write_bytes(plot, curves.panels(panels))
    return {
        "input": str(request.input.path),
        "output": str(output),
        "statistics": request.statistics,
        "solver": request.solver.name,
        "taps": taps,
        "iterations": None
        if request.solver.name == "direct"
        else max(len(s.costs) for s in solutions),
        "converged": all(solution.converged for solution in solutions),
        "snr_gain": gain,
    }

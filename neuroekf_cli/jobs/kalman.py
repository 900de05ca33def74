"""Measurements and a state-space model in, estimates and their variances out."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, about, warn
from neuroekf_cli.estimation.kalman import linear as kalman
from neuroekf_cli.io import atomic, series
from neuroekf_cli.io.audio.formats import EXTENSIONS, extension
from neuroekf_cli.io.series import Source
from neuroekf_cli.io.text import state_space
from neuroekf_cli.io.text.state_space import StateSpace
from neuroekf_cli.jobs import progress, signals
from neuroekf_cli.plots import curves
from neuroekf_cli.plots.curves import Panel

_MOST_PLOTTED = 4


@dataclass(frozen=True)
class Request:
    measurements: Source
    model: Path
    control: Source | None
    neural: bool
    smooth: bool
    em_iterations: int | None  # None leaves Q and R as they are.


def _read(source: Source, count: int, why: str, gaps: bool) -> series.Signal:
    signal = series.read_signal(source, count, gaps)
    if signal.samples.shape[1] != count:
        raise NeuroEKFError(
            f"{source.path}: it needs {count} channels, as {why}. Choose with --column."
        )
    return signal


def _drive(request: Request, model: StateSpace, steps: int) -> np.ndarray:
    if request.control is None:
        if model.B is not None:
            warn(f"{request.model}: it has B, but no --control was given, so u is taken as 0.")
        return kalman.drive(model, None, steps)
    if model.B is None:
        raise NeuroEKFError(f"{request.model}: --control needs the matrix B. Add it to the model.")
    count = model.B.shape[1]
    control = _read(request.control, count, f"B has {count} columns", gaps=False).samples
    with about(request.control.path):
        return kalman.drive(model, control, steps)


def _figure(model: StateSpace, z: np.ndarray, found: kalman.Estimates) -> bytes:
    expected, states = found.means @ model.H.T, range(min(_MOST_PLOTTED, len(model.A)))
    panels = [
        Panel(f"Measurement {j + 1}", {"measured": z[:, j], "estimated": expected[:, j]}, "step")
        for j in range(min(_MOST_PLOTTED, z.shape[1]))
    ]
    strongest = np.abs(found.gains[-1]).argmax(1)
    gains = {f"K{i + 1},{strongest[i] + 1}": found.gains[:, i, strongest[i]] for i in states}
    panels += [
        Panel("States", {f"x{i + 1}": found.means[:, i] for i in states}, "step"),
        Panel("Gain", gains, "step"),
        Panel(
            "Error variance",
            {f"var{i + 1}": found.variances[:, i] for i in states},
            "step",
            log=True,
        ),
    ]
    return curves.panels(panels)


def run(
    request: Request, output: Path, plot: Path | None, overwrite: bool, show: bool
) -> dict[str, Any]:
    source = request.measurements
    model, matrix_files = state_space.load(request.model, source.decimal)
    inputs = [source.path, request.model, request.control and request.control.path, *matrix_files]
    atomic.check_outputs([output, plot], inputs, overwrite)
    m, n = model.H.shape
    z, info = _read(source, m, f"H has {m} rows", gaps=True)
    driven, iterations = _drive(request, model, len(z)), None
    with about(source.path):
        if request.em_iterations:
            with progress.bar(request.em_iterations, "iteration", show) as advance:
                model, iterations = kalman.estimate_noise(
                    model, z, driven, request.em_iterations, lambda: advance(1)
                )
        found = kalman.run(model, z, driven, request.neural, request.smooth, gains=bool(plot))
        if request.smooth:
            kalman.smooth(model, found, driven)
    if plot:
        atomic.write_bytes(plot, _figure(model, z, found))
    if extension(output) in EXTENSIONS:
        with signals.create(output, info, m, "z") as write:
            write(found.means @ model.H.T)
    else:
        names = [f"{kind}{i + 1}" for kind in ("x", "var") for i in range(n)]
        with series.create_table(output, names) as write:
            write(np.hstack([found.means, found.variances]))
    return {
        "input": str(source.path),
        "output": str(output),
        "steps": len(z),
        "states": n,
        "missing": int(np.isnan(z).sum()),
        "solver": "neural" if request.neural else "direct",
        "solver_iterations": found.iterations if request.neural else None,
        "smoothed": request.smooth,
        "em_iterations": iterations,
        "Q": model.Q.tolist(),
        "R": model.R.tolist(),
        "final_state": found.means[-1].tolist(),
        "final_variance": found.variances[-1].tolist(),
    }

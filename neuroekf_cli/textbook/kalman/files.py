"""Measurements and a state-space model in, estimates and their variances out."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.batch import progress
from neuroekf_cli.errors import NeuroEKFError, about
from neuroekf_cli.io import atomic, series, signals
from neuroekf_cli.io.audio.formats import EXTENSIONS, extension
from neuroekf_cli.io.series import Selection
from neuroekf_cli.plots import curves
from neuroekf_cli.plots.curves import Panel
from neuroekf_cli.textbook.kalman import measurements, named, state_space, tracking
from neuroekf_cli.textbook.kalman.state_space import StateSpace

_MOST_PLOTTED = 4


@dataclass(frozen=True)
class TrackingProblem:
    source: Selection
    model: str  # A file, or else a name.
    control: Selection | None
    clock: measurements.TimeColumn
    settings: tracking.TrackerSettings


def _model(problem: TrackingProblem) -> tuple[StateSpace | str, list[Path]]:
    """The model, and the files that it came from."""
    if named.is_meant(problem.model):
        return problem.model, []
    path = Path(problem.model)
    model, matrix_files = state_space.load(path, problem.source.decimal)
    with about(path):
        problem.settings.check(model)
    return model, [path, *matrix_files]


def _check_count(source: Selection, samples: np.ndarray, count: int | None, why: str) -> None:
    if count not in (None, samples.shape[1]):
        raise NeuroEKFError(
            f"{source.name}: it needs {count} channels, as {why}. Choose with --column."
        )


def _control(problem: TrackingProblem, model: StateSpace | str) -> np.ndarray | None:
    with about(problem.model):
        count = tracking.control_columns(model, problem.control is not None)
    if problem.control is None:
        return None
    control = series.read_signal(problem.control, count).samples
    _check_count(problem.control, control, count, f"B has {count} columns")
    return control


def _figure(log: tracking.Log, track: tracking.Trajectory) -> bytes:
    panels = []
    for j, name in enumerate(log.names[:_MOST_PLOTTED]):
        lines = {"measured": log.z[:, j], "estimated": track.filtered[:, j]}
        panels.append(Panel(f"Measurement {name}", lines, "step"))
    for title, letters, values in (
        ("States", "x", track.states),
        ("Gain", "K", track.gains),
        ("Error variance", "var", track.variances),
    ):
        lines = {f"{letters}{i + 1}": curve for i, curve in enumerate(values.T[:_MOST_PLOTTED])}
        panels.append(Panel(title, lines, "step", log=letters == "var"))
    return curves.panels(panels)


def run(
    problem: TrackingProblem, output: Path, plot: Path | None, overwrite: bool, show: bool
) -> dict[str, Any]:
    source, (model, model_files) = problem.source, _model(problem)
    inputs = [source.path, problem.control and problem.control.path, *model_files]
    signals.check_outputs([output, plot], inputs, overwrite)
    matrices = None if isinstance(model, str) else model
    count, continuous = matrices and len(matrices.H), not matrices or matrices.continuous
    most_rows = tracking.most_rows(model, problem.settings, bool(plot))
    found = measurements.read(source, count, problem.clock, continuous, most_rows)
    _check_count(source, found.samples, count, f"H has {count} rows")
    control = _control(problem, model)
    with about(source.name), progress.bar(None, "iteration", show) as advance:
        if matrices and continuous and found.steps is None:
            raise NeuroEKFError(
                "the model is continuous, so it needs the times. Give --time COLUMN."
            )
        log = tracking.Log(found.samples, found.names, found.steps, control)
        track = tracking.track(model, log, problem.settings, bool(plot), lambda: advance(1))
    figure = _figure(log, track) if plot else b""
    if extension(output) in EXTENSIONS:
        with signals.create(output, found.info, len(log.names), "z") as write:
            write(track.filtered)
    else:
        names = [f"{kind}{i + 1}" for kind in ("x", "var") for i in range(track.states.shape[1])]
        labels = found.labels
        with series.create_table(output, ["time", *names] if labels else names, labels) as write:
            write(np.hstack([track.states, track.variances]))
    if plot:
        atomic.write_bytes(plot, figure)
    times = {"time_column": found.time_column, "time_format": found.time_format}
    return {"input": str(source.path), "output": str(output), **times, **track.report}

"""`lms`, `wiener` and `kalman`. Each runs the same procedure as its command."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neuroekf_cli import limits
from neuroekf_cli.api.arrays import as_frames, as_rate, shaped_like
from neuroekf_cli.errors import NeuroEKFError, SettingError, about, flag, for_programs, warn

if TYPE_CHECKING:
    from neuroekf_cli.textbook.kalman.state_space import StateSpace

_BLOCK = 1 << 18


class Filtered(NamedTuple):
    output: np.ndarray  # In the input's shape.
    taps: np.ndarray  # (taps,) or (taps, channels), like the input.
    report: dict[str, Any]


class Tracked(NamedTuple):
    states: np.ndarray  # (rows, states)
    variances: np.ndarray
    output: np.ndarray  # H·x, in the measurements' shape.
    gated: np.ndarray  # (rows,)
    report: dict[str, Any]


def _beside(other: ArrayLike, name: str, signal: np.ndarray) -> np.ndarray:
    frames = as_frames(other, name)
    if frames.shape[1] not in (1, signal.shape[1]):
        raise NeuroEKFError(
            f"{name} has {frames.shape[1]} channels. It needs one, or one for each of the signal's."
        )
    return frames


def _filtered(
    output: np.ndarray, taps: list[np.ndarray], report: dict[str, Any], like: ArrayLike
) -> Filtered:
    return Filtered(shaped_like(output, like), shaped_like(np.column_stack(taps), like), report)


@for_programs
def lms(
    primary: ArrayLike,
    reference: ArrayLike | None = None,
    rate: int | None = None,
    *,
    algorithm: str | None = None,
    taps: int | None = None,
    step: float | None = None,
    delay: int | None = None,
    epsilon: float | None = None,
    forgetting: float | None = None,
    drift: float | None = None,
) -> Filtered:
    """Cancel what `reference` explains, or without one, hum. With no `rate` it is a series."""
    from neuroekf_cli.stages.repair.dehum.cancellers import cancellers_for
    from neuroekf_cli.textbook.adaptive.canceller import CancellerSettings
    from neuroekf_cli.textbook.adaptive.reference import channel_weights

    settings = CancellerSettings.chosen(
        algorithm,
        taps=taps,
        step=step,
        delay=delay,
        epsilon=epsilon,
        forgetting=forgetting,
        drift=drift,
    )
    d = as_frames(primary, "primary")
    x = d if reference is None else _beside(reference, "reference", d)
    for name, signal in (("primary", d), ("reference", x)):
        with about(name):
            limits.check_peak(np.abs(signal).max())
    rate = None if rate is None else as_rate(rate)
    if len(d) - len(x) > (rate or 0) // 1000:
        warn(f"reference is {len(d) - len(x)} samples shorter than primary. Silence was added.")
    x = np.pad(x, ((0, max(0, len(d) - len(x))), (0, 0)))
    if reference is not None and x.shape[1] > 1:
        x = x @ channel_weights(d, x, rate)
    cancellers = cancellers_for(settings, rate, d.shape[1], line=reference is None)
    spans = (slice(at, min(at + _BLOCK, len(d))) for at in range(0, len(d), _BLOCK))
    blocks = [cancellers.process(d[span], x[span])[0] for span in spans]
    blocks.append(cancellers.process(d[:0], x[len(d) :], last=True)[0])
    if cancellers.idle:
        warn("nothing was cancelled. Is the reference silent?")
    found = [canceller.taps for canceller in cancellers.each]
    return _filtered(np.concatenate(blocks), found, cancellers.report, primary)


@for_programs
def wiener(
    samples: ArrayLike,
    rate: int | None = None,
    *,
    rsx: ArrayLike | None = None,
    clean: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    taps: int | None = None,
    solver: str = "direct",
    step: float | None = None,
    tolerance: float | None = None,
    start: float = 0.01,
    shrink: float = 0.95,
    armijo: float = 0.5,
    max_iterations: int = 100_000,
) -> Filtered:
    """Solve the Wiener–Hopf equations and filter. Give one of `rsx`, `clean`, `noise`, or none."""
    from neuroekf_cli.textbook.adaptive.wiener import Statistics, count_taps, design
    from neuroekf_cli.textbook.adaptive.wiener_hopf import Solver

    method = Solver(solver, step, tolerance, start, shrink, armijo, max_iterations)
    x, rate = as_frames(samples, "samples"), None if rate is None else as_rate(rate)
    kinds = {"rsx": rsx, "clean": clean, "noise": noise}
    given = [Statistics(k, _beside(v, k, x)) for k, v in kinds.items() if v is not None]
    if len(given) > 1:
        raise SettingError("Give only one of rsx, clean and noise.")
    statistics = given[0] if given else Statistics("blind", x)
    found = design(x, statistics, count_taps(x, statistics, taps, rate), method, rate)
    return _filtered(found.output, [s.taps for s in found.solutions], found.report, samples)


def _model(model: str | os.PathLike[str] | Mapping[str, Any]) -> StateSpace | str:
    from neuroekf_cli.textbook.kalman import named, state_space

    if isinstance(model, Mapping):
        with about("model"):
            return state_space.from_values(
                {k: v.tolist() if hasattr(v, "tolist") else v for k, v in model.items()}
            )
    if not isinstance(model, str | os.PathLike):
        raise SettingError("model must be a name, a file's path, or a dictionary of matrices.")
    return os.fspath(model) if named.is_meant(model) else state_space.load(Path(model))[0]


def _rows(values: ArrayLike, name: str, columns: int | None, gaps: bool = False) -> np.ndarray:
    """Unlike audio, a log may be of any size of number, and have more columns than rows."""
    array: Any = np.ma.asarray(values)
    if array.dtype.kind not in "fiub" or array.ndim > 2 or not array.size:
        raise NeuroEKFError(f"{name} must be real numbers: (rows,) or (rows, columns).")
    rows = array.astype(float).filled(np.nan).reshape(len(array) if array.ndim else 1, -1)
    if columns not in (None, rows.shape[1]):
        raise NeuroEKFError(f"{name} has the shape {array.shape}, not (rows, {columns}).")
    if (bad := ~((np.abs(rows) < 1e100) | (np.isnan(rows) & gaps))).any():
        raise NeuroEKFError(f"{name}[{bad.any(1).argmax()}] is not a finite number. Mend it.")
    return rows


def _seconds(time: ArrayLike, form: str | None, count: int) -> np.ndarray:
    from neuroekf_cli.io.text import times

    given, place = np.atleast_1d(time), "time[{}]".format
    if len(given) != count:
        raise NeuroEKFError(f"time has {len(given)} values. It needs {count}, one for each row.")
    if given.dtype.kind in "mM":
        return _rows((given - given[:1]) / np.timedelta64(1, "s"), "time", 1)[:, 0]
    if given.dtype.kind in "UO" and given.ndim == 1:
        return times.parse([str(cell).strip() for cell in given], form, "", place)[0]
    values = _rows(given, "time", 1)[:, 0]
    first = str(given.flat[0]).removesuffix(".0") if not (values % 1).any() else str(values[0])
    form = form or times.form_of_numbers(values, first, "", place)
    if form == "s":
        return values
    cells = [str(number) for number in given.ravel().tolist()]
    if "%f" not in form:
        cells = [cell.removesuffix(".0") for cell in cells]
    if form.startswith("%H%M%S"):  # A number has lost the zeros of the small hours.
        cells = ["0" * (6 - len(cell.partition(".")[0])) + cell for cell in cells]
    return times.parse(cells, form, "", place)[0]


@for_programs
def kalman(
    measurements: ArrayLike,
    model: str | os.PathLike[str] | Mapping[str, Any],
    *,
    time: ArrayLike | None = None,
    time_format: str | None = None,
    control: ArrayLike | None = None,
    smooth: bool = False,
    gate: float | None = None,
    estimate_noise: bool = False,
    diagonal: bool = False,
    em_iterations: int = 500,
    solver: str = "direct",
    angle: str | bool | None = None,
) -> Tracked:
    """Track a state. NaN marks a missing measurement, and `time` is numbers, stamps or datetime64.

    `model` is "level", "velocity", "acceleration", a TOML file, or a dictionary with its keys.
    `angle` is "degrees" or "radians" for a heading, or False if a jump of a whole turn is real.
    """
    from neuroekf_cli.textbook.kalman import timing, tracking

    settings = tracking.TrackerSettings(
        solver, smooth, estimate_noise, diagonal, em_iterations, gate, angle
    )
    chosen = _model(model)
    matrices = None if isinstance(chosen, str) else chosen
    z = _rows(measurements, "measurements", len(matrices.H) if matrices else None, gaps=True)
    steps = None
    if time is not None:
        continuous = not matrices or matrices.continuous
        steps = timing.steps_between(
            _seconds(time, time_format, len(z)), continuous, "time[{}]".format
        )
    elif time_format:
        raise SettingError(f"{flag('time_format')} describes {flag('time')}. Give that too.")
    elif matrices and matrices.continuous:
        raise NeuroEKFError(
            f"the model is continuous, so it needs {flag('time')}. Give each row's."
        )
    count = tracking.control_columns(chosen, control is not None)
    u = None if control is None else _rows(control, "control", count)
    found = tracking.track(
        chosen, tracking.Log(z, list(map(str, range(z.shape[1]))), steps, u), settings
    )
    output = shaped_like(found.filtered, measurements)
    return Tracked(found.states, found.variances, output, found.gated, found.report)

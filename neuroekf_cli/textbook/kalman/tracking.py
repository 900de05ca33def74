"""From measurements and a model to judged estimates: fit the noise, filter, test and smooth."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError, SettingError, flag, warn
from neuroekf_cli.textbook.identification import validation
from neuroekf_cli.textbook.kalman import angles, linear, named, noise
from neuroekf_cli.textbook.kalman.rows import Series
from neuroekf_cli.textbook.kalman.state_space import StateSpace

Tick = Callable[[], object]
SOLVERS = ("direct", "neural")
_FITTING_GATE = 0.9999  # A tighter one would cut the noise's own tails, and R would shrink.
_GATING_ROUNDS = 8
_MEDIAN_SQUARE = 0.455  # Of a standard normal variable.
_FEW = 10
_LOST = 10  # Rows that are gated one after another.


@dataclass(frozen=True)
class TrackerSettings:
    solver: str = "direct"
    smooth: bool = False
    estimate_noise: bool = False  # A named model's is always estimated.
    diagonal: bool = False
    em_iterations: int = 500
    gate: float | None = None
    angle: str | bool | None = None  # A unit, or False for none. None asks if a column may be one.

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise SettingError(f"{flag('solver')} must be one of: {', '.join(SOLVERS)}.")
        limits.check_whole("em-iterations", self.em_iterations, 1, 10**6)
        if self.gate is not None and not 0 < self.gate < 1:
            raise SettingError(f"{flag('gate')} is a probability, above 0 and under 1. Try 0.999.")
        if self.angle not in (None, False, *angles.TURNS):
            raise SettingError(f"{flag('angle')} must be one of: {', '.join(angles.TURNS)}.")

    def check(self, model: StateSpace | str) -> None:
        if isinstance(model, str) or self.estimate_noise:
            return
        if model.unknown:
            raise NeuroEKFError(
                f"{model.unknown[0]} is missing. Add it to the model, or use "
                f"{flag('estimate_noise')}."
            )
        if self.diagonal:
            raise SettingError(
                f"{flag('diagonal')} is for {flag('estimate_noise')}. Add that, or leave it out."
            )


class Log(NamedTuple):
    z: np.ndarray  # (rows, columns), NaN where a measurement is missing.
    names: Sequence[str]
    steps: np.ndarray | None = None  # Between the rows, from `timing`.
    control: np.ndarray | None = None


class Trajectory(NamedTuple):
    states: np.ndarray  # (rows, states)
    variances: np.ndarray
    filtered: np.ndarray  # H·x, in the shape of z.
    gated: np.ndarray  # (rows,)
    gains: np.ndarray  # Each state's from the measurement that moves it most, if they were wanted.
    report: dict[str, Any]


class _Part(NamedTuple):
    model: StateSpace
    found: linear.Estimates
    iterations: int | None


def control_columns(model: StateSpace | str, given: bool) -> int | None:
    """How many the control needs. Checks that the model and the control go together."""
    B = None if isinstance(model, str) else model.B
    if given and B is None:
        raise NeuroEKFError(
            f"{flag('control')} needs a model with the matrix B. Add it, or leave that out."
        )
    if B is not None and not given:
        warn(f"the model has B, but no {flag('control')} was given, so u is taken as 0.")
    return None if B is None else B.shape[1]


def most_rows(model: StateSpace | str, settings: TrackerSettings, gains: bool) -> int:
    """That can be held. Fitting the noise keeps each row's covariance, as smoothing does."""
    m, n = (named.model(model) if isinstance(model, str) else model).H.shape
    covariances = settings.smooth or settings.estimate_noise or isinstance(model, str)
    return limits.MAX_LOADED_SAMPLES // (n * max(1, n * covariances, m * gains))


def _check_columns(log: Log, least: int) -> None:
    for name, count in zip(log.names, (~np.isnan(log.z)).sum(0), strict=True):
        if not count:
            raise NeuroEKFError(f"column {name} has no measurement. Fill it in, or leave it out.")
        if count < least:
            raise NeuroEKFError(
                f"column {name} has too few measurements to estimate the noise: {count}, where "
                f"{least} is the least. Bring more data, or give a model with Q and R."
            )


def _outliers(model: StateSpace, data: Series, gate: float, first: bool) -> np.ndarray:
    """Many outliers inflate a first fit until they pass. The innovations' median then tells."""
    if first:
        e = linear.run(model, data).history.innovations
        share = float(np.nanmedian(e**2)) / _MEDIAN_SQUARE
        if 0 < share < 0.5:
            tight = model._replace(Q=share * model.Q, R=share * model.R)
            gated = linear.run(tight, data, gate=gate).history.gated
            if gated.mean() < 0.25 and _longest_run(gated)[1] < _LOST:
                return gated
    return linear.run(model, data, gate=gate).history.gated


def _fit_noise(
    model: StateSpace, data: Series, settings: TrackerSettings, diagonal: bool, tick: Tick
) -> tuple[StateSpace, int]:
    """With a gate, fit again without the outliers that the last fit shows, until they are known."""
    left_out = np.zeros(len(data.z), bool)
    for attempt in range(_GATING_ROUNDS):
        kept = data._replace(z=np.where(left_out[:, None], np.nan, data.z))
        fitted = noise.estimate(model, kept, settings.em_iterations, diagonal, tick)
        if settings.gate is None or len(data.z) < _FEW:
            break
        gated = _outliers(fitted.model, data, max(settings.gate, _FITTING_GATE), not attempt)
        lost = _longest_run(gated)[1] >= _LOST or np.isnan(data.z[~gated]).all(0).any()
        if lost or np.array_equal(gated, left_out):
            break
        left_out = gated
    if not fitted.converged:
        warn(
            f"Q and R were still changing after {fitted.iterations} iterations. "
            f"Raise {flag('em_iterations')} to go on."
        )
    return fitted.model, fitted.iterations


def _longest_run(flags: np.ndarray) -> tuple[int, int]:
    """Its start and its length."""
    edges = np.flatnonzero(np.diff(np.r_[False, flags, False]))
    runs = zip(edges[::2].tolist(), np.diff(edges)[::2].tolist(), strict=True)
    return max(runs, key=lambda run: run[1], default=(0, 0))


def _warn_if_lost(z: np.ndarray, gated: np.ndarray) -> None:
    measured = np.flatnonzero(~np.isnan(z).all(1))
    start, length = _longest_run(gated[measured])
    if length >= _LOST:
        warn(
            f"the gate refused {length} measurements in a row, from row {measured[start] + 1}: "
            f"the filter may have lost the track. Raise Q or {flag('gate')}."
        )


def _run_part(
    model: StateSpace, log: Log, settings: TrackerSettings, is_named: bool, gains: bool, tick: Tick
) -> _Part:
    data, iterations = linear.series(model, log.z, log.control, log.steps), None
    if is_named or settings.estimate_noise:
        model, iterations = _fit_noise(model, data, settings, is_named or settings.diagonal, tick)
    found = linear.run(
        model,
        data,
        neural=settings.solver == "neural",
        gate=settings.gate,
        covariances=settings.smooth,
        gains=gains,
    )
    if settings.gate:
        _warn_if_lost(log.z, found.history.gated)
    if settings.smooth:
        linear.smooth(model, data, found)
    return _Part(model, found, iterations)


def _block_diagonal(blocks: Sequence[np.ndarray]) -> list[list[float]]:
    size, count = len(blocks[0]), len(blocks)
    return [
        [0.0] * (size * i) + row + [0.0] * (size * (count - 1 - i))
        for i, block in enumerate(blocks)
        for row in block.tolist()
    ]


def _strongest(gains: np.ndarray) -> np.ndarray:
    return gains[:, np.arange(gains.shape[1]), np.abs(gains).sum(0).argmax(1)]


def track(
    model: StateSpace | str,
    log: Log,
    settings: TrackerSettings,
    gains: bool = False,
    tick: Tick = lambda: None,
) -> Trajectory:
    """A named model is fitted to each column by itself, and their states stand side by side."""
    settings.check(model)
    if len(log.z) > (most := most_rows(model, settings, gains)):
        raise NeuroEKFError(
            f"{len(log.z):,} rows are too many to hold. Cut them into series of {most:,} at most."
        )
    if isinstance(model, str):
        names = [f"{column} {state}" for column in log.names for state in named.STATES[model]]
        model = named.model(model)
        if (
            len(log.names) > limits.MAX_NAMED_COLUMNS
            or log.z.size * len(model.A) > limits.MAX_LOADED_SAMPLES
        ):
            raise NeuroEKFError(
                f"{len(log.names)} columns of {len(log.z)} rows are too many. Choose fewer columns."
            )
        _check_columns(log, len(model.A) + 2)
    else:
        names = None
        _check_columns(log, 3 if settings.estimate_noise else 1)
    turns = angles.turns_of(log.z, log.names, settings.angle)
    z = angles.unwrapped(log.z, turns, linear.first_prediction(model))
    logs = [log._replace(z=column[:, None]) for column in z.T] if names else [log._replace(z=z)]
    if (names or settings.estimate_noise) and len(log.z) < _FEW:
        warn(f"Q and R come from only {len(log.z)} rows, so they are rough.")
    parts = [_run_part(model, part, settings, bool(names), gains, tick) for part in logs]

    histories = [part.found.history for part in parts]
    states = np.hstack([history.means for history in histories])
    filtered = np.hstack([history.means @ model.H.T for history in histories])
    for j in np.flatnonzero(turns):
        filtered[:, j] = angles.wrapped(filtered[:, j], log.z[:, j], turns[j])
        row, first = (model.H[0], j * len(model.A)) if names else (model.H[j], 0)
        if np.count_nonzero(row) == 1 and row.max() == 1:  # A state is the angle itself.
            states[:, first + row.argmax()] = filtered[:, j]
    variances = np.hstack([history.variances for history in histories])
    gated = np.any([history.gated for history in histories], 0)
    whiteness = validation.whiteness([e for history in histories for e in history.innovations.T])
    log_likelihood = sum(part.found.log_likelihood for part in parts)
    report = {
        "steps": len(states),
        "states": states.shape[1],
        "state_names": names,
        "angle_columns": [name for name, turn in zip(log.names, turns, strict=True) if turn],
        "missing": int(np.isnan(log.z).sum()),
        "gated": int(gated.sum()),
        "continuous": model.continuous,
        "solver": settings.solver,
        "solver_iterations": sum(part.found.iterations for part in parts)
        if settings.solver == "neural"
        else None,
        "smoothed": settings.smooth,
        "em_iterations": parts[0].iterations and max(part.iterations or 0 for part in parts),
        "Q": _block_diagonal([part.model.Q for part in parts]),
        "R": _block_diagonal([part.model.R for part in parts]),
        "log_likelihood": log_likelihood if np.isfinite(log_likelihood) else None,
        "innovations_white": whiteness and whiteness["passed"],
        "whiteness": whiteness,
        "final_state": states[-1].tolist(),
        "final_variance": variances[-1].tolist(),
    }
    return Trajectory(
        states,
        variances,
        filtered,
        gated,
        np.hstack([_strongest(history.gains) for history in histories]),
        report,
    )

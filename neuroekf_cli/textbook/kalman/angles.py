"""Columns that hold an angle, such as a heading, which jumps by a whole turn at north."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from neuroekf_cli.errors import NeuroEKFError, flag

TURNS = {"degrees": 360.0, "radians": 2 * math.pi}
_SLACK = 0.01  # Of a turn, for rounding.
_WILD = 0.02  # The share of values at each end that may be a sensor's error codes.
_NEARLY_A_TURN, _SMOOTH = 0.8, 1 / 8
_SPIN_ROWS, _COURSE_ROWS = 11, 7


def _present(column: np.ndarray) -> np.ndarray:
    return column[~np.isnan(column)]


def _looks_like_angle(values: np.ndarray, turn: float) -> bool:
    """It fills the range of an angle, jumps across it, and would be smooth on a circle."""
    low, high = values.min() / turn, values.max() / turn
    in_range = any(first - _SLACK <= low and high <= first + 1 + _SLACK for first in (0, -0.5))
    if not in_range or high - low < _NEARLY_A_TURN:
        return False
    steps = np.abs(np.diff(values)) / turn
    return steps.max() > _NEARLY_A_TURN and np.median(np.minimum(steps, 1 - steps)) < _SMOOTH


def _ask_about_angles(columns: Sequence[np.ndarray], names: Sequence[str]) -> None:
    for values, name in zip(columns, names, strict=True):
        for unit, turn in TURNS.items():
            if _looks_like_angle(values, turn):
                raise NeuroEKFError(
                    f"column {name} jumps by nearly {turn:.3g}, as an angle in {unit} does. "
                    f"If it is one, add {flag('angle', unit)}, and if not, {flag('angle', False)}."
                )


def turns_of(z: np.ndarray, names: Sequence[str], unit: str | bool | None) -> np.ndarray:
    """A whole turn for each column that is an angle, and otherwise 0.

    Of several columns, those are angles that stay within a turn and jump by over half of one.
    """
    turns = np.zeros(z.shape[1])
    if unit is False:
        return turns
    columns = [_present(column) for column in z.T]
    if isinstance(unit, str):
        turn = TURNS[unit]
        spans = np.array([np.ptp(np.quantile(values, [_WILD, 1 - _WILD])) for values in columns])
        fits = spans <= (1 + 2 * _SLACK) * turn
        if not fits.any():
            raise NeuroEKFError(
                f"column {names[0]} spans {spans[0]:.4g}, which is more than a turn in {unit}. "
                f"Change {flag('angle')}, or leave it out."
            )
        jumps = [np.abs(np.diff(values)).max(initial=0) > turn / 2 for values in columns]
        turns[fits & jumps] = turn
    if not turns.any():
        _ask_about_angles(columns, names)
    if isinstance(unit, str) and len(columns) == 1:
        turns[:] = TURNS[unit]
    return turns


def _course(values: np.ndarray, turn: float) -> np.ndarray:
    """A rough path without jumps. From row to row, one wild value could slip it by a turn."""
    from scipy.ndimage import median_filter, uniform_filter1d

    steps = (np.diff(values) + turn / 2) % turn - turn / 2
    spin = np.r_[0, np.cumsum(median_filter(steps, _SPIN_ROWS, mode="mirror"))]
    arrows = np.exp(2j * math.pi * (values - spin) / turn)
    mean = np.angle(uniform_filter1d(arrows, _COURSE_ROWS, mode="mirror"))
    return spin + np.unwrap(mean) * turn / (2 * math.pi)


def unwrapped(z: np.ndarray, turns: np.ndarray, start: np.ndarray | None) -> np.ndarray:
    """Each angle moved by whole turns, so that a linear filter can follow it from `start`."""
    z = z.copy() if turns.any() else z
    for column in np.flatnonzero(turns):
        present, turn = ~np.isnan(z[:, column]), turns[column]
        values = z[present, column]
        if len(values) > 1:
            values += turn * np.rint((_course(values, turn) - values) / turn)
        if start is not None:
            values += turn * np.rint((start[column] - values[0]) / turn)
        z[present, column] = values
    return z


def wrapped(estimates: np.ndarray, measured: np.ndarray, turn: float) -> np.ndarray:
    """Into the measurements' own range, which starts at zero or lies around it."""
    low, high = np.quantile(_present(measured), [_WILD, 1 - _WILD])
    start = -turn / 2 if low < -_SLACK * turn and high <= (0.5 + _SLACK) * turn else 0.0
    return (estimates - start) % turn + start

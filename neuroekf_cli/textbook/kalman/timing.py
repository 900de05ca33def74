"""From the times of the rows to the steps between them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from neuroekf_cli.errors import NeuroEKFError

_JITTER = 0.02  # Of a step. Times at 30 Hz that are rounded to milliseconds stay within it.


def first_uneven(times: np.ndarray) -> int | None:
    """The row after the oddest step, or None if the times lie on a grid. They may repeat."""
    steps = np.diff(times)
    if not steps.any():
        return None
    grid = np.linspace(times[0], times[-1], np.count_nonzero(steps) + 1)
    if np.abs(times[1:][steps != 0] - grid[1:]).max() <= _JITTER * abs(grid[1] - grid[0]):
        return None
    oddness = np.abs(steps - np.median(steps[steps != 0])) * (steps != 0)
    return int(oddness.argmax()) + 1


def steps_between(times: np.ndarray, continuous: bool, place: Callable[[int], str]) -> np.ndarray:
    """In seconds, or for a discrete model in its own steps. `place` names a row in messages."""
    steps = np.diff(times)
    if (steps < 0).any():
        row = int((steps < 0).argmax()) + 1
        raise NeuroEKFError(
            f"{place(row)}: the time runs backwards, by {-steps[row - 1]:g} s. "
            "Sort the rows by time, or mend that one."
        )
    moving = steps[steps > 0]
    if not continuous:
        if (odd := first_uneven(times)) is not None:
            raise NeuroEKFError(
                f"{place(odd)}: the times are uneven (a step of {steps[odd - 1]:g} s, where "
                f"{np.median(moving):g} is usual), and the model is discrete. Write A, B and Q "
                "for dx/dt, and set continuous = true in the model."
            )
        return np.sign(steps)
    if len(moving) and np.ptp(moving) <= 4 * np.spacing(np.abs(times).max()):
        return np.sign(steps) * moving.mean()  # They differ by rounding alone.
    return steps

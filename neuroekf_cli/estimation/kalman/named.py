"""Models that need no file: one column, whose last derivative is driven by white noise."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.io.text.state_space import StateSpace

STATES = {
    "level": ("level",),
    "velocity": ("position", "velocity"),
    "acceleration": ("position", "velocity", "acceleration"),
}


def model(name: str) -> StateSpace:
    n = len(STATES[name])
    Q = np.zeros((n, n))
    Q[-1, -1] = 1
    return StateSpace(
        np.eye(n, k=1), np.eye(1, n), Q, np.eye(1), continuous=True, unknown=("Q", "R")
    )

"""Models that need no file: one column, whose last derivative is driven by white noise."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.textbook.kalman.state_space import StateSpace

STATES = {
    "level": ("level",),
    "velocity": ("position", "velocity"),
    "acceleration": ("position", "velocity", "acceleration"),
}


def is_meant(given: str | os.PathLike[str]) -> bool:
    """A file of that name wins."""
    name, path = os.fspath(given), Path(given)
    if name.isalpha() and name not in STATES and not path.exists():
        raise NeuroEKFError(
            f"{name}: there is no such file. Give one, or a name: {', '.join(STATES)}."
        )
    return name in STATES and (path.is_dir() or not path.exists())


def model(name: str) -> StateSpace:
    n = len(STATES[name])
    Q = np.zeros((n, n))
    Q[-1, -1] = 1
    return StateSpace(
        np.eye(n, k=1), np.eye(1, n), Q, np.eye(1), continuous=True, unknown=("Q", "R")
    )

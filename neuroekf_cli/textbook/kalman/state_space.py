"""A linear state-space model, with its shapes and covariances checked."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError, about

MATRICES = ("A", "H", "Q", "R", "B", "x0", "P0")


class StateSpace(NamedTuple):
    A: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    B: np.ndarray | None = None
    x0: np.ndarray | None = None
    P0: np.ndarray | None = None
    continuous: bool = False  # A, B and Q describe dx/dt.
    unknown: tuple[str, ...] = ()  # Of Q and R, those that are only a pattern to be estimated.


def _is_numeric(value: Any, depth: int = 2) -> bool:
    if isinstance(value, list | tuple):
        return depth > 0 and bool(value) and all(_is_numeric(item, depth - 1) for item in value)
    value = value.item() if isinstance(value, np.generic) else value
    return type(value) in (int, float) and abs(value) < 1e100


def _array(key: str, value: Any) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value[:, 0] if value.shape[1] == 1 else value
    if not _is_numeric(value):
        raise NeuroEKFError(
            f"{key} must hold finite numbers under 1e100, like [[1, 0], [0, 1]], "
            "or name a text file."
        )
    try:
        return np.array(value, float)
    except ValueError:
        raise NeuroEKFError(f"the rows of {key} differ in length. Make them equal.") from None


def _shaped(
    key: str, array: np.ndarray, rows: int | None, columns: int | None, why: str
) -> np.ndarray:
    """A list stands for the one row or column that fits. None allows any size."""
    given = " × ".join(map(str, array.shape)) or "one number"
    if array.ndim < 2:
        upright = columns == 1 or (columns is None and rows != 1)
        array = array.reshape((-1, 1) if upright else (1, -1))
    if any(
        size not in (None, found) for size, found in zip((rows, columns), array.shape, strict=True)
    ):
        raise NeuroEKFError(
            f"{key} is {given}, and must be {rows or 'm'} × {columns or 'k'}, as {why}."
        )
    if max(array.shape) > limits.MAX_STATES:
        raise NeuroEKFError(f"{key} is {given}. The limit is {limits.MAX_STATES} each way.")
    return np.ascontiguousarray(array)


def _covariance(key: str, array: np.ndarray, size: int, why: str) -> np.ndarray:
    """One number, or a list of `size`, is a diagonal."""
    if array.size == 1 or array.shape == (size,):
        array = np.diag(np.resize(array, size))
    matrix = _shaped(key, array, size, size, why)
    spread = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    relative = matrix / spread / spread[:, None]
    if not np.abs(relative - relative.T).max() <= 1e-6:
        raise NeuroEKFError(f"{key} is a covariance, so it must be symmetric. Mirror its entries.")
    matrix = (matrix + matrix.T) / 2
    if not np.linalg.eigvalsh(relative.clip(-9, 9))[0] > (1e-14 if key == "R" else -1e-6):
        kind = "above 0" if key == "R" else "0 or more"
        raise NeuroEKFError(
            f"{key} is a covariance with an eigenvalue of {np.linalg.eigvalsh(matrix)[0]:.3g}. "
            f"That must be {kind}: raise the diagonal."
        )
    return matrix


def from_values(values: dict[str, Any]) -> StateSpace:
    if strange := set(values) - {*MATRICES, "continuous"}:
        raise NeuroEKFError(
            f"the key {min(strange)!r} is unknown. Use: {', '.join(MATRICES)}, continuous."
        )
    if missing := [key for key in "AH" if key not in values]:
        raise NeuroEKFError(f"{missing[0]} is missing. A model needs at least A and H.")
    continuous = values.get("continuous", False)
    if not isinstance(continuous, bool):
        raise NeuroEKFError("continuous must be true or false, without quotes.")
    given = {key: _array(key, values[key]) for key in MATRICES if key in values}
    unknown = tuple(key for key in "QR" if key not in given)
    given |= dict.fromkeys(unknown, np.ones(()))
    n = len(np.atleast_1d(given["A"]))
    states = f"A has {n} states"
    model = {
        "A": _shaped("A", given["A"], n, n, "it is square"),
        "H": _shaped("H", given["H"], None, n, states),
    }
    m = len(model["H"])
    model["R"] = _covariance("R", given["R"], m, f"H has {m} rows")
    model |= {key: _covariance(key, given[key], n, states) for key in ("Q", "P0") if key in given}
    if "B" in given:
        model["B"] = _shaped("B", given["B"], n, None, states)
    if "x0" in given:
        model["x0"] = _shaped("x0", given["x0"].ravel(), n, 1, states)[:, 0]
    return StateSpace(**model, continuous=continuous, unknown=unknown)


def load(path: Path, decimal: str | None = None) -> tuple[StateSpace, list[Path]]:
    """The model in a TOML file, and the other files that it came from."""
    from neuroekf_cli.io.text import matrices

    values, files = matrices.read(path, MATRICES, decimal)
    with about(path):
        return from_values(values), files

"""Signals at unit rms for fitting, and coefficients back in the signals' own units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.textbook.identification.fitting import Record

_COPY = 1e-6  # The share of an input's variance that rounding may leave to a copy.


class Unit(NamedTuple):
    offset: float
    scale: float


class Units(NamedTuple):
    output: Unit
    inputs: list[Unit]

    def header(self) -> dict[str, Any]:
        """For a model file. Several inputs have lists."""
        header: dict[str, Any] = self.output._asdict()
        for key, values in zip(Unit._fields, zip(*self.inputs, strict=True), strict=False):
            header[f"input_{key}"] = values[0] if len(values) == 1 else list(values)
        return header

    def restore(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Of the linear polynomials, only B depends on scale."""
        if "B" not in arrays:
            return arrays
        gains = np.array([self.output.scale / unit.scale for unit in self.inputs])
        if not gains.max() < 1e250:
            raise NeuroEKFError("the input is tiny beside the output. Give it in a smaller unit.")
        return arrays | {"B": (arrays["B"].T * gains).T}


def _unit(signal: np.ndarray, name: str, remove_mean: bool) -> Unit:
    if not np.ptp(signal):
        raise NeuroEKFError(f"{name} is constant, so it shows no dynamics. Use one that varies.")
    offset = float(signal.mean()) if remove_mean else 0.0
    peak = float(np.abs(signal - offset).max())
    relative = (signal - offset) / peak
    return Unit(offset, peak * float(np.sqrt(np.mean(relative**2))))


def _refuse_copies(u: np.ndarray, names: Sequence[str]) -> None:
    correlation = np.corrcoef(u.T)
    for i in range(1, len(names)):
        weights = np.linalg.solve(correlation[:i, :i], correlation[i, :i])
        if 1 - weights @ correlation[i, :i] < _COPY:
            others = [names[j] for j in range(i) if abs(weights[j]) > 1e-3]
            kind = "a copy" if len(others) == 1 else "a weighted sum"
            raise NeuroEKFError(
                f"the input {names[i]} is {kind} of {' and '.join(others)}, so their effects "
                "cannot be told apart. Leave one out."
            )


def normalise(
    records: Sequence[Record], names: Sequence[str], remove_mean: bool
) -> tuple[list[Record], Units]:
    """`names` are those of the inputs."""
    output = _unit(np.concatenate([y for y, _ in records]), "the signal", remove_mean)
    inputs = []
    for i, name in enumerate(names):
        signal = np.concatenate([u[:, i] for _, u in records if u is not None])
        inputs.append(_unit(signal, f"the input {name}" if names[1:] else "the input", remove_mean))
    offsets, scales = np.reshape(inputs, (-1, 2)).T
    scaled = [
        ((y - output.offset) / output.scale, None if u is None else (u - offsets) / scales)
        for y, u in records
    ]
    if names[1:]:
        _refuse_copies(np.concatenate([u for _, u in scaled if u is not None]), names)
    return scaled, Units(output, inputs)

"""Panels of curves: series, learning curves, taps, correlations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from neuroekf_cli.plots.figure import grid, render, title

_MOST_POINTS = 4000


class Panel(NamedTuple):
    title: str
    curves: Mapping[str, np.ndarray]
    axis: str = "sample"
    start: float = 0
    step: float = 1
    log: bool = False
    band: float | None = None  # Dashed lines at ± this.


def _thinned(curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions and values. A long curve keeps the extremes of each stretch."""
    if len(curve) <= _MOST_POINTS:
        return np.arange(len(curve)), curve
    starts = np.linspace(0, len(curve), _MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = np.c_[np.fmin.reduceat(curve, starts), np.fmax.reduceat(curve, starts)]
    return np.repeat(starts, 2), extremes.ravel()


def panels(contents: Sequence[Panel], columns: int = 1) -> bytes:
    figure, axes = grid(-(-len(contents) // columns), columns)
    for place, panel in zip(axes.flat, contents, strict=False):
        for name, curve in panel.curves.items():
            positions, values = _thinned(np.asarray(curve))
            style = ".-" if len(values) < 70 else "-"
            place.plot(
                panel.start + panel.step * positions, values, style, label=name, linewidth=0.9
            )
        for sign in (1, -1) if panel.band else ():
            place.axhline(sign * (panel.band or 0), color="grey", linestyle="--", linewidth=0.8)
        positive = any((np.asarray(curve) > 0).any() for curve in panel.curves.values())
        place.set(xlabel=panel.axis, yscale="log" if panel.log and positive else "linear")
        title(place, panel.title)
        if len(panel.curves) > 1:
            place.legend(loc="upper right", fontsize=8)
    for place in axes.flat[len(contents) :]:
        place.remove()
    return render(figure)

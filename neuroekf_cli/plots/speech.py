"""Waveforms and spectrograms of versions of one recording."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from neuroekf_cli.plots.figure import grid, render, title

RANGE_DB = 75


class Picture(NamedTuple):
    seconds: float
    rate: int
    peaks: np.ndarray  # (columns,)
    power: np.ndarray  # (columns, bins)


def _top(pictures: Mapping[str, Picture]) -> float:
    return 10 * np.log10(max(np.percentile(p.power, 99.9) for p in pictures.values()) + 1e-30)


def recordings(pictures: Mapping[str, Picture]) -> bytes:
    """A row for each, all on the same scales."""
    figure, axes = grid(len(pictures), 2, 13, 2.2)
    top = _top(pictures)
    peak = 1.05 * max(p.peaks.max() for p in pictures.values()) or 1
    for row, (name, picture) in zip(axes, pictures.items(), strict=True):
        image = row[-1].imshow(
            10 * np.log10(picture.power.T + 1e-30),
            origin="lower",
            aspect="auto",
            cmap="magma",
            extent=(0, picture.seconds, 0, picture.rate / 2000),
            vmin=top - RANGE_DB,
            vmax=top,
        )
        row[-1].set_ylabel("kHz")
        time = np.linspace(0, picture.seconds, len(picture.peaks))
        row[0].fill_between(time, -picture.peaks, picture.peaks, linewidth=0)
        row[0].set(xlim=(0, picture.seconds), ylim=(-peak, peak))
        for panel in row:
            title(panel, name)
    for panel in axes[-1]:
        panel.set_xlabel("seconds")
    figure.colorbar(image, ax=axes[:, -1], label="dB", shrink=0.8, pad=0.01)
    return render(figure)


def strips(pictures: Mapping[str, Picture]) -> dict[str, bytes]:
    """Spectrograms on one scale as bare JPEGs, for a page that draws its own axes."""
    from matplotlib.image import imsave

    top, images = _top(pictures), {}
    for name, picture in pictures.items():
        level, buffer = 10 * np.log10(picture.power.T + 1e-30), io.BytesIO()
        imsave(buffer, level, top - RANGE_DB, top, "magma", "jpeg", "lower")
        images[name] = buffer.getvalue()
    return images

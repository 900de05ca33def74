"""Figures without pyplot, so that none needs a screen or touches global state."""

from __future__ import annotations

import io
import warnings
from typing import Any


def grid(rows: int, columns: int, width: float = 11, row_height: float = 2.4) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, row_height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def title(axes: Any, text: str) -> None:
    """A dollar sign in a file's name is no formula, and a stray byte is no error."""
    axes.set_title(text.encode(errors="replace").decode(), fontsize=10, parse_math=False)


def render(figure: Any) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Letters that the font lacks, and empty log axes.
        figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()

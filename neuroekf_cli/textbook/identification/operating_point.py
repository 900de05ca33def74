"""Whether signals lie around an operating point, which a model without a constant cannot follow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neuroekf_cli.textbook.identification.fitting import Record

_LAGS, _MOST_ROWS = 10, 20_000
_SIGNIFICANT = 16  # Four standard errors, squared. A random walk's mean stays under it.


def is_far_from_zero(records: Sequence[Record]) -> bool:
    signals = np.vstack([y[:, None] if u is None else np.c_[y, u] for y, u in records])
    signals = signals / (np.abs(signals).max(0) + 1e-300)
    return bool(np.any(np.abs(signals.mean(0)) > 2 * signals.std(0)))


def fits_better_centred(records: Sequence[Record], delay: int) -> bool:
    """Whether a long ARX model predicts clearly better once the means are taken out.

    A mean alone does not tell: a step response from rest has one, and needs to keep it.
    """
    tables = [
        y[:, None] if u is None else np.c_[y[delay:], u[: len(u) - delay]]
        for y, u in records
        if len(y) > delay + 2
    ]
    if not tables:
        return False
    whole = np.vstack(tables)
    peaks = np.abs(whole).max(0) + 1e-300
    lags = int(np.clip(max(map(len, tables)) // (8 * whole.shape[1]), 1, _LAGS))
    windows = [sliding_window_view(t / peaks, lags + 1, 0) for t in tables if len(t) > lags]
    rows = np.vstack([w[:: 1 + len(whole) // _MOST_ROWS] for w in windows])

    def error(rows: np.ndarray) -> float:
        flat = rows.reshape(len(rows), -1)
        y, past = flat[:, lags], np.delete(flat, lags, 1)
        return float(np.mean((y - past @ np.linalg.lstsq(past, y)[0]) ** 2)) + 1e-24

    centred = error(rows - (whole / peaks).mean(0)[:, None])
    return error(rows) > centred * (1 + _SIGNIFICANT / len(rows))

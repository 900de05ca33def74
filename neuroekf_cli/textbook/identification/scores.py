"""How well a fit predicts one step ahead, and how well it simulates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from neuroekf_cli.scoring.metrics import decibels
from neuroekf_cli.textbook.identification.fitting import Fit, Record

NONE: dict[str, float | None] = dict.fromkeys(
    ("fit_percent", "prediction_gain_db", "simulated_fit_percent")
)


def _fit_and_gain(
    errors: Sequence[np.ndarray], records: Sequence[Record], tails: Sequence[int] | None
) -> tuple[float | None, float | None]:
    """The fit is 100·(1 − ‖e‖/‖y − ȳ‖), as in MATLAB."""
    if tails:
        errors = [e[-count:] for e, count in zip(errors, tails, strict=True)]
    y = np.concatenate([y[len(y) - len(e) :] for e, (y, _) in zip(errors, records, strict=True)])
    with np.errstate(all="ignore"):
        spread, error = float(y.var()), float(np.mean(np.concatenate(errors) ** 2))
    if not (spread > 0 and np.isfinite(error / spread)):
        return None, None
    return 100 * (1 - (error / spread) ** 0.5), decibels(spread, error)


def of(
    fit: Fit, records: Sequence[Record], tails: Sequence[int] | None = None
) -> dict[str, float | None]:
    """On whole records, or on so many samples at the end of each."""
    percent, gain = _fit_and_gain([fit.errors(r) for r in records], records, tails)
    simulated = None
    if fit.simulation_errors:
        simulated, _ = _fit_and_gain([fit.simulation_errors(r) for r in records], records, tails)
    return dict(zip(NONE, (percent, gain, simulated), strict=True))

"""Three tests, at level 0.05, of whether a residual is what a right model would leave."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

LEVEL = 0.05
LAGS = 20


def lagged(x: np.ndarray, lags: range) -> np.ndarray:
    """A column x(t − lag) for each lag, with x zero before its start."""
    columns = np.zeros((len(x), len(lags)), order="F")
    for i, lag in enumerate(lags):
        columns[lag:, i] = x[: max(0, len(x) - lag)]
    return columns


def correlation(e: np.ndarray, x: np.ndarray, lags: range) -> np.ndarray:
    """Σ e(t)·x(t − lag), normalised."""
    norm = np.sqrt((e @ e) * (x @ x)) or 1.0
    return np.array([e[lag:] @ x[: len(x) - lag] for lag in lags]) / norm


def whiten(u: np.ndarray) -> np.ndarray:
    u = u - u.mean()
    past = lagged(u, range(1, min(LAGS, len(u) // 10) + 1))
    return u - past @ np.linalg.lstsq(past, u)[0]


def _portmanteau(rho: np.ndarray, count: int) -> dict[str, Any]:
    from scipy.special import chdtri

    statistic, limit = float(count * rho @ rho), float(chdtri(len(rho), LEVEL))
    passed = statistic <= limit
    return {"statistic": statistic, "limit": limit, "passed": passed, "correlation": rho.tolist()}


def whiteness(series: Sequence[np.ndarray]) -> dict[str, Any] | None:
    """Ljung and Box's test, summed over independent series with gaps. None if too short."""
    from scipy.special import chdtri

    statistic, freedom = 0.0, 0
    for e in (e[np.isfinite(e)] for e in series):
        lags = range(1, min(LAGS, len(e) // 5) + 1)
        e = e / (np.abs(e).max(initial=0) or 1)
        weights = len(e) * (len(e) + 2) / (len(e) - np.array(lags))
        statistic += float(weights @ correlation(e, e, lags) ** 2)
        freedom += len(lags)
    if not freedom:
        return None
    limit = float(chdtri(freedom, LEVEL))
    return {"statistic": statistic, "limit": limit, "passed": statistic <= limit}


def residual_tests(e: np.ndarray, u: np.ndarray | None = None) -> dict[str, Any]:
    """`independence` is None without an input."""
    lags = max(1, min(LAGS, len(e) // 4))
    changes, margin = int(np.count_nonzero(np.diff(e > 0))), 0.98 * len(e) ** 0.5
    tests: dict[str, Any] = {
        "whiteness": _portmanteau(correlation(e, e, range(1, lags + 1)), len(e)),
        "sign_changes": {
            "statistic": changes,
            "low": len(e) / 2 - margin,
            "high": len(e) / 2 + margin,
            "passed": abs(changes - len(e) / 2) <= margin,
        },
        "independence": None,
    }
    if u is not None:
        tests["independence"] = _portmanteau(correlation(e, whiten(u), range(lags)), len(e))
    return tests

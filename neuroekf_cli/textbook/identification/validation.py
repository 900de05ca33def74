"""Three tests, at level 0.05, of whether a residual is what a right model would leave."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

LEVEL = 0.05
LAGS = 20
UNSTABLE = 1.0005  # A root past this size. An integrator's is estimated a little off 1.


def radius(polynomial: np.ndarray) -> float:
    """The size of its largest root."""
    return float(np.abs(np.roots(polynomial)).max(initial=0)) if len(polynomial) > 1 else 0.0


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
    return u - past @ np.linalg.lstsq(past.T @ past, u @ past)[0]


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
    """`independence` is None without an input, and has the lags of each input in turn."""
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
        white = [whiten(x) for x in u.reshape(len(u), -1).T]
        for i in range(1, len(white)):  # What inputs share must not count twice.
            earlier = np.column_stack(white[:i])
            white[i] = white[i] - earlier @ np.linalg.lstsq(earlier, white[i])[0]
        rho = np.concatenate([correlation(e, x, range(lags)) for x in white])
        tests["independence"] = _portmanteau(rho, len(e))
    return tests

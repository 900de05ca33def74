"""From a signal and what is known of it to the Wiener filter of each channel, and its output."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.linear_prediction import convolve
from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.scoring.metrics import decibels
from neuroekf_cli.textbook.adaptive import wiener_hopf
from neuroekf_cli.textbook.adaptive.wiener_hopf import Solution, Solver, correlation


class Statistics(NamedTuple):
    kind: str  # "rsx", "clean", "noise" or "blind".
    given: np.ndarray  # (samples, channels) of that kind. For "blind", the signal itself.


class Design(NamedTuple):
    output: np.ndarray
    solutions: list[Solution]
    correlations: list[dict[str, np.ndarray]]
    report: dict[str, Any]


def count_taps(x: np.ndarray, statistics: Statistics, taps: int | None, rate: int | None) -> int:
    """Checks that the statistics suit the signal."""
    kind, size = statistics.kind, len(statistics.given)
    limits.check_whole("taps", taps, 1, limits.MAX_TAPS)
    limits.check_peak(np.abs(statistics.given).max() ** (0.5 if kind == "rsx" else 1))
    if kind == "clean" and abs(size - len(x)) > (rate or 0) // 1000:
        raise NeuroEKFError(
            f"{flag('clean')} has {size} samples. It needs {len(x)}, like the input."
        )
    if kind != "rsx":
        return taps or min(256, max(1, len(x) // 16))
    if taps and size < taps:
        raise NeuroEKFError(f"{flag('rsx')} has {size} lags. Use {flag('taps', size)} or fewer.")
    return taps or min(size, len(x), limits.MAX_TAPS)


def _cross_correlation(
    kind: str, x: np.ndarray, Rx: np.ndarray, given: np.ndarray, rate: int | None
) -> np.ndarray:
    if kind == "rsx":
        return given[: len(Rx)]
    if kind == "noise":
        return Rx - correlation(given, given, len(Rx))
    return correlation(given if kind == "clean" else wiener_hopf.blind_signal(x, rate), x, len(Rx))


def design(
    x: np.ndarray, statistics: Statistics, taps: int, solver: Solver, rate: int | None
) -> Design:
    limits.check_peak(np.abs(x).max())
    if taps > len(x):
        raise NeuroEKFError(
            f"the signal has {len(x)} samples. Use {flag('taps', len(x))} or fewer."
        )
    kind, given = statistics
    given = given[:, np.arange(x.shape[1]) % given.shape[1]]
    solutions, correlations, gain = [], [], None
    for channel, other in zip(x.T, given.T, strict=True):
        Rx = correlation(channel, channel, taps)
        Rsx = _cross_correlation(kind, channel, Rx, other, rate)
        correlations.append({"Rx": Rx, "Rsx": Rsx})
        unused = x.any() and not channel.any()
        solutions.append(Solution(0 * Rx, []) if unused else wiener_hopf.solve(Rx, Rsx, solver))
    y = np.column_stack(
        [convolve(c, s.taps)[: len(x)] for c, s in zip(x.T, solutions, strict=True)]
    )
    if kind == "clean":
        shared = min(len(x), len(given))
        gain = decibels(*(float(np.sum((v[:shared] - given[:shared]) ** 2)) for v in (x, y)))
    report = {
        "statistics": kind,
        "solver": solver.name,
        "taps": taps,
        "iterations": None if solver.name == "direct" else max(len(s.costs) for s in solutions),
        "converged": all(solution.converged for solution in solutions),
        "snr_gain": gain,
    }
    return Design(y, solutions, correlations, report)

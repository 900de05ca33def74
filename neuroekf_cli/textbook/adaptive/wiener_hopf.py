"""The Wiener–Hopf equations Σⱼ Rx(|i−j|)·hⱼ = Rsx(i), solved directly or by gradient descent."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp import stft
from neuroekf_cli.dsp.linear_prediction import convolve
from neuroekf_cli.dsp.noise import steady_noise
from neuroekf_cli.errors import NeuroEKFError, SettingError, flag, warn

SOLVERS = ("direct", "constant", "backtracking", "steepest")
_STRETCH = 1 << 14  # Samples that are correlated at once.


@dataclass(frozen=True)
class Solver:
    """Descends f(h) = hᵀRx·h − 2hᵀRsx. None stands for a value that follows the data."""

    name: str = "direct"
    step: float | None = None  # μ, or backtracking's μ₀.
    tolerance: float | None = None  # On |Δf|.
    start: float = 0.01
    shrink: float = 0.95
    armijo: float = 0.5
    max_iterations: int = 100_000

    def __post_init__(self) -> None:
        if self.name not in SOLVERS:
            raise SettingError(f"{flag('solver')} must be one of: {', '.join(SOLVERS)}.")
        if self.step and self.name in ("direct", "steepest"):
            raise SettingError(f"{flag('step')} is for the constant and backtracking solvers.")
        for name in ("step", "tolerance"):
            limits.check_number(name, getattr(self, name), 1e-300, 1e30)
        for name in ("shrink", "armijo"):
            limits.check_number(name, getattr(self, name), 1e-3, 0.999)
        limits.check_number("start", self.start, -1e6, 1e6)
        limits.check_whole("max-iterations", self.max_iterations, 1, 10**7)


class Solution(NamedTuple):
    taps: np.ndarray
    costs: list[float]  # f after each iteration.
    converged: bool = True


def correlation(s: np.ndarray, x: np.ndarray, lags: int) -> np.ndarray:
    """The mean of s(t+τ)·x(t) for τ < lags, with both zero outside their range."""
    total, step = np.zeros(lags), max(_STRETCH, 8 * lags)
    for start in range(0, min(len(x), len(s)), step):
        part = x[start : start + step]
        products = convolve(s[start : start + step + lags], part[::-1])[len(part) - 1 :][:lags]
        total[: len(products)] += products
    return total / len(x)


def blind_signal(x: np.ndarray, rate: int | None) -> np.ndarray:
    """A stand-in for the clean signal: x, with each frequency scaled by its share of signal.

    Audio shows its noise in its pauses. A number series is taken to have white noise, at the
    median of its spectrum.
    """
    power = stft.power_spectra(
        x, stft.hop_size(rate) if rate else min(256, max(2, len(x) // 12)), 2
    )
    noise = steady_noise(power) if rate else np.median(power.mean(0))
    share = np.clip(1 - noise / (power.mean(0) + 1e-300), 0, 1)
    grid = np.linspace(0, 1, len(x) + 1)
    gain = np.interp(grid, np.linspace(0, 1, len(share)), share)
    return np.fft.irfft(np.fft.rfft(x, 2 * len(x)) * gain)[: len(x)]


def _toeplitz(Rx: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """Multiplication by the matrix, and a bound on its largest eigenvalue."""
    size = 1 << (2 * len(Rx) - 1).bit_length()
    spectrum = np.fft.rfft(np.r_[Rx, np.zeros(size - 2 * len(Rx) + 1), Rx[:0:-1]]).real
    return lambda h: np.fft.irfft(spectrum * np.fft.rfft(h, size))[: len(Rx)], float(spectrum.max())


def _descend(Rx: np.ndarray, Rsx: np.ndarray, solver: Solver) -> Solution:
    times_Rx, largest = _toeplitz(Rx)
    h = np.full(len(Rx), solver.start)
    g = 2 * (times_Rx(h) - Rsx)
    cost = float(h @ (g / 2 - Rsx))
    costs: list[float] = []
    tolerance = solver.tolerance or 1e-15 * Rx[0]
    first = solver.step or (0.5 / largest if solver.name == "constant" else 2 / Rx[0])
    for _ in range(solver.max_iterations):
        bend = times_Rx(g)
        slope, curvature = float(g @ g), float(g @ bend)  # f(h − μg) = f − μ·slope + μ²·curvature
        if curvature <= 0:
            return Solution(h, costs)
        step = slope / (2 * curvature) if solver.name == "steepest" else first
        while solver.name == "backtracking" and step * curvature > (1 - solver.armijo) * slope:
            step *= solver.shrink
        fall = step * (slope - step * curvature)
        if fall < 0:
            raise NeuroEKFError(
                f"a {flag('step')} of {step:g} diverges here. One under {1 / largest:.3g} "
                "converges."
            )
        h, g, cost = h - step * g, g - 2 * step * bend, cost - fall
        costs.append(cost)
        if fall < tolerance:
            return Solution(h, costs)
    warn(
        f"the solver stopped at {len(costs)} iterations. Raise {flag('max_iterations')} or "
        f"{flag('tolerance')}."
    )
    return Solution(h, costs, converged=False)


def solve(Rx: np.ndarray, Rsx: np.ndarray, solver: Solver) -> Solution:
    if not Rx[0] > 0:
        raise NeuroEKFError("the signal is all zeros, so there is nothing to filter. Check it.")
    if solver.name != "direct":
        return _descend(Rx, Rsx, solver)
    from scipy.linalg import solve_toeplitz

    try:
        taps = solve_toeplitz(Rx, Rsx)  # Levinson's recursion.
    except np.linalg.LinAlgError:
        taps = np.full(len(Rx), np.nan)
    if not np.isfinite(taps).all():
        raise NeuroEKFError(f"its autocorrelation matrix is singular. Use fewer {flag('taps')}.")
    return Solution(taps, [])

"""One chunk's cancelling: the bulk delay, then one of four adaptive filters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.delay import find_delay
from neuroekf_cli.dsp.stft import hop_size
from neuroekf_cli.errors import NeuroEKFError, SettingError, flag
from neuroekf_cli.textbook.adaptive.echo_kalman import LINES, PATH, EchoKalman

_CHUNK_BLOCKS = 750  # 12 s of audio.
_SERIES_CHUNK, _SERIES_TAPS = 1 << 16, 32
_TAPS_SECONDS = {"kalman": 0.256, "nlms": 0.064, "lms": 0.064, "rls": 0.008}
_LINE_DELAY_SECONDS = 0.064  # Speech has changed by then, and hum has not.


@dataclass(frozen=True)
class CancellerSettings:
    """None stands for a value that follows the data."""

    algorithm: str = "kalman"
    taps: int | None = None
    step: float | None = None
    delay: int | None = None
    epsilon: float | None = None
    forgetting: float | None = None
    drift: float | None = None  # In ppm.

    @classmethod
    def chosen(cls, algorithm: str | None, **given: Any) -> CancellerSettings:
        """Without an algorithm, a step selects NLMS."""
        return cls(algorithm or ("nlms" if given["step"] else "kalman"), **given)

    def __post_init__(self) -> None:
        if self.algorithm not in _TAPS_SECONDS:
            raise SettingError(f"{flag('algorithm')} must be one of: {', '.join(_TAPS_SECONDS)}.")
        limits.check_whole("taps", self.taps, 1, limits.MAX_TAPS)
        limits.check_whole("delay", self.delay, -limits.MAX_DELAY, limits.MAX_DELAY)
        limits.check_number("step", self.step, 1e-300, 1e30)
        limits.check_number("epsilon", self.epsilon, 1e-300, 1e30)
        limits.check_number("forgetting", self.forgetting, 0.5, 1)
        limits.check_number("drift", self.drift, -10_000, 10_000)
        users = {"step": ("lms", "nlms"), "epsilon": ("nlms", "rls"), "forgetting": ("rls",)}
        for name, algorithms in users.items():
            if getattr(self, name) is not None and self.algorithm not in algorithms:
                raise SettingError(
                    f"{flag(name)} is for {flag('algorithm')} {' or '.join(algorithms)}."
                )
        if self.algorithm == "nlms" and (self.step or 0) >= 2:
            raise SettingError(f"NLMS diverges with a {flag('step')} of 2 or more. Try 0.1.")
        if self.algorithm == "rls" and (self.taps or 0) > limits.MAX_RLS_TAPS:
            raise SettingError(
                f"RLS takes at most {limits.MAX_RLS_TAPS} taps. Use {flag('algorithm', 'kalman')}."
            )


class _Textbook:
    def __init__(self, settings: CancellerSettings, taps: int, line: bool) -> None:
        self._settings, self.history, self._line = settings, taps - 1, line
        self._h = np.zeros(taps)
        self._P: np.ndarray | None = None
        self._ceiling = 0.0

    @property
    def taps(self) -> np.ndarray:
        return self._h[::-1]

    def cancel(self, d: np.ndarray, x: np.ndarray) -> np.ndarray:
        from neuroekf_cli.textbook.adaptive import transversal as adaptive

        settings, h, e = self._settings, self._h, np.empty(len(d))
        power = float(np.mean(x[self.history :] ** 2))
        if not power:
            return d
        energies = np.cumsum(np.r_[0, x**2])
        loudest = float((energies[len(h) :] - energies[: -len(h)]).max())
        safe = 1 / loudest  # Stable at every sample.
        caution = 0.05 if self._line else 1
        if settings.algorithm == "rls":
            if self._P is None:
                self._P = np.eye(len(h)) / (settings.epsilon or 0.01 * power)
                self._ceiling = 1e4 * max(np.trace(self._P), len(h) / power)
            memory = settings.forgetting or 1 - caution / (100 * len(h) + 5000)
            adaptive.rls(d, x, h, self._P, memory, self._ceiling, np.empty(len(h)), e)
        elif settings.algorithm == "nlms":
            epsilon = settings.epsilon or 0.03 * len(h) * power
            adaptive.lms(d, x, h, settings.step or 0.05 * caution, epsilon, e)
        else:
            adaptive.lms(
                d, x, h, settings.step or caution * min(safe, 0.03 / (len(h) * power)), 0.0, e
            )
        with np.errstate(over="ignore", invalid="ignore"):
            diverged = not np.abs(e).max() <= 30 * max(np.abs(d).max(), power**0.5 * (not d.any()))
        if diverged and settings.algorithm == "lms":
            raise NeuroEKFError(
                f"LMS diverges. With this reference and {len(h)} taps, {flag('step')} must be "
                f"under {2 / (len(h) * power):.3g}, and {safe:.3g} is safe. Or use "
                f"{flag('algorithm', 'nlms')}."
            )
        if not np.isfinite(e).all():
            raise NeuroEKFError(
                f"the filter diverges. Raise {flag('epsilon')}, or bring {flag('forgetting')} "
                "nearer 1."
            )
        return e


class AlignedFilter:
    """Cancels chunk after chunk. `line`: the reference is the primary."""

    def __init__(self, settings: CancellerSettings, rate: int | None, line: bool = False) -> None:
        self._settings, self._line = settings, line
        natural = round(_TAPS_SECONDS[settings.algorithm] * rate) if rate else _SERIES_TAPS
        self._taps = settings.taps or (
            min(natural, 256) if settings.algorithm == "rls" else natural
        )
        self.block = hop_size(rate) if rate else 64
        self.block = max(self.block, 1 << (self._taps // 64).bit_length() >> 1)
        self._searching = settings.delay is None and not line
        self.delay, self._coupled = settings.delay or 0, False
        if line and settings.delay is None:
            self.delay = round(_LINE_DELAY_SECONDS * rate) if rate else 1
        if line and self.delay < 1:
            raise SettingError(
                f"With no reference, {flag('delay')} must be 1 or more, or all is cancelled."
            )
        self._reach = (rate or 1000) if self._searching else abs(self.delay)
        self._covered = self._taps // 4 if settings.algorithm == "kalman" and rate else self._taps
        self._restart()
        self.strongest_lag: int | None = None  # In the last chunk, if one stood out.
        self.chunk = _CHUNK_BLOCKS * self.block if rate else _SERIES_CHUNK
        self.history = self._filter.history
        self.context = self._reach + self.history, self._reach + self._taps  # Before and after.

    def _restart(self) -> None:
        self._filter: EchoKalman | _Textbook
        if self._settings.algorithm == "kalman":
            self._filter = EchoKalman(self._taps, self.block, LINES if self._line else PATH)
        else:
            self._filter = _Textbook(self._settings, self._taps, self._line)
        self._rehearsed_power = 0.0

    @property
    def taps(self) -> np.ndarray:
        """Tap j acts on the reference `delay` + j samples back."""
        return self._filter.taps

    def relearn(self) -> None:
        """The Kalman filter rehearses again. The others adapt as they go."""
        self._rehearsed_power = 0.0

    def delayed(self, reference: np.ndarray, span: slice, delay: int) -> np.ndarray:
        """The reference for a chunk, from `history` samples before it."""
        positions = np.arange(span.start - self.history, span.stop) - delay
        inside = (positions >= 0) & (positions < len(reference))
        return np.where(inside, reference[np.where(inside, positions, 0)], 0.0)

    def cancel(self, d: np.ndarray, reference: np.ndarray, span: slice) -> np.ndarray:
        """`reference[span]` is of the same time as d."""
        found = find_delay(reference[span], d, self._reach) if self._searching else None
        self.strongest_lag = found if self._searching else self.delay
        if found is not None and not 0 <= found - self.delay < self._covered:
            self.delay = found - self._taps // 8  # The path may begin before its strongest tap.
            self._restart()
        if found is not None and not self._coupled:  # What was rehearsed so far held no echo.
            self._coupled, self._rehearsed_power = True, 0.0
        x = self.delayed(reference, span, self.delay)
        power = float(np.mean(x**2))
        if isinstance(self._filter, EchoKalman) and d.any() and power > 100 * self._rehearsed_power:
            self._restart()  # Until now the reference was silent, or nearly so.
            self._filter.rehearse(d, x)
            self._rehearsed_power = power
        return self._filter.cancel(d, x)

"""Gains from a guide that looks ahead.

Each window of about 4 s is worked out on its own, and the windows' gains are cross-faded. They
share only the noise floor, so they can go to several threads.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from neuroekf_cli.networks import rules
from neuroekf_cli.networks.bins import for_bins
from neuroekf_cli.networks.features import BINS_SEEN, Window, with_findings, with_main_voice
from neuroekf_cli.networks.guide import LEAST_GAIN, Gains, Guide, GuideRun
from neuroekf_cli.networks.spec import WINDOW

_OVERLAP = 32  # Frames.
PERIOD = WINDOW - _OVERLAP
_FADE_IN = ((np.arange(_OVERLAP, dtype=np.float32) + 0.5) / _OVERLAP)[:, None]
_FLOOR_WINDOWS = 6  # The noise floor is the lowest of so many windows, or 22 s.
_SIBILANTS = slice(96, 384)  # Bins: 3 to 12 kHz.
_MOST_THREADS = 4  # More would wait for the one that reads and writes, and each costs memory.


class Told(NamedTuple):
    """What the scene says of a window's frames."""

    presence: np.ndarray  # (frames,), from 0 where nobody can be to 1.
    sibilant: np.ndarray  # (frames,), 1 where someone holds an "s".
    logits: np.ndarray  # (frames, 2), of words and of a person's other sounds.
    main: np.ndarray | None  # To isolate the near talkers: their level, as `Window.level`.


def _untold(frames: range) -> Told:
    everywhere = np.ones(len(frames), np.float32)
    return Told(everywhere, 0 * everywhere, np.zeros((len(frames), 2)), None)


def gains_in(features: np.ndarray, guide: Guide, lag: int | None, isolate: bool) -> Gains:
    """For each band of one window."""
    gains = GuideRun(guide, lag, isolate)(features)
    if guide.spec.removes_faint_noise:
        ceiling = rules.ceiling(features)
        for gain in gains:
            np.minimum(gain, ceiling, out=gain)
    return gains


class Windows:
    """`latency`, `period` and `history` are those of a stage, in frames of the STFT.

    `tell` is asked about each window's frames, by their numbers.
    """

    def __init__(
        self,
        guide: Guide,
        lag: int | None,
        floor: np.ndarray | None,
        threads: int,
        tell: Callable[[range], Told] | None,
    ) -> None:
        self._guide, self._lag, self._known_floor = guide, lag, floor
        self._tell, self._submitted = tell or _untold, 0
        threads = min(threads, _MOST_THREADS)
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self._most_waiting = threads if self._pool else 0
        self.period = PERIOD
        self.latency = WINDOW + self._most_waiting * self.period
        self.history = _FLOOR_WINDOWS * self.period
        self._floors: deque[np.ndarray] = deque(maxlen=_FLOOR_WINDOWS)
        self._next: np.ndarray | None = None  # Filled in place: with many channels it is large.
        self._filled = 0
        self._previous: list[np.ndarray] = []
        self._waiting: deque[tuple[np.ndarray, Future[Gains], bool]] = deque()
        self._fading: Gains | None = None

    def _gains(self, spectra: np.ndarray, window: Window, floor: np.ndarray, told: Told) -> Gains:
        spec = self._guide.spec
        if spec.removes_faint_noise:
            features = rules.features_minding_brevity(window, floor, self._known_floor is not None)
        else:
            features = window.features(floor)
        if told.main is not None:
            features = with_main_voice(features, told.main[:, None] / window.level)
        if spec.conditioned:
            features = with_findings(features, told.logits)
        gains = gains_in(features, self._guide, self._lag, isolate=told.main is not None)
        if not spec.conditioned:
            return for_bins(gains, spec, spectra)
        gains = for_bins(gains.gated(told.presence), spec, spectra)
        held = np.flatnonzero(told.sibilant[: len(spectra)])
        for gain in gains:
            gain[held, _SIBILANTS] = np.maximum(gain[held, _SIBILANTS], told.sibilant[held, None])
        return gains

    def _submit(self, spectra: np.ndarray, new: int, last: bool) -> None:
        """Only the window's last `new` frames are wanted. The rest is context."""
        window = Window(rules.without_dead_channels(spectra[..., :BINS_SEEN]))
        first = self._submitted + new - len(spectra)
        floor, told = self._known_floor, self._tell(range(first, first + len(window)))
        # The first window always runs, so that a warm-up loads all that the guide needs.
        nobody = self._guide.spec.conditioned and self._submitted and not told.presence.any()
        self._submitted += self.period
        if floor is None:
            self._floors.append(window.floor())
            floor = np.min(self._floors, 0)
        future: Future[Gains] = Future()
        if nobody:
            future.set_result(Gains(*np.full((2, len(spectra), spectra.shape[2]), LEAST_GAIN)))
        elif self._pool:
            future = self._pool.submit(self._gains, spectra, window, floor, told)
        else:
            future.set_result(self._gains(spectra, window, floor, told))
        self._waiting.append((spectra[-new:], future, last))

    def _finished(self, keep: int) -> Iterator[tuple[np.ndarray, Gains]]:
        while len(self._waiting) > keep:
            spectra, future, last = self._waiting.popleft()
            gains = [gain[-len(spectra) :] for gain in future.result()]
            for gain, fading in zip(gains, self._fading or (), strict=False):
                gain[:_OVERLAP] = _FADE_IN * gain[:_OVERLAP] + _FADE_IN[::-1] * fading
            done = len(spectra) if last else self.period
            self._fading = Gains(*(gain[done:] for gain in gains))
            yield spectra[:done], Gains(*(gain[:done] for gain in gains))

    def push(self, spectra: np.ndarray, last: bool) -> Iterator[tuple[np.ndarray, Gains]]:
        if self._next is None:
            self._next = np.empty((WINDOW, *spectra.shape[1:]), spectra.dtype)
        while len(spectra) > (room := WINDOW - self._filled):
            window, self._next = self._next, np.empty_like(self._next)
            window[self._filled :], spectra = spectra[:room], spectra[room:]
            self._submit(window, WINDOW, last=False)
            self._previous = [window[: self.period]]
            self._next[:_OVERLAP], self._filled = window[self.period :], _OVERLAP
            yield from self._finished(keep=self._most_waiting)
        self._next[self._filled : self._filled + len(spectra)] = spectra
        self._filled += len(spectra)
        if last:  # The last window reaches back, to be as well informed as the others.
            spectra = self._next[: self._filled]
            before = [part[max(0, len(part) + len(spectra) - WINDOW) :] for part in self._previous]
            try:
                window = np.concatenate([*before, spectra])
                self._previous, before = [], []
                self._submit(window, len(spectra), last=True)
                yield from self._finished(keep=0)
            finally:
                if self._pool:
                    self._pool.shutdown()

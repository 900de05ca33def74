"""Stages that adapt other stages."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neuroekf_cli.errors import warn
from neuroekf_cli.stages.protocol import Report, Stage, Wrapper


@dataclass
class _Channel:
    recording: Iterable[np.ndarray]
    index: int

    def __iter__(self) -> Iterator[np.ndarray]:
        return (block[:, [self.index]] for block in self.recording)


def _together(reports: list[Report]) -> Report:
    """Counts and places add up. Other figures give their greatest, or under `min_…` their least."""
    joined: Report = {}
    for name in reports[0]:
        values = [report[name] for report in reports if report[name] is not None]
        if name == "places":
            joined[name] = sorted(set().union(*values))
            continue
        extreme = min if name.startswith("min_") else max
        counts = values and isinstance(values[0], int)
        joined[name] = sum(values) if counts else extreme(values, default=None)
    return joined


def joined_reports(parts: Sequence[Stage], name: str) -> dict[str, Report]:
    """Of like stages that work side by side. One that found nothing to do may have no report."""
    by_stage: dict[str, list[Report]] = {}
    for part in parts:
        for stage, report in part.reports(name).items():
            by_stage.setdefault(stage, []).append(report)
    return {stage: _together(reports) for stage, reports in by_stage.items()}


class EachChannel(Stage):
    """One mono stage for each channel."""

    def __init__(self, parts: list[Stage]) -> None:
        self._parts, self.latency, self.period = parts, parts[0].latency, parts[0].period
        self.history, self.measures = parts[0].history, parts[0].measures
        self._ready = [np.empty((0, 1)) for _ in parts]

    def measure(self, recording: Iterable[np.ndarray]) -> None:
        for index, part in enumerate(self._parts):
            part.measure(_Channel(recording, index))

    def _joined(self, outputs: list[np.ndarray]) -> np.ndarray:
        pairs = zip(self._ready, outputs, strict=True)
        ready = [np.concatenate([old, new]) if len(old) else new for old, new in pairs]
        count = min(map(len, ready))
        self._ready = [channel[count:].copy() for channel in ready]
        return np.hstack([channel[:count] for channel in ready])

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._joined([part.process(block[:, i, None]) for i, part in enumerate(self._parts)])

    def flush(self) -> np.ndarray:
        return self._joined([part.flush() for part in self._parts])

    def report(self) -> Report:
        return _together([part.report() for part in self._parts])

    def reports(self, name: str) -> dict[str, Report]:
        return joined_reports(self._parts, name)


class EachDistinctChannel(EachChannel):
    """While all channels have been equal, as from one microphone, the first stage serves them."""

    _equal = True

    def __init__(self, first: Stage, channels: int) -> None:
        super().__init__([first] * channels)

    def process(self, block: np.ndarray) -> np.ndarray:
        if len(self._parts) == 1:
            return self._parts[0].process(block)
        if self._equal and not (block[:, 1:] == block[:, :1]).all():
            self._equal = False
            self._parts[1:] = [copy.deepcopy(self._parts[0]) for _ in self._parts[1:]]
        if self._equal:
            return self._parts[0].process(block[:, :1]).repeat(len(self._parts), 1)
        return super().process(block)

    def flush(self) -> np.ndarray:
        return (
            self._parts[0].flush().repeat(len(self._parts), 1) if self._equal else super().flush()
        )


class PassShort(Wrapper):
    """Hands back unchanged a recording of under `least` frames, in which noise cannot be told."""

    def __init__(self, inner: Stage, least: int, channels: int) -> None:
        super().__init__(inner)
        self.latency, self._least = max(inner.latency, least - 1), least
        self._held: np.ndarray | None = np.empty((0, channels))

    def process(self, block: np.ndarray) -> np.ndarray:
        if self._held is not None:
            self._held = block = np.concatenate([self._held, block])
            if len(block) < self._least:
                return block[:0]
            self._held = None
        return super().process(block)

    def flush(self) -> np.ndarray:
        if self._held is None:
            return super().flush()
        if len(self._held):
            warn("it is too short to denoise (under 32 ms), and was left as it is.")
        return self._held

    def delays(self, name: str, rate: int) -> dict[str, float]:
        """A method states its own delay."""
        return {}

"""A progress bar on stderr, when that is a terminal and the work turns out to be long."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float], object]


@contextmanager
def bar(total: float | None, unit: str, show: bool, name: str | None = None) -> Iterator[Advance]:
    if not (show and sys.stderr.isatty()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(
        desc=name, total=total, unit=unit, unit_scale=unit == "s", delay=0.5, leave=False
    ) as meter:
        # A header's length may be wrong, and sums of fractions overshoot.
        yield lambda amount: meter.update(min(amount, total - meter.n) if total else amount)

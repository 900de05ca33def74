"""Compiling and loading, done before live audio arrives or a clock starts."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.errors import warnings_to
from neuroekf_cli.stages.chain import Chain


def _hum(rate: int) -> None:
    from neuroekf_cli.estimation.restoration.hum import find_hums

    tone = np.sin(2 * np.pi * 50 * np.arange(2 * rate) / rate)
    for hum in find_hums(tone + np.random.default_rng(0).normal(0, 0.01, len(tone)), rate):
        hum.samples(0, 1)


def _odd_clipping(rate: int) -> None:
    from neuroekf_cli.estimation.restoration.clipping import tilted
    from neuroekf_cli.scoring.clipping import Detector

    time = np.arange(rate // 4) / rate
    loud = 1.3 * np.sin(2 * np.pi * 140 * time) * np.exp(-30 * time)
    tilted(Detector(rate)((loud + 1) % 2 - 1).samples, 0.01)


def _talk(_: int) -> None:
    from neuroekf_cli.stages.finish.passages import passages

    passages(np.ones(2), np.ones(2))


# What one short buzz cannot hold too.
_OWN_DAMAGE = {"dehum": _hum, "declip": _odd_clipping, "level": _talk}


def warm_up(spare: Chain) -> None:
    """Use up a twin of the real chain, on a clipped buzz with a click and a gap."""
    rate, channels, _ = spare.takes
    time = np.arange(rate // 2) / rate
    buzz = sum(np.sin(2 * np.pi * 140 * k * time + k * k) / k for k in range(1, 12))
    noise = np.random.default_rng(0).normal(0, 1e-3, (len(time), channels))
    samples = np.clip((buzz * np.sin(2 * np.pi * time) ** 2)[:, None] / 3 + noise, -0.4, 0.4)
    samples[len(time) // 5] -= 0.3
    samples[rate // 4 :][: rate // 100] = 0
    for name in _OWN_DAMAGE.keys() & spare.delays("", rate).keys():
        _OWN_DAMAGE[name](8000)
    with warnings_to(lambda _: None):
        for block in np.split(samples, [1, rate // 100, rate // 25, rate // 18]):
            spare.process(block)
        spare.flush()

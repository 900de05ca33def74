"""Compiling and loading, done before live audio arrives or a clock starts."""

from __future__ import annotations

import numpy as np

from neuroekf_cli.errors import warnings_to
from neuroekf_cli.stages.assembly import module_of
from neuroekf_cli.stages.chain import Chain
from neuroekf_cli.stages.finish.limiter import Limiter
from neuroekf_cli.stages.options import Options
from neuroekf_cli.stages.registry import STEPS


def warm_up(spare: Chain, options: Options) -> None:
    """Use up a twin of the real chain, on a clipped buzz with a click and a gap.

    A step whose kernels that does not reach has a function `rehearse` in its module.
    """
    rate, channels, _ = spare.takes
    time = np.arange(rate // 2) / rate
    buzz = sum(np.sin(2 * np.pi * 140 * k * time + k * k) / k for k in range(1, 12))
    noise = np.random.default_rng(0).normal(0, 1e-3, (len(time), channels))
    samples = np.clip((buzz * np.sin(2 * np.pi * time) ** 2)[:, None] / 3 + noise, -0.4, 0.4)
    samples[len(time) // 5] -= 0.3
    samples[rate // 4 :][: rate // 100] = 0
    for step in options.among(STEPS):
        if rehearse := getattr(module_of(options.module_of(step)), "rehearse", None):
            rehearse()
    Limiter(rate, channels, gain=4).process(samples)  # Its kernel runs only on a high peak.
    with warnings_to(lambda _: None):
        for block in np.split(samples, [1, rate // 100, rate // 25, rate // 18]):
            spare.process(block)
        spare.flush()

"""Clipping, clicks and rooms, for the tests and the benchmark of the repair stages."""

import numpy as np
from scipy.signal import fftconvolve

CLICKS = ("burst", "spike", "ring", "thump", "box", "crackle", "dropout")


def clip(clean, share):
    """(clean, clipped), both scaled so that `share` of the samples reach full scale."""
    clean = clean / np.quantile(np.abs(clean), 1 - share)
    return clean, np.clip(clean, -1, 1)


def add_clicks(clean, rate, kinds, seed=0):
    """Ten a second, of 0.1 to 1.5 ms, from the speech's peak to 26 dB below it.

    Crackle is 150 a second, 20 dB weaker and a sixth as long. Dropouts last 0.5 to 4 ms.
    """
    rng, damaged = np.random.default_rng(seed), clean.copy()
    count = round(len(clean) / rate * (150 if kinds == ["crackle"] else 10))
    for at in rng.integers(rate // 50, len(clean) - rate // 50, count):
        size = np.abs(clean).max() * 10 ** rng.uniform(-1.3, 0) * rng.choice([-1, 1])
        n = np.arange(max(1, int(rng.uniform(0.1, 1.5) * rate / 1000)))
        decay, hertz = np.exp(-4 * n / len(n)), rng.uniform(1000, 6000)
        click = {
            "burst": size * decay * rng.normal(size=len(n)),
            "spike": size * np.ones(rng.integers(1, 4)),
            "ring": size * decay * np.cos(2 * np.pi * (hertz * n / rate + rng.random())),
            "thump": size * decay,
            "box": size * np.full(len(n), 0.5),
            "crackle": size / 10 * rng.normal(size=max(1, len(n) // 6)),
            "dropout": -damaged[at : at + int(rng.uniform(0.5, 4) * rate / 1000)],
        }[rng.choice(kinds)]
        damaged[at : at + len(click)] += click
    return damaged


def synthetic_room(rate, seconds, channels=1, seed=0):
    """A direct sound, and a tail 6 dB stronger that falls 60 dB in `seconds`."""
    time = np.arange(round(seconds * rate))[:, None] / rate
    tail = np.random.default_rng(seed).normal(size=(len(time), channels)) * 1e-3 ** (time / seconds)
    response = 2 * tail / np.linalg.norm(tail, axis=0)
    response[0] = 1
    return response


def in_room(clean, rate, response, seed=0):
    """(the first 50 ms of the room, all of it with hiss 30 dB down), each (frames, channels)."""
    early = response[: np.abs(response[:, 0]).argmax() + rate // 20]
    dry, wet = (fftconvolve(clean[:, None], h, axes=0)[: len(clean)] for h in (early, response))
    hiss = np.random.default_rng(seed).normal(0, wet.std() * 10**-1.5, wet.shape)
    return 0.05 * dry / wet.std(), 0.05 * (wet + hiss) / wet.std()

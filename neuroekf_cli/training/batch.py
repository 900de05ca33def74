"""From mixed examples to the tensors that a guide and its loss need."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import rfft
from torch import Tensor

from neuroekf_cli.dsp.stft import window
from neuroekf_cli.networks.features import (
    OVER_MAIN,
    Window,
    to_bands,
    with_findings,
    with_main_voice,
)
from neuroekf_cli.networks.rules import features_minding_brevity
from neuroekf_cli.networks.running import RunningFeatures
from neuroekf_cli.networks.spec import BINS, Spec
from neuroekf_cli.training.conditioning import simulated_logits
from neuroekf_cli.training.mixer import Example
from neuroekf_cli.training.spectra import HOP

_WINDOW = np.float32(window(HOP) / 3)  # To the scale that the same sound has at 16 kHz.
CLIP_AXES = (1, 1, 1, 2)  # Of the parts of a `Batch`.
_Seen = tuple[np.ndarray, float | np.ndarray]  # Features, and the level that they are relative to.


class Batch(NamedTuple):
    """Frames come first, then the examples."""

    features: Tensor  # (frames, batch, FEATURES, BANDS)
    noisy: Tensor  # (frames, batch, BINS + 1, re and im): the spectrum up to 8 kHz.
    voice: Tensor
    powers: Tensor  # (5, frames, batch, BANDS): |Y|², then |S|² and Re(S·conj Y) of voice and dry.

    def to(self, device: torch.device) -> Batch:
        return Batch(*(tensor.to(device) for tensor in self))


def _spectra(samples: np.ndarray, narrow: bool) -> np.ndarray:
    hops = samples.reshape(-1, HOP)
    found = rfft(np.hstack([hops, np.roll(hops, -1, 0)]) * _WINDOW)
    return found[:, : BINS + 1] if narrow else found


def _features(noisy: np.ndarray, voice: np.ndarray, rng: np.random.Generator) -> _Seen:
    """The floor is this window's, or a lower one from earlier, or the user's sample of noise."""
    seen = Window(noisy[:, None])
    floor, source = seen.floor(), rng.random()
    if source < 0.5:
        earlier = Window((noisy - voice)[:, None]).floor()
        quieter = rng.uniform(0, 1.5) if source < 0.4 else rng.uniform(0, 20)
        floor = np.minimum(floor, earlier * 10 ** (-quieter / 10))
    elif source < 0.65:
        floor = to_bands(np.mean(np.abs(noisy - voice) ** 2, 0)) * 10 ** rng.normal(0, 0.1)
    return features_minding_brevity(seen, floor, known=0.5 <= source < 0.65), seen.level


def _running_features(noisy: np.ndarray, voice: np.ndarray, rng: np.random.Generator) -> _Seen:
    """The stream starts with the clip, or has heard some of its like, or some noise alone."""
    known = to_bands(np.mean(np.abs(noisy - voice) ** 2, 0)) if rng.random() < 0.08 else None
    features = RunningFeatures(known)
    if (history := rng.random()) < 0.6:
        features((noisy if history < 0.45 else noisy - voice)[rng.integers(150) :, None])
    return features(noisy[:, None]), features.levels[:, None]


def _parts(example: Example) -> np.ndarray:
    """(frames, 2): the power of the words, and of the voice's other sounds."""
    parts = (
        example.voice - example.wordless,
        np.broadcast_to(example.wordless, len(example.voice)),
    )
    return np.column_stack([np.square(part).reshape(-1, HOP).mean(1) for part in parts])


def make_batch(examples: Sequence[Example], spec: Spec, rng: np.random.Generator) -> Batch:
    rows, features = [], _running_features if spec.causal else _features
    for example in examples:
        noisy, voice, dry = (_spectra(signal, example.narrow) for signal in example[:3])
        pairs = ((noisy, noisy), (voice, voice), (voice, noisy), (dry, dry), (dry, noisy))
        powers = np.stack([to_bands(a.real * b.real + a.imag * b.imag) for a, b in pairs])
        low = (np.stack([s.real[:, : BINS + 1], s.imag[:, : BINS + 1]], -1) for s in (noisy, voice))
        seen, level = features(noisy, voice, rng)
        if spec.isolates:
            seen = with_main_voice(seen, BINS * (example.main or 1) / level)
            seen[:, OVER_MAIN] *= example.main is not None
        if spec.conditioned:
            seen = with_findings(seen, simulated_logits(_parts(example), rng, spec.causal))
        rows.append((seen, *low, powers))
    parts = zip(zip(*rows, strict=True), CLIP_AXES, strict=True)
    return Batch(*(torch.from_numpy(np.stack(part, axis)) for part, axis in parts))

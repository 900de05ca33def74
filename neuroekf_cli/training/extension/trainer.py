"""Trains the extender, in half an hour on a core. The treble is judged as it is resynthesised."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from neuroekf_cli.dsp import stft
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.stages.repair.extend import bass, sources
from neuroekf_cli.stages.repair.extend.sources import BASS, HOP, HZ, RATE, SOURCES, TREBLE
from neuroekf_cli.training import schedule
from neuroekf_cli.training.extension.network import Extender
from neuroekf_cli.training.extension.pairs import FRAMES, Pairs
from neuroekf_cli.training.shipping import rounded

_BATCH, _SPLICED_SHARE = 16, 0.3
_FAINTEST = 1e-4  # A power, against the level. Errors below it are not heard.
_SEEN, _HIGHEST_HARMONIC_HZ = 160, 520  # Frames of a clip.


class _Batch(NamedTuple):
    """Each is (frames, clips, ...), but `clean` is (clips, samples)."""

    spectra: Tensor
    level: Tensor
    features: Tensor
    treble: Tensor
    edges: Tensor
    harmonics: Tensor
    clean: Tensor


def _example(pairs: Pairs, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Some change from one talker and channel to another."""
    change = int(rng.integers(1, _SEEN)) if rng.random() < _SPLICED_SHARE else _SEEN
    parts = []
    for count in filter(None, (change, _SEEN - change)):
        row, start = rng.integers(len(pairs.edges)), rng.integers(FRAMES - count)
        gain = np.float32(rng.choice([-1, 1]) * 10 ** rng.uniform(-0.3, 0.3))
        sounds = (both[row, start * HOP :][: count * HOP].astype("f") for both in pairs[:2])
        harmonics = pairs.harmonics[row, start : start + count].copy()
        harmonics[:, 2:] *= abs(gain)
        edges = np.tile(np.float32(pairs.edges[row]), (count, 1))
        parts.append((*(gain * sound for sound in sounds), edges, harmonics))
    clean, narrow, edges, harmonics = map(np.concatenate, zip(*parts, strict=True))
    found = sources.material(narrow, bass.thinned(narrow), int(rng.integers(1000)))
    return *found, edges, harmonics, clean


def _batch(pairs: Pairs, rng: np.random.Generator, size: int) -> _Batch:
    *parts, clean = zip(*(_example(pairs, rng) for _ in range(size)), strict=True)
    stacked = [*(np.stack(part, 1) for part in parts), np.stack(clean)]
    return _Batch(*map(torch.from_numpy, stacked))


def _resynthesised(batch: _Batch, treble: Tensor) -> Tensor:
    """The treble, as the stage makes it, with the true edge."""
    gains = treble.exp().unflatten(2, (SOURCES, -1)) @ torch.from_numpy(sources.SPREAD)
    mixed = torch.view_as_complex((gains[..., None] * torch.view_as_real(batch.treble)).sum(2))
    made = pad(mixed * batch.level[..., None], (TREBLE.start, 0))
    missing = torch.from_numpy(HZ).float() >= batch.edges[..., 1:]
    frames = torch.fft.irfft(torch.where(missing, made, batch.spectra), norm="ortho")
    frames = frames * torch.from_numpy(stft.window(HOP)).float()
    return (frames[:-1, :, HOP:] + frames[1:, :, :HOP]).transpose(0, 1).flatten(1)


def _powers(samples: Tensor, size: int) -> Tensor:
    spectra = torch.fft.rfft(
        samples.unfold(1, size, size // 2) * torch.hann_window(size), norm="ortho"
    )
    return torch.view_as_real(spectra).square().sum(-1)


def _distance(ours: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    """Of powers: in their logarithms, and in their loudness, which favours the loud frames."""
    logs = [torch.log(power + _FAINTEST) for power in (ours, wanted)]
    error = logs[0] - logs[1]
    louder = torch.exp(0.2 * logs[0]) - torch.exp(0.2 * logs[1])
    each = 0.15 * error.abs() + 1.5 * louder.abs() + 3 * louder.square()
    return (each * weights).mean()


def _bass_losses(
    batch: _Batch, pitch: Tensor, amplitudes: Tensor, scale: Tensor
) -> dict[str, Tensor]:
    track, voiced, wanted = batch.harmonics.split([1, 1, bass.HARMONICS], 2)
    shares = torch.softmax(-((torch.arange(bass.PITCHES) - track) ** 2), 2)
    weights = voiced * (wanted.sum(2, keepdim=True) * scale).clamp(max=1) ** 0.5
    harmonics = torch.from_numpy(bass.hertz_of(track.numpy())) * torch.arange(1, bass.HARMONICS + 1)
    ours = amplitudes.exp() * batch.level[..., None] * scale
    return {
        "pitch": -0.15 * (weights * shares * pitch.log_softmax(2)).sum(2).mean(),
        "bass": _distance(ours**2, (wanted * scale) ** 2, harmonics < _HIGHEST_HARMONIC_HZ),
    }


def _losses(network: Extender, batch: _Batch, halved: bool) -> dict[str, Tensor]:
    with torch.autocast("cpu", enabled=halved):
        pitch, amplitudes, treble, logits = network(batch.features)
    low, high = batch.edges[..., :1], batch.edges[..., 1:]
    labels = torch.cat([torch.tensor(HZ[BASS]) <= low, torch.tensor(sources.TREBLE_HZ) >= high], 2)
    scale = 1 / (batch.level + 0.1 * batch.level.mean(0) + 1e-3)
    losses = _bass_losses(batch, pitch, amplitudes, scale[..., None])
    losses["bands"] = 0.5 * binary_cross_entropy_with_logits(logits, labels.float())
    scale, narrow = (
        x[:-1].T.repeat_interleave(HOP, 1) for x in (scale, high[..., 0].isfinite().float())
    )
    ours, clean = _resynthesised(batch, treble) * scale, batch.clean[:, :-HOP] * scale
    for size in (512, 128):  # In bands of 375 Hz from 3 kHz, since noise cannot match bin by bin.
        bins = slice(3000 * size // RATE, 7875 * size // RATE)
        found, wanted = (
            _powers(x, size)[..., bins].unflatten(2, (13, -1)).mean(3) for x in (ours, clean)
        )
        weights = narrow.unfold(1, size, size // 2).amin(2, keepdim=True)
        losses[f"treble {size}"] = _distance(found, wanted, weights)
    return losses


def train(
    network: Extender,
    training: Pairs,
    validation: Pairs,
    steps: int,
    report: Callable[[dict[str, Any]], object],
) -> ModelFile:
    rng, checked = np.random.default_rng(0), _batch(validation, np.random.default_rng(1), 96)

    def loss(halved: bool) -> Tensor:
        return torch.stack(
            [*_losses(network, _batch(training, rng, _BATCH), halved).values()]
        ).sum()

    for step in schedule.descend(network, loss, steps):
        with torch.no_grad():
            losses = _losses(network, checked, halved=False)
        report({"step": step} | {name: float(value) for name, value in losses.items()})
    header = {"structure": "extender", "rate": RATE, "training": {"steps": steps}}
    return ModelFile(header, rounded(network))

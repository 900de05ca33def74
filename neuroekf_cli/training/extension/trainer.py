"""Trains the extender by the sound that its gains make, in about half an hour on one core."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from neuroekf_cli.dsp import stft
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.stages.repair.extend import sources
from neuroekf_cli.stages.repair.extend.sources import BASS, HOP, HZ, RATE, SOURCES, TREBLE
from neuroekf_cli.training import schedule
from neuroekf_cli.training.extension.network import Extender
from neuroekf_cli.training.extension.pairs import FRAMES, Pairs
from neuroekf_cli.training.shipping import rounded

_BATCH, _SPLICED_SHARE = 12, 0.35
_FAINTEST = 1e-4  # A power, against the level. Errors below it are not heard.
_TOO_MUCH = 1.2  # Sound that should not be there counts so many times.


class _Batch(NamedTuple):
    """Each is (frames, clips, ...), but `clean` is (clips, samples)."""

    spectra: Tensor
    level: Tensor
    features: Tensor
    bass: Tensor
    treble: Tensor
    edges: Tensor
    clean: Tensor


def _example(pairs: Pairs, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Some change from one talker and channel to another, and all start at a random sample."""
    rows, change = rng.integers(len(pairs.edges), size=2), FRAMES
    if rng.random() < _SPLICED_SHARE:
        change = int(rng.integers(FRAMES))
    shift, gain = (
        rng.integers(2 * HOP),
        np.float32(rng.choice([-1, 1]) * 10 ** rng.uniform(-0.4, 0.4)),
    )
    clean, narrow = (
        np.concatenate([both[rows[0], shift:][: change * HOP], gain * both[rows[1]]], dtype="f")[
            : FRAMES * HOP
        ]
        for both in (pairs.clean, pairs.narrow)
    )
    edges = pairs.edges[rows].repeat([change, FRAMES - change], 0).astype("f")
    return *sources.material(narrow, int(rng.integers(1000))), edges, clean


def _batch(pairs: Pairs, rng: np.random.Generator, size: int) -> _Batch:
    *parts, clean = zip(*(_example(pairs, rng) for _ in range(size)), strict=True)
    stacked = [*(np.stack(part, 1) for part in parts), np.stack(clean)]
    return _Batch(*map(torch.from_numpy, stacked))


def _mixed(gains: Tensor, each: Tensor) -> Tensor:
    return torch.view_as_complex((gains[..., None] * torch.view_as_real(each)).sum(2))


def _resynthesised(batch: _Batch, bass: Tensor, treble: Tensor) -> Tensor:
    """As the stage does it, with the true edges."""
    gains = bass.exp().unflatten(2, (SOURCES, -1))
    low = _mixed(gains, batch.bass)
    gains = treble.exp().unflatten(2, (SOURCES, -1)) @ torch.from_numpy(sources.SPREAD)
    made = pad(low, (BASS.start, TREBLE.start - BASS.stop))
    made = torch.cat([made, _mixed(gains, batch.treble)], 2) * batch.level[..., None]
    hertz = torch.from_numpy(HZ).float()
    missing = (hertz <= batch.edges[..., :1].clamp(max=HZ[BASS][-1])) | (
        hertz >= batch.edges[..., 1:]
    )
    frames = torch.fft.irfft(torch.where(missing, made, batch.spectra), norm="ortho")
    frames = frames * torch.from_numpy(stft.window(HOP)).float()
    return (frames[:-1, :, HOP:] + frames[1:, :, :HOP]).transpose(0, 1).flatten(1)


def _powers(samples: Tensor, size: int, hop: int) -> Tensor:
    spectra = torch.fft.rfft(samples.unfold(1, size, hop) * torch.hann_window(size), norm="ortho")
    return torch.view_as_real(spectra).square().sum(-1)


def _distance(ours: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    """Of powers: in their logarithms, and in their loudness, which favours the loud frames."""
    logs = [torch.log(power + _FAINTEST) for power in (ours, wanted)]
    error = logs[0] - logs[1]
    louder = torch.exp(0.2 * logs[0]) - torch.exp(0.2 * logs[1])
    each = 0.15 * error.abs() + 1.5 * louder.abs() + 3 * louder.square()
    return (each * torch.where(error > 0, _TOO_MUCH, 1) * weights).mean()


def _losses(network: Extender, batch: _Batch, halved: bool) -> dict[str, Tensor]:
    with torch.autocast("cpu", enabled=halved):
        bass, treble, logits = network(batch.features)
    low, high = batch.edges[..., :1], batch.edges[..., 1:]
    labels = torch.cat([torch.tensor(HZ[BASS]) <= low, torch.tensor(sources.TREBLE_HZ) >= high], 2)
    scale = 1 / (batch.level + 0.1 * batch.level.mean(0) + 1e-3).T.repeat_interleave(HOP, 1)
    ours = _resynthesised(batch, bass, treble)
    ours, clean = (x[:, : ours.shape[1]] * scale[:, : ours.shape[1]] for x in (ours, batch.clean))
    narrow = high[..., 0].isfinite().float().T.repeat_interleave(HOP, 1)[:, : ours.shape[1]]
    losses = {"bands": 0.5 * binary_cross_entropy_with_logits(logits, labels.float())}
    for size in (1024, 512, 128):
        found, wanted = (_powers(x, size, size // 2) for x in (ours, clean))
        weights = narrow.unfold(1, size, size // 2).amin(2, keepdim=True)
        if size > 128:
            bins = slice(50 * size // RATE, 450 * size // RATE)
            losses[f"bass {size}"] = 0.4 * _distance(found[..., bins], wanted[..., bins], weights)
        if size < 1024:  # In bands of 375 Hz from 3 kHz, since noise cannot match bin by bin.
            bins = slice(3000 * size // RATE, 7875 * size // RATE)
            bands = (x[..., bins].unflatten(2, (13, -1)).mean(3) for x in (found, wanted))
            losses[f"treble {size}"] = _distance(*bands, weights)  # type: ignore[call-arg]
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

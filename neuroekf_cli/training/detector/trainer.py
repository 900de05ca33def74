"""Trains a detector, which takes about half an hour on one core."""

from __future__ import annotations

from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.scene import bands
from neuroekf_cli.scene.live import LiveFeatures
from neuroekf_cli.training import schedule
from neuroekf_cli.training.detector.mixer import LONGEST, UNKNOWN, SceneMixer
from neuroekf_cli.training.shipping import rounded

_BATCH_FRAMES = 8 * LONGEST
# A recording may be shorter than the detector's view.
_LENGTHS = (
    LONGEST,
    576,
    512,
    LONGEST,
    256,
    640,
    576,
    96,
    LONGEST,
    512,
    384,
    640,
    576,
    192,
    512,
    40,
)
_LEAST_SHARE = float(np.log(1e-3))
_CLASSES = ("words", "wordless", "turn", "music")
# A lost laugh is worse than a bark that stays.
_COSTS_OF_A_MISS = torch.tensor([1.0, 2.0, 1.0, 1.0])

Seen = Callable[[np.ndarray], tuple[np.ndarray, ...]]  # From band powers to a network's inputs.


def seen_whole(powers: np.ndarray) -> tuple[np.ndarray, ...]:
    loudness = (powers @ bands.WEIGHTS).reshape(-1, bands.FRAMES_PER_STEP)
    return bands.Features()(powers), bands.relative_levels(loudness, loudness.mean())


def seen_live(powers: np.ndarray) -> tuple[np.ndarray, ...]:
    return (LiveFeatures()(powers),)


def _batch(mixer: SceneMixer, seen: Seen, size: int, frames: int) -> list[Tensor]:
    """The inputs, and last the labels."""
    examples = (mixer.example(frames) for _ in range(size))
    rows = ((*seen(powers), labels) for powers, labels in examples)
    return [torch.from_numpy(np.stack(part, 1)) for part in zip(*rows, strict=True)]


def _loss(outputs: Tensor, labels: Tensor) -> Tensor:
    (logits, found), (classes, shares) = outputs.chunk(2, -1), labels.chunk(2, -1)
    known = (classes != UNKNOWN).float()
    wrong = binary_cross_entropy_with_logits(
        logits, classes.clamp(min=0), known, pos_weight=_COSTS_OF_A_MISS
    )
    # Under the least share, any answer down there is right.
    wanted = torch.where(shares > _LEAST_SHARE, shares, found.detach().clamp(max=_LEAST_SHARE))
    return 2 * wrong + 0.25 * smooth_l1_loss(found, wanted, beta=0.5)


@torch.no_grad()
def _scores(network: nn.Module, *batch: Tensor) -> dict[str, float]:
    outputs, labels, scores = network(*batch[:-1])[0], batch[-1], {}
    for index, name in enumerate(_CLASSES):
        said, truth = outputs[..., index] > 0, labels[..., index]
        scores[f"{name} missed"] = float((~said[truth == 1]).float().mean())
        scores[f"{name} invented"] = float(said[truth == 0].float().mean())
    return scores | {"loss": float(_loss(outputs, labels))}


def train(
    network: nn.Module,
    seen: Seen,
    mixers: tuple[SceneMixer, SceneMixer],
    steps: int,
    learning_rate: float,
    report: Callable[[dict[str, Any]], object],
) -> ModelFile:
    """`mixers` are for training and for validation."""
    validation, lengths = _batch(mixers[1], seen, 120, LONGEST), cycle(_LENGTHS)

    def loss(halved: bool) -> Tensor:
        frames = next(lengths)
        *inputs, labels = _batch(mixers[0], seen, min(32, _BATCH_FRAMES // frames), frames)
        with torch.autocast("cpu", enabled=halved):
            outputs, *guesses = network(*inputs)
        return _loss(outputs, labels) + 0.4 * sum(_loss(guess, labels) for guess in guesses)

    for step in schedule.descend(network, loss, steps, learning_rate):
        report({"step": step} | _scores(network, *validation))
    arrays = rounded(network)
    return ModelFile({"structure": "detector", "rate": None, "training": {"steps": steps}}, arrays)

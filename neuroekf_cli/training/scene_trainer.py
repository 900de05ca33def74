"""Trains the scene's classifier, which takes some minutes on one core."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.training.muon import Muon
from neuroekf_cli.training.scene_mixer import FRAMES, UNKNOWN, SceneMixer
from neuroekf_cli.training.scene_network import Scene1

_BATCH, _LEARNING_RATE, _REPORTS = 24, 3e-3, 5
_LENGTHS = (FRAMES, 160, FRAMES, 96, 192, 40)  # A recording may be shorter than a window.
_LEAST_SHARE = float(np.log(1e-3))


def _batch(mixer: SceneMixer, size: int, frames: int = FRAMES) -> list[Tensor]:
    examples = (mixer.example(frames) for _ in range(size))
    return [torch.from_numpy(np.stack(part, 1)) for part in zip(*examples, strict=True)]


def _loss(outputs: Tensor, labels: Tensor) -> Tensor:
    classes, shares = labels.split([2, 3], -1)
    known = (classes != UNKNOWN).float()
    wrong = binary_cross_entropy_with_logits(outputs[..., :2], classes.clamp(min=0), known)
    found = outputs[..., 2:]
    # Under the least share, any answer down there is right.
    wanted = torch.where(shares > _LEAST_SHARE, shares, found.detach().clamp(max=_LEAST_SHARE))
    return wrong + 0.25 * smooth_l1_loss(found, wanted, beta=0.5)


@torch.no_grad()
def _scores(network: Scene1, features: Tensor, labels: Tensor) -> dict[str, float]:
    outputs, scores = network(features), {}
    for index, name in enumerate(("speech", "music")):
        said, truth = outputs[..., index] > 0, labels[..., index]
        scores[f"{name} missed"] = float((~said[truth == 1]).float().mean())
        scores[f"{name} invented"] = float(said[truth == 0].float().mean())
    return scores | {"loss": float(_loss(outputs, labels))}


def train(
    mixer: SceneMixer,
    held_out: SceneMixer,
    steps: int,
    report: Callable[[dict[str, float]], object],
) -> ModelFile:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    network, validation = Scene1(), _batch(held_out, 400)
    matrices = [p for p in network.parameters() if p.ndim == 2 and len(p) > 5]
    others = [p for p in network.parameters() if all(p is not matrix for matrix in matrices)]
    optimisers = [Muon(matrices, weight_decay=0.05), torch.optim.AdamW(others, weight_decay=0.01)]
    halved = bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    for step in range(1, steps + 1):
        features, labels = _batch(mixer, _BATCH, _LENGTHS[step % len(_LENGTHS)])
        network.zero_grad()
        with torch.autocast("cpu", enabled=halved):
            outputs = network(features)
        _loss(outputs, labels).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        for optimiser in optimisers:
            share = min(1, step / 50, 1.5 * (1 - step / steps) + 0.01)
            optimiser.param_groups[0]["lr"] = share * _LEARNING_RATE
            optimiser.step()
        if step * _REPORTS % steps < _REPORTS:
            report({"step": step} | _scores(network, *validation))
    arrays = {f"scene.{name}": w.half().numpy() for name, w in network.state_dict().items()}
    return ModelFile({"structure": "scene", "rate": None, "training": {"steps": steps}}, arrays)

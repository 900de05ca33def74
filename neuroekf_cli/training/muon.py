"""The Muon optimiser (Jordan and others, 2024), in single precision.

`torch.optim.Muon` always works in bfloat16. On a processor without it, that takes a quarter of
each training step.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_QUINTIC, _ITERATIONS = (3.4445, -4.775, 2.0315), 5


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Newton–Schulz steps, which move every singular value close to 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    linear, cubic, fifth = _QUINTIC
    x = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = linear * x + (cubic * gram + fifth * gram @ gram) @ x
    return x


class Muon(torch.optim.Optimizer):
    """Its steps are scaled to the rms of Adam's, so that both take one learning rate."""

    def __init__(self, matrices: list[torch.nn.Parameter], weight_decay: float) -> None:
        super().__init__(matrices, {"lr": 1e-3, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for matrix in group["params"]:
            mean = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            mean.lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = _orthogonalised(matrix.grad.lerp(mean, _MOMENTUM).flatten(1))
            step = 0.2 * max(direction.shape) ** 0.5 * direction.reshape(matrix.shape)
            matrix -= group["lr"] * (step + group["weight_decay"] * matrix)

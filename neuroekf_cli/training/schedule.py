"""How the small networks are trained: by Muon and Adam on one core, at a rate that falls."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from neuroekf_cli.training.muon import Muon

LEARNING_RATE, _REPORTS = 3e-3, 8


def descend(
    network: nn.Module,
    loss: Callable[[bool], Tensor],
    steps: int,
    learning_rate: float = LEARNING_RATE,
) -> Iterator[int]:
    """Yields the number of each step that is due a report.

    `loss` is that of the next batch. It is told whether the processor has bfloat16.
    """
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    matrices = [p for p in network.parameters() if p.ndim > 1 and min(len(p), p[0].numel()) > 8]
    others = [p for p in network.parameters() if all(p is not matrix for matrix in matrices)]
    optimisers = [Muon(matrices, weight_decay=0.05), torch.optim.AdamW(others, weight_decay=0.01)]
    halved = bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    for step in range(1, steps + 1):
        network.zero_grad()
        loss(halved).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1)
        for optimiser in optimisers:
            share = min(1, step / 50, 1.5 * (1 - step / steps) + 0.01)
            optimiser.param_groups[0]["lr"] = share * learning_rate
            optimiser.step()
        if step * _REPORTS % steps < _REPORTS:
            yield step

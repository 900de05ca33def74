"""The per-bin NAR-EKF in PyTorch, so that gradients reach the guide's q and r and the NAR."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from neuroekf_cli.textbook.nar_ekf.bin_ekf import ORDER


def step(
    s: Tensor, P: Tensor, z: Tensor, q: Tensor, r: Tensor, units: Tensor, skip: Tensor
) -> tuple[Tensor, Tensor]:
    """One predict and correct for all bins, with the exact Jacobian. Bins are the last axis."""
    W, bias, v = units[:, :ORDER, None], units[:, ORDER, None], units[:, ORDER + 1, None]
    hidden = torch.tanh((W * s).sum(1) + bias)
    mean = (skip[:, None] * s).sum(0) + (v * hidden).sum(0)
    a = skip[:, None] + (W * (v * (1 - hidden**2))[:, None]).sum(0)
    Pa = (P * a).sum(1)
    column = torch.cat([((a * Pa).sum(0) + q)[None], Pa[:-1]])
    K = column / (column[0] + r)
    shifted = torch.cat([column[None], torch.cat([Pa[:-1, None], P[:-1, :-1]], 1)])
    return torch.cat([mean[None], s[:-1]]) + K * (z - mean), shifted - K[:, None] * column


class BinFilter(nn.Module):
    """Filters observations (frames, batch, bands), or smooths them with a lag of ORDER - 1."""

    def __init__(self) -> None:
        super().__init__()
        units = 0.7 * torch.randn(ORDER, ORDER + 2)
        units[:, -1] = 0
        self.units = nn.Parameter(units)  # Each row: input weights, bias, output weight.
        self.skip = nn.Parameter(torch.tensor([1.0, -0.15, 0.1, 0.0, 0.0]))
        self.step: Callable[..., tuple[Tensor, Tensor]] = step

    def forward(self, z: Tensor, q: Tensor, r: Tensor, smooth: bool) -> Tensor:
        s = z[0].flatten().repeat(ORDER, 1)
        P = torch.eye(ORDER, device=z.device)[..., None].repeat(1, 1, s.shape[1])
        P.requires_grad_(s.requires_grad)
        estimates = []
        for observed in zip(*(v.flatten(1).unbind() for v in (z, q, r)), strict=True):
            s, P = self.step(s, P, *observed, self.units, self.skip)
            estimates.append(s[-1 if smooth else 0])
        if not smooth:
            return torch.stack(estimates).view_as(z)
        return torch.cat([torch.stack(estimates), s[:-1].flip(0)])[ORDER - 1 :].view_as(z)

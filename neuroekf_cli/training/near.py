"""What a guide gains so that it can keep only the near talkers, given the main voice's level.

The level comes as a seventh feature. Where that is 0 nothing is added, so the guide then gives
what its graph without these layers gives.
"""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from neuroekf_cli.networks.features import MAIN_AT, OVER_MAIN
from neuroekf_cli.networks.spec import BANDS, BINS, COMPRESSION
from neuroekf_cli.training.layers import normalised, quiet

HIDDEN = 64
_EDGES = (2, 8, 16, 32, 64, 128, BINS)  # Bins. The voice's level is taken between these.
_SQUEEZED, _GATES = 2, 10


def _told(features: Tensor) -> Tensor:
    """(frames, batch, 1): 1 where the level is given."""
    return (features[:, :, OVER_MAIN, :1] > 0).to(features)


def _levels(features: Tensor, mask: Tensor | None = None) -> Tensor:
    """Over the main voice's, in a few bands and in all: 0 at that level, and −1 at 13 dB under."""
    power = torch.exp(8 * (features[:, :, OVER_MAIN, :BINS] - MAIN_AT))
    if mask is not None:
        power = power * mask[..., :BINS].clamp(1e-2, 1) ** (2 / COMPRESSION)
    bins = torch.arange(BINS, device=power.device)[:, None]
    # A tensor of the edges would be a copy from the host, which a CUDA graph cannot record.
    within = torch.cat([(bins >= low) & (bins < high) for low, high in pairwise(_EDGES)], 1)
    bands = power @ within.to(power) / BINS
    return torch.log(torch.cat([bands, bands.sum(-1, keepdim=True)], -1) + 1e-5) / 3


class Near(nn.Module):
    """It tells the trunk the level, and afterwards shifts the mask by how loud its voice is."""

    def __init__(self, patch: int, patches: int, fine: int, width: int) -> None:
        super().__init__()
        self.encode = nn.Parameter(torch.zeros(fine, patch + 16))
        self.encode_levels = nn.Linear(len(_EDGES), 16)
        self.squeeze = nn.Linear(width, _SQUEEZED)
        self.gather = nn.Linear(patches * _SQUEEZED, HIDDEN)
        self.hear = nn.Linear(2 * len(_EDGES), HIDDEN)
        self.decode = quiet(HIDDEN, _GATES, 0)

    def encoded(self, features: Tensor, patches: Tensor) -> Tensor:
        """What is added to the encoded patches. `patches` are those of the seventh feature."""
        whole = silu(self.encode_levels(_levels(features).to(self.encode)))[:, :, None]
        both = torch.cat([patches.to(whole), whole.expand(-1, -1, patches.shape[2], -1)], -1)
        return linear(both * _told(features).to(both)[..., None], self.encode)

    def heard(self, features: Tensor, merged: Tensor, mask: Tensor) -> Tensor:
        """What the guide's LSTM for this takes, from the head's patches and their mask."""
        levels = torch.cat([_levels(features), _levels(features, mask.detach())], -1).to(merged)
        return self.joined(levels, self.squeeze(merged).flatten(2))

    def joined(self, levels: Tensor, squeezed: Tensor) -> Tensor:
        return self.hear(levels) + 0.3 * normalised(self.gather(squeezed))

    def gates(self, heard: Tensor, remembered: Tensor) -> Tensor:
        """The shift at a few frequencies."""
        return 2 * self.decode(silu(heard) + 2 * remembered).float()

    def shift(self, features: Tensor, heard: Tensor, remembered: Tensor) -> Tensor:
        """(frames, batch, BANDS), for the mask's offset."""
        gates = self.gates(heard, remembered)
        place = (torch.arange(BANDS, device=gates.device) / (BANDS - 1)).sqrt() * (_GATES - 1)
        knots = torch.arange(_GATES, device=gates.device)[:, None]
        return gates @ (1 - (place - knots).abs()).clamp(min=0) * _told(features)

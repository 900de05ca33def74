"""The scene's classifier. Features (frames, batch, PLANES, BANDS) in, a row for each step out."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from neuroekf_cli.scene.bands import BANDS, FRAMES_PER_STEP, PLANES
from neuroekf_cli.training.layers import normalised

_WIDTH = 96


class Scene1(nn.Module):
    """Gives the logits of speech and of music, then the logs of three shares of the power: the
    speech's, the music's and the rest's.
    """

    def __init__(self) -> None:
        super().__init__()
        self.front = nn.Sequential(
            nn.Conv2d(PLANES, 16, (3, 5), (1, 2), (1, 2)),
            nn.ReLU(),
            nn.Conv2d(16, 32, (4, 3), (FRAMES_PER_STEP, 2), 1),
            nn.ReLU(),
            nn.Conv2d(32, 32, 3, (1, 2), 1),
            nn.ReLU(),
        )
        self.gather = nn.Linear(32 * BANDS // 8, _WIDTH)
        self.early, self.late = (nn.LSTM(_WIDTH, _WIDTH // 2, bidirectional=True) for _ in range(2))
        self.merge, self.decode = nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, 5)

    def forward(self, features: Tensor) -> Tensor:
        planes = features.permute(1, 2, 0, 3).contiguous(memory_format=torch.channels_last)
        seen = self.front(planes).permute(2, 0, 3, 1).flatten(2)
        x = normalised(self.gather(seen))
        x = x + self.early(x)[0]
        x = x + self.late(normalised(x))[0]
        classes, shares = self.decode(relu(self.merge(x))).float().split([2, 3], -1)
        return torch.cat([classes, (2 * shares).log_softmax(-1)], -1)

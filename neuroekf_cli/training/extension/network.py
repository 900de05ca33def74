"""The network that says which bands are missing, and how loud their sources should be."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from neuroekf_cli.stages.repair.extend.sources import (
    BASS_BINS,
    FEATURES,
    SOURCES,
    TREBLE_BANDS,
)
from neuroekf_cli.training.layers import normalised, quiet

_FINE, _WIDTH = 128, 160
_SHAPES = SOURCES * BASS_BINS  # The first features. The frame's own level follows them.


class Extender(nn.Module):
    """From an even number of frames to the logarithms of the bass's gains and of the treble's,
    each by source and band, and the logits that each band is missing.
    """

    def __init__(self) -> None:
        super().__init__()
        self.encode, self.down = nn.Linear(FEATURES, _FINE), nn.Linear(2 * _FINE, _WIDTH)
        self.memories = nn.ModuleList(
            nn.LSTM(_WIDTH, _WIDTH // 2, bidirectional=True) for _ in range(2)
        )
        self.up, self.merge = nn.Linear(_WIDTH, 2 * _FINE), nn.Linear(2 * _FINE, _WIDTH)
        self.bass, self.sharpness = quiet(_WIDTH, _SHAPES), quiet(_WIDTH, SOURCES)
        self.treble = quiet(_WIDTH, SOURCES * TREBLE_BANDS)
        self.missing = quiet(_WIDTH, BASS_BINS + TREBLE_BANDS)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        batch, fine = features.shape[1], silu(self.encode(features))
        x = self.down(torch.cat([fine[0::2], fine[1::2]], -1))
        for memory in self.memories:
            x = x + 2 * memory(normalised(x))[0]
        both = self.up(normalised(x)).reshape(-1, batch, 2, _FINE).transpose(1, 2)
        x = silu(self.merge(torch.cat([both.reshape(-1, batch, _FINE), fine], -1)))
        own_level = 1.5 * (features[..., _SHAPES : _SHAPES + 1] - 1)
        # A source's peaks may be sharpened or flattened, whichever bins they lie in.
        shapes = features[..., :_SHAPES].reshape(-1, batch, SOURCES, BASS_BINS)
        sharpened = (self.sharpness(x).float()[..., None] * shapes).flatten(2)
        bass = 2 * self.bass(x).float() + sharpened + own_level - 0.5
        treble = 2 * self.treble(x).float() + own_level - 2.5
        return bass.clamp(max=6), treble.clamp(max=6), 4 * self.missing(x).float()

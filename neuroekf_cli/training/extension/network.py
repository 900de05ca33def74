"""The network that says which bands are missing, and how loud their sources should be."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from neuroekf_cli.stages.repair.extend.bass import HARMONICS, PITCHES
from neuroekf_cli.stages.repair.extend.sources import (
    BASS_BINS,
    FEATURES,
    SOURCES,
    TREBLE_BANDS,
)
from neuroekf_cli.training.layers import normalised, quiet

_FINE, _WIDTH = 144, 160


class Extender(nn.Module):
    """It takes an even number of frames. It gives the logits of the pitches, the logarithms of the
    harmonics' amplitudes and of the treble's gains, and the logits that each band is missing.
    """

    def __init__(self) -> None:
        super().__init__()
        self.encode, self.down = nn.Linear(FEATURES, _FINE), nn.Linear(2 * _FINE, _WIDTH)
        self.memories = nn.ModuleList(
            nn.LSTM(_WIDTH, _WIDTH // 2, bidirectional=True) for _ in range(2)
        )
        self.up, self.merge = nn.Linear(_WIDTH, 2 * _FINE), nn.Linear(2 * _FINE, _WIDTH)
        self.pitch, self.trust = quiet(_WIDTH, PITCHES), quiet(_WIDTH, 1)
        self.bass = quiet(_WIDTH, HARMONICS)
        self.treble = quiet(_WIDTH, SOURCES * TREBLE_BANDS)
        self.missing = quiet(_WIDTH, BASS_BINS + TREBLE_BANDS)

    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        batch, fine = features.shape[1], silu(self.encode(features))
        x = self.down(torch.cat([fine[0::2], fine[1::2]], -1))
        for memory in self.memories:
            x = x + 2 * memory(normalised(x))[0]
        both = self.up(normalised(x)).reshape(-1, batch, 2, _FINE).transpose(1, 2)
        x = silu(self.merge(torch.cat([both.reshape(-1, batch, _FINE), fine], -1)))
        salience, own_level = features[..., :PITCHES], 1.5 * features[..., PITCHES : PITCHES + 1]
        pitch = 3 * self.pitch(x).float() + (4 + 4 * self.trust(x).float()) * salience
        bass = 2 * self.bass(x).float() + own_level - 2.5
        treble = 2 * self.treble(x).float() + own_level - 4
        return pitch, bass.clamp(max=6), treble.clamp(max=6), 4 * self.missing(x).float()

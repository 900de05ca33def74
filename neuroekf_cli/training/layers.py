"""The layers that the guides are built from.

Tensors are (frames, batch, patches, channels), so an LSTM along time needs no copy.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, pad, silu


def normalised(x: Tensor) -> Tensor:
    return layer_norm(x, (int(x.shape[-1]),))  # The next matrix supplies scale and offset.


def quiet(inputs: int, outputs: int, gain: float = 0.3) -> nn.Linear:
    """A layer that starts with little effect, or with none."""
    layer = nn.Linear(inputs, outputs)
    with torch.no_grad():
        layer.weight *= gain
        layer.bias.zero_()
    return layer


@torch.compiler.disable
def run_lstm(lstm: nn.LSTM, x: Tensor) -> Tensor:
    return lstm(x)[0]


class Conv(nn.Module):
    """An MLP over each patch and its two neighbours, with weights shared along frequency."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.inner, self.out = nn.Linear(3 * width, hidden), quiet(hidden, width)

    def forward(self, x: Tensor) -> Tensor:
        padded = pad(normalised(x), (0, 0, 1, 1))
        near = torch.cat([padded[:, :, :-2], padded[:, :, 1:-1], padded[:, :, 2:]], -1)
        return x + self.out(silu(self.inner(near)))


class Time(nn.Module):
    """A two-way LSTM along time in each patch."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.lstm, self.out = nn.LSTM(width, width // 2, bidirectional=True), quiet(width, width)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.out(run_lstm(self.lstm, normalised(x).flatten(1, 2)).view_as(x))


class Frequency(Time):
    """A two-way LSTM along frequency in each frame."""

    def forward(self, x: Tensor) -> Tensor:
        across = run_lstm(self.lstm, normalised(x).flatten(0, 1).transpose(0, 1).contiguous())
        return x + self.out(across.transpose(0, 1).reshape(x.shape))


class Whole(nn.Module):
    """A two-way LSTM along time over all patches at once."""

    def __init__(self, width: int, patches: int, squeezed: int, wide: int) -> None:
        super().__init__()
        self._split = (patches, squeezed)
        self.squeeze, self.down = nn.Linear(width, squeezed), nn.Linear(patches * squeezed, wide)
        self.lstm = nn.LSTM(wide, wide // 2, bidirectional=True)
        self.up, self.out = nn.Linear(wide, patches * squeezed), quiet(squeezed, width)

    def forward(self, x: Tensor) -> Tensor:
        whole = normalised(self.down(self.squeeze(normalised(x)).flatten(2)))
        spread = self.up(whole + run_lstm(self.lstm, whole))
        return x + self.out(spread.reshape(*spread.shape[:2], *self._split))

"""The causal guide: the second guide's layers at the full frame rate, with time running one way.

It takes any number of frames and what it carried from those before, and gives both back.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from neuroekf_cli.networks.features import EXCESS, OVER_FLOOR
from neuroekf_cli.networks.spec import BINS
from neuroekf_cli.training import guide
from neuroekf_cli.training.guide import FINE, PATCH, PATCHES, ROWS, TREBLE_PATCHES, WIDTH
from neuroekf_cli.training.layers import Conv, Frequency, normalised, quiet

_SQUEEZED, _WIDE = 16, 192
# Training sees 3 s at a time. Without this leak from frame to frame, a cell that only adds
# up would leave the range that was learned.
_KEPT = 0.99


class _Memory(nn.Module):
    """Two LSTMs side by side, both forwards, which can inherit from the halves of a two-way one."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.halves = nn.ModuleList(nn.LSTM(width, width // 2) for _ in range(2))

    @torch.compiler.disable
    def forward(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """`state` is h and c of each half: (4, sequences, width / 2)."""
        outputs, carried = [], []
        for half, lstm in enumerate(self.halves):
            start = None if state is None else state[2 * half : 2 * half + 2].split(1)
            output, (h, c) = lstm(x, start)
            outputs.append(output)
            carried += [h, _KEPT * c]
        return torch.cat(outputs, -1), torch.cat(carried)


class _Time(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.lstm, self.out = _Memory(width), quiet(width, width)

    def forward(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        remembered, state = self.lstm(normalised(x).flatten(1, 2), state)
        return x + self.out(remembered.view_as(x)), state


class _Whole(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.squeeze = nn.Linear(WIDTH, _SQUEEZED)
        self.down, self.lstm = nn.Linear(PATCHES * _SQUEEZED, _WIDE), _Memory(_WIDE)
        self.up, self.out = nn.Linear(_WIDE, PATCHES * _SQUEEZED), quiet(_SQUEEZED, WIDTH)

    def forward(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        whole = normalised(self.down(self.squeeze(normalised(x)).flatten(2)))
        remembered, state = self.lstm(whole, state)
        spread = self.up(whole + remembered).reshape(*x.shape[:3], _SQUEEZED)
        return x + self.out(spread), state


def _with_previous(x: Tensor, previous: Tensor | None) -> Tensor:
    first = torch.zeros_like(x[:1]) if previous is None else previous
    return torch.cat([torch.cat([first, x])[:-1], x], -1)


class Live1(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Linear(2 * PATCH * OVER_FLOOR, FINE)
        self.encode_floor = quiet(2 * PATCH, FINE)
        self.position = nn.Parameter(torch.zeros(PATCHES * FINE))
        self.down = nn.Linear(2 * FINE, WIDTH)
        self.treble = guide.Treble(5, _Time(FINE))
        self.from_treble = quiet(2 * TREBLE_PATCHES * FINE, WIDTH)
        self.trunk = nn.ModuleList(
            [
                Conv(WIDTH, 128),
                _Time(WIDTH),
                Frequency(WIDTH),
                _Whole(),
                _Time(WIDTH),
                Conv(WIDTH, 128),
            ]
        )
        self.up, self.merge = nn.Linear(WIDTH, FINE), nn.Linear(2 * FINE, WIDTH)
        self.decode, self.decode_floor = quiet(WIDTH, PATCH * 4), quiet(WIDTH, PATCH)

    @staticmethod
    def first_state() -> dict[str, Tensor]:
        """For one stream, in the order that `forward` takes."""
        shapes = {
            "fine": (1, 1, PATCHES, FINE),
            "treble": (1, 1, TREBLE_PATCHES * FINE),
            "early": (4, PATCHES, WIDTH // 2),
            "whole": (4, 1, _WIDE // 2),
            "late": (4, PATCHES, WIDTH // 2),
            "high": (4, TREBLE_PATCHES, FINE // 2),
        }
        return {name: torch.zeros(shape) for name, shape in shapes.items()}

    @staticmethod
    def inherited(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The arrays of a guide that looks ahead, under the names and in the shapes used here."""
        found = {}
        for name, array in arrays.items():
            if ".lstm." in name and ".halves." not in name and ".trunk.2." not in name:
                half = int(name.endswith("_reverse"))
                name = name.removesuffix("_reverse").replace(".lstm.", f".lstm.halves.{half}.")
            elif name.startswith("guide.up."):
                array = array[-FINE:]  # For the later frame of a pair.
            elif name.startswith("guide.treble.decode."):
                rows = array.reshape(guide.TREBLE_PATCH, -1, *array.shape[1:])
                array = rows[:, :5].reshape(-1, *array.shape[1:])  # Without the dry voice.
            found[name] = array
        return found

    def _front(self, features: Tensor, *previous: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        low, floor = (
            guide.patches(part[..., :BINS]).to(self.position.dtype)
            for part in features.split(OVER_FLOOR, 2)
        )
        fine = silu(self.encode(low) + self.encode_floor(floor) + self.position.view(PATCHES, FINE))
        treble = self.treble.encoded(features)
        hint = 0.3 * self.from_treble(_with_previous(treble.flatten(2), previous[1]))
        return self.down(_with_previous(fine, previous[0])) + hint[:, :, None], fine, treble

    def _middle(self, x: Tensor, fine: Tensor, treble: Tensor) -> tuple[Tensor, Tensor]:
        merged = silu(self.merge(torch.cat([self.up(normalised(x)), fine], -1)))
        rows = [guide.per_row(part(merged), ROWS) for part in (self.decode, self.decode_floor)]
        return torch.cat(rows), self.treble.informed(treble, merged)

    def _back(self, rows: Tensor, treble: Tensor, features: Tensor) -> tuple[Tensor, ...]:
        both = torch.cat([guide.per_bin(rows), self.treble.rows(treble)], -1)
        offset, slope, log_q, log_r, floor_slope = both.unbind()
        offset = offset + floor_slope * features[:, :, OVER_FLOOR]
        return guide.mask(offset, slope, features[:, :, EXCESS]), *guide.variances(log_q, log_r)

    def forward(self, features: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        last_fine, last_treble, *memories = state or [None] * 6
        x, fine, treble = self._front(features, last_fine, last_treble)
        carried = [fine[-1:], treble[-1:].flatten(2)]
        for layer in self.trunk:
            if isinstance(layer, _Time | _Whole):
                x, memory = layer(x, memories.pop(0))
                carried.append(memory)
            else:
                x = layer(x)
        rows, treble = self._middle(x, fine, treble)
        treble, memory = self.treble.time(treble, memories.pop(0))
        return *self._back(rows, treble, features), *carried, memory

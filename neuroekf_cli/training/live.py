"""The causal guide: the second guide's layers at the full frame rate, with time running one way.

It takes any number of frames and what it carried from those before, and gives both back.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from neuroekf_cli.networks.features import EXCESS, FEATURES, OVER_FLOOR, OVER_MAIN
from neuroekf_cli.networks.spec import BINS
from neuroekf_cli.training import guide, near
from neuroekf_cli.training.guide import FINE, PATCH, PATCHES, ROWS, TREBLE_PATCHES, WIDTH
from neuroekf_cli.training.layers import Conv, Frequency, normalised, quiet

_SQUEEZED, _WIDE = 16, 192
# Training sees 3 s at a time. Without this leak from frame to frame, a cell that only adds
# up would leave the range that was learned.
_KEPT = 0.99


_Cells = tuple[Tensor, Tensor]  # h and c, each (2, sequences, width / 2).


class _Memory(nn.LSTM):
    """A two-way LSTM whose second half also runs forwards.

    For a single frame the direction makes no difference, so the graph needs only one node.
    """

    def __init__(self, width: int) -> None:
        super().__init__(width, width // 2, bidirectional=True)

    @torch.compiler.disable
    def advance(self, x: Tensor, state: _Cells | None) -> tuple[Tensor, _Cells]:
        if len(x) == 1:
            output, (h, c) = self(x, state)
            return output, (h, _KEPT * c)
        state = state or (x.new_zeros(2, x.shape[1], self.hidden_size),) * 2
        halves = [
            torch.lstm(
                x, [part[half, None] for part in state], [*weights], True, 1, 0, True, False, False
            )
            for half, weights in enumerate(self.all_weights)
        ]
        outputs, h, c = zip(*halves, strict=True)
        return torch.cat(outputs, -1), (torch.cat(h), _KEPT * torch.cat(c))


class _Time(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.lstm, self.out = _Memory(width), quiet(width, width)

    def forward(self, x: Tensor, state: _Cells | None) -> tuple[Tensor, _Cells]:
        remembered, state = self.lstm.advance(normalised(x).flatten(1, 2), state)
        return x + self.out(remembered.view_as(x)), state


class _Whole(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.squeeze = nn.Linear(WIDTH, _SQUEEZED)
        self.down, self.lstm = nn.Linear(PATCHES * _SQUEEZED, _WIDE), _Memory(_WIDE)
        self.up, self.out = nn.Linear(_WIDE, PATCHES * _SQUEEZED), quiet(_SQUEEZED, WIDTH)

    def forward(self, x: Tensor, state: _Cells | None) -> tuple[Tensor, _Cells]:
        whole = normalised(self.down(self.squeeze(normalised(x)).flatten(2)))
        remembered, state = self.lstm.advance(whole, state)
        spread = self.up(whole + remembered).reshape(*x.shape[:3], _SQUEEZED)
        return x + self.out(spread), state


def _with_previous(x: Tensor, previous: Tensor | None) -> Tensor:
    first = torch.zeros_like(x[:1]) if previous is None else previous
    return torch.cat([first if len(x) == 1 else torch.cat([first, x[:-1]]), x], -1)


class Live1(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Linear(2 * PATCH * FEATURES, FINE)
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
        self.decode = quiet(WIDTH, PATCH * 5)

    @staticmethod
    def first_state() -> dict[str, Tensor]:
        """For one stream, in the order that `forward` takes."""
        shapes: dict[str, tuple[int, ...]] = {
            "fine": (1, 1, PATCHES, FINE),
            "treble": (1, 1, TREBLE_PATCHES * FINE),
        }
        for name, sequences, width in (
            ("early", PATCHES, WIDTH),
            ("whole", 1, _WIDE),
            ("late", PATCHES, WIDTH),
            ("high", TREBLE_PATCHES, FINE),
        ):
            shapes |= {f"{name}_{part}": (2, sequences, width // 2) for part in "hc"}
        return {name: torch.zeros(shape) for name, shape in shapes.items()}

    @staticmethod
    def inherited(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The arrays of a guide that looks ahead, in the shapes used here."""
        found = {n.removeprefix("guide."): a for n, a in arrays.items() if n.startswith("guide.")}
        low = found["encode.weight"].reshape(FINE, 2 * PATCH, -1)
        floor = found.get("encode_floor.weight", 0 * low[..., 0])[..., None]
        found["encode.weight"] = np.concatenate([low, floor], 2).reshape(FINE, -1)
        found["encode.bias"] = found["encode.bias"] + found.get("encode_floor.bias", 0)
        for kind in ("weight", "bias"):
            found[f"up.{kind}"] = found[f"up.{kind}"][-FINE:]  # For the later frame of a pair.
            inputs = found[f"decode.{kind}"].shape[1:]
            rows = found[f"decode.{kind}"].reshape(PATCH, -1, *inputs)
            floor = found.get(f"decode_floor.{kind}", 0 * rows[:, 0])[:, None]
            found[f"decode.{kind}"] = np.concatenate([rows, floor], 1).reshape(-1, *inputs)
            if (treble := found.get(f"treble.decode.{kind}")) is not None:
                rows = treble.reshape(guide.TREBLE_PATCH, -1, *treble.shape[1:])[:, :5]  # Not dry.
                found[f"treble.decode.{kind}"] = rows.reshape(-1, *treble.shape[1:])
        return arrays | {f"guide.{name}": array for name, array in found.items()}

    def _told(self, features: Tensor) -> Tensor | float:
        """What a later guide adds to the encoded patches."""
        return 0.0

    def _front(self, features: Tensor, *previous: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        low = guide.patches(features[:, :, :FEATURES, :BINS]).to(self.position.dtype)
        fine = silu(self.encode(low) + self.position.view(PATCHES, FINE) + self._told(features))
        treble = self.treble.encoded(features)
        hint = 0.3 * self.from_treble(_with_previous(treble.flatten(2), previous[1]))
        return self.down(_with_previous(fine, previous[0])) + hint[:, :, None], fine, treble

    def _middle(self, x: Tensor, fine: Tensor, treble: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        merged = silu(self.merge(torch.cat([self.up(normalised(x)), fine], -1)))
        rows = guide.per_row(self.decode(merged), ROWS)
        return rows, self.treble.informed(treble, merged), merged

    def _back(self, rows: Tensor, treble: Tensor, features: Tensor) -> tuple[Tensor, ...]:
        """The mask's logit, q and r."""
        both = torch.cat([guide.per_bin(rows), self.treble.rows(treble)], -1)
        offset, slope, log_q, log_r, floor_slope = both.unbind()
        offset = offset + floor_slope * features[:, :, OVER_FLOOR]
        return guide.logit(offset, slope, features[:, :, EXCESS]), *guide.variances(log_q, log_r)

    def _mask(
        self, logits: Tensor, merged: Tensor, features: Tensor, state: _Cells | None
    ) -> tuple[Tensor, ...]:
        """And whatever state that carries."""
        return (guide.mask(logits),)

    def forward(self, features: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        last_fine, last_treble = state[:2] or (None, None)
        memories = iter(zip(state[2::2], state[3::2], strict=True))
        x, fine, treble = self._front(features, last_fine, last_treble)
        carried = [fine[-1:], treble[-1:].flatten(2)]
        for layer in self.trunk:
            if isinstance(layer, _Time | _Whole):
                x, memory = layer(x, next(memories, None))
                carried += memory
            else:
                x = layer(x)
        rows, treble, merged = self._middle(x, fine, treble)
        treble, memory = self.treble.time(treble, next(memories, None))
        logits, q, r = self._back(rows, treble, features)
        mask, *more = self._mask(logits, merged, features, next(memories, None))
        return mask, q, r, *carried, *memory, *more


class Live2(Live1):
    """The first causal guide, which can also be told the main voice's level."""

    def __init__(self) -> None:
        super().__init__()
        self.near = near.Near(2 * PATCH, PATCHES, FINE, WIDTH)
        self.near_memory = _Memory(near.HIDDEN)

    @staticmethod
    def first_state() -> dict[str, Tensor]:
        cells = {f"near_{part}": torch.zeros(2, 1, near.HIDDEN // 2) for part in "hc"}
        return Live1.first_state() | cells

    def _told(self, features: Tensor) -> Tensor:
        return self.near.encoded(features, guide.patches(features[:, :, OVER_MAIN, None, :BINS]))

    def _mask(
        self, logits: Tensor, merged: Tensor, features: Tensor, state: _Cells | None
    ) -> tuple[Tensor, ...]:
        heard = self.near.heard(features, merged, guide.mask(logits))
        remembered, state = self.near_memory.advance(heard, state)
        return guide.mask(logits + self.near.shift(features, heard, remembered)), *state


class Live3(guide.Conditioned, Live2):
    pass


class Live3Plain(guide.Conditioned, Live1):
    pass

"""The guides that look ahead. Features (frames, batch, FEATURES, BANDS) in, their outputs out.

Below 8 kHz, bands are pooled into rows, and four rows make a patch. The trunk runs on patches
at half the frame rate, so the number of frames must be even.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, silu

from neuroekf_cli.networks.features import EXCESS, FEATURES, OVER_FLOOR, OVER_MAIN
from neuroekf_cli.networks.spec import BINS, TREBLE_BANDS
from neuroekf_cli.training import near
from neuroekf_cli.training.conditioning import Condition
from neuroekf_cli.training.layers import Conv, Frequency, Time, Whole, normalised, quiet, run_lstm

ROW_RUNS = ((64, 1), (32, 2), (32, 4))  # (rows, bins in each): harmonics matter most low down.
ROWS, PATCH, PATCHES = 128, 4, 32
FINE, WIDTH = 48, 96  # Channels at the frame rate, and in the trunk.
TREBLE_PATCH, TREBLE_PATCHES = 8, TREBLE_BANDS // 8
_CEILING = 1.02  # Above 1, so that the sigmoid can leave clean speech alone.


def _membership(rows: int, bins: int, like: Tensor) -> Tensor:
    """1 where a bin is in a row. In ONNX Runtime, a product with this beats a mean or a repeat."""
    index = torch.arange(rows * bins, device=like.device)
    return (index // bins == index[:rows, None]).to(like)


def patches(low: Tensor) -> Tensor:
    """(frames, batch, features, BINS) to patches that overlap by half."""
    frames, batch = low.shape[:2]
    runs = low.split([rows * bins for rows, bins in ROW_RUNS], -1)
    pooled = [
        run @ (_membership(rows, bins, run).T / bins) if bins > 1 else run
        for run, (rows, bins) in zip(runs, ROW_RUNS, strict=True)
    ]
    rows = pad(torch.cat(pooled, -1), (PATCH // 2, PATCH // 2)).transpose(2, 3)
    halves = rows.reshape(frames, batch, PATCHES + 1, -1)
    return torch.cat([halves[:, :, :-1], halves[:, :, 1:]], -1)


def per_row(decoded: Tensor, rows: int) -> Tensor:
    """(frames, batch, patches, rows in each × outputs) to (outputs, frames, batch, rows)."""
    return decoded.float().reshape(*decoded.shape[:2], rows, -1).permute(3, 0, 1, 2)


def per_bin(rows: Tensor) -> Tensor:
    runs = rows.split([count for count, _ in ROW_RUNS], -1)
    spread = [
        run @ _membership(count, bins, run) if bins > 1 else run
        for run, (count, bins) in zip(runs, ROW_RUNS, strict=True)
    ]
    return torch.cat(spread, -1)


def logit(offset: Tensor, slope: Tensor, excess: Tensor) -> Tensor:
    return 2 * offset + (slope + 0.5) * excess + 0.5


def mask(logits: Tensor) -> Tensor:
    return _CEILING * torch.sigmoid(logits)


def variances(log_q: Tensor, log_r: Tensor) -> tuple[Tensor, Tensor]:
    return (2 * log_q - 1).clamp(-9, 3).exp(), (2 * log_r - 3).clamp(-9, 3).exp()


def _paired(x: Tensor) -> Tensor:
    """Two frames side by side."""
    return torch.cat([x[0::2], x[1::2]], -1)


class Guide1(nn.Module):
    """Up to 8 kHz: a mask on the compressed magnitude, q and r."""

    def __init__(self) -> None:
        super().__init__()
        self.encode = nn.Linear(2 * PATCH * OVER_FLOOR, FINE)
        self.position = nn.Parameter(torch.zeros(PATCHES * FINE))
        self.down = nn.Linear(2 * FINE, WIDTH)
        self.trunk = nn.Sequential(
            Conv(WIDTH, 128),
            Time(WIDTH),
            Frequency(WIDTH),
            Whole(WIDTH, PATCHES, 16, 192),
            Time(WIDTH),
            Conv(WIDTH, 128),
        )
        self.up = nn.Linear(WIDTH, 2 * FINE)
        self.merge = nn.Linear(2 * FINE, WIDTH)
        self.decode = quiet(WIDTH, PATCH * 4)

    def _encoded(self, features: Tensor, position: Tensor) -> Tensor:
        low = patches(features[:, :, :OVER_FLOOR, :BINS]).to(position.dtype)
        return self.encode(low) + position

    def _joined(self, x: Tensor, fine: Tensor) -> Tensor:
        coarse = torch.stack(self.up(normalised(x)).split(FINE, -1), 1).flatten(0, 1)
        return torch.cat([coarse, fine], -1)

    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        fine = silu(self._encoded(features, self.position.view(PATCHES, FINE)))
        merged = silu(self.merge(self._joined(self.trunk(self.down(_paired(fine))), fine)))
        offset, slope, log_q, log_r = per_bin(per_row(self.decode(merged), ROWS)).unbind()
        return mask(logit(offset, slope, features[:, :, EXCESS, :BINS])), *variances(log_q, log_r)


class Treble(nn.Module):
    """From 8 to 24 kHz: a small network of its own, which is told what was found below."""

    def __init__(self, outputs: int, time: nn.Module) -> None:
        super().__init__()
        self.encode = nn.Linear(TREBLE_PATCH * FEATURES, FINE)
        self.position = nn.Parameter(torch.zeros(TREBLE_PATCHES * FINE))
        self.context = nn.Linear(3 * WIDTH, FINE)
        self.time, self.conv = time, Conv(FINE, 64)
        self.decode = quiet(FINE, TREBLE_PATCH * outputs)

    def encoded(self, features: Tensor) -> Tensor:
        rows = features[:, :, :FEATURES, BINS:].transpose(2, 3).to(self.position.dtype)
        rows = rows.reshape(*features.shape[:2], TREBLE_PATCHES, -1)
        return silu(self.encode(rows) + self.position.view(TREBLE_PATCHES, FINE))

    def informed(self, encoded: Tensor, merged: Tensor) -> Tensor:
        thirds = [part.mean(2) for part in merged.split([PATCHES - 8, 4, 4], 2)]
        return encoded + self.context(torch.cat(thirds, -1))[:, :, None]

    def rows(self, x: Tensor) -> Tensor:
        return per_row(self.decode(self.conv(x)), TREBLE_BANDS)


class Guide2(Guide1):
    """The first guide with the treble, the noise floor, and the share of the voice that is dry.

    What it adds to the first starts as no change, so it can grow from one that is trained.
    """

    def __init__(self) -> None:
        super().__init__()
        self.encode_floor = quiet(2 * PATCH, FINE, 0)
        self.decode_floor = quiet(WIDTH, PATCH, 0)
        self.treble = Treble(7, Time(FINE))
        self.treble_near, self.treble_across = Conv(FINE, 64), Frequency(FINE)
        self.from_treble = quiet(2 * TREBLE_PATCHES * FINE, WIDTH, 0)
        self.merge_dry, self.decode_dry = nn.Linear(2 * FINE, FINE), quiet(FINE, PATCH * 2)

    def _told(self, features: Tensor) -> Tensor | float:
        """What a later guide adds to the encoded patches."""
        return 0.0

    def _front(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        floor = patches(features[:, :, OVER_FLOOR:FEATURES, :BINS]).to(self.position.dtype)
        # Two biases in one sum have the same gradient, which PyTorch cannot compile in bfloat16.
        position = self.position.view(PATCHES, FINE) + self.encode_floor.bias
        added = linear(floor, self.encode_floor.weight) + self._told(features)
        fine = silu(self._encoded(features, position) + added)
        treble = self.treble.encoded(features)
        hint = 0.3 * self.from_treble(_paired(treble.flatten(2)))[:, :, None]
        return self.down(_paired(fine)) + hint, fine, treble

    def _middle(self, x: Tensor, fine: Tensor, treble: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        joined = self._joined(x, fine)
        merged = silu(self.merge(joined))
        dry = self.decode_dry(silu(self.merge_dry(joined)))
        decoded = (self.decode(merged), self.decode_floor(merged), dry)
        rows = torch.cat([per_row(part, ROWS) for part in decoded])
        return rows, self.treble_near(self.treble.informed(treble, merged)), merged

    def _back(self, rows: Tensor, treble: Tensor, features: Tensor) -> tuple[Tensor, ...]:
        """The mask's logit, and the other outputs."""
        both = torch.cat([per_bin(rows), self.treble.rows(treble)], -1)
        offset, slope, log_q, log_r, floor_slope, dry_offset, dry_slope = both.unbind()
        excess, offset = features[:, :, EXCESS], offset + floor_slope * features[:, :, OVER_FLOOR]
        dry = mask(logit(dry_offset + 1, dry_slope - 0.5, excess))
        return logit(offset, slope, excess), *variances(log_q, log_r), dry

    def _mask(self, logits: Tensor, merged: Tensor, features: Tensor) -> Tensor:
        return mask(logits)

    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        x, fine, treble = self._front(features)
        rows, treble, merged = self._middle(self.trunk(x), fine, treble)
        logits, *others = self._back(rows, self.treble_across(self.treble.time(treble)), features)
        return self._mask(logits, merged, features), *others


class Guide3(Guide2):
    """The second guide, which can also be told the main voice's level."""

    def __init__(self) -> None:
        super().__init__()
        self.near = near.Near(2 * PATCH, PATCHES, FINE, WIDTH)
        self.near_memory = nn.LSTM(near.HIDDEN, near.HIDDEN // 2, bidirectional=True)

    def _told(self, features: Tensor) -> Tensor:
        return self.near.encoded(features, patches(features[:, :, OVER_MAIN, None, :BINS]))

    def _mask(self, logits: Tensor, merged: Tensor, features: Tensor) -> Tensor:
        heard = self.near.heard(features, merged, mask(logits))
        return mask(logits + self.near.shift(features, heard, run_lstm(self.near_memory, heard)))


class Conditioned(nn.Module):
    """Before a guide among a class's bases, it lets that guide be told what the detector found."""

    def __init__(self) -> None:
        super().__init__()
        self.condition = Condition(FINE)

    def _told(self, features: Tensor) -> Tensor:
        return super()._told(features) + self.condition(features)  # type: ignore[misc]


class Guide4(Conditioned, Guide3):
    pass


class Guide4Plain(Conditioned, Guide2):
    pass

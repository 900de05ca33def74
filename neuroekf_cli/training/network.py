"""The guide in PyTorch. `networks/guide.py` is the same network in Numba.

Tensors are (frames, batch, bands, channels), so an LSTM along time needs no copy.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, pad, silu

from neuroekf_cli.networks import guide_shape as shape
from neuroekf_cli.networks.guide_shape import BANDS, BINS, FINE, PATCH, WIDE, WIDTH


def features(spectrum: Tensor) -> Tensor:
    """Five level-free features of each bin. `spectrum` is (frames, batch, bins, re and im)."""
    re, im = spectrum[:, :, :BINS, 0], spectrum[:, :, :BINS, 1]
    power = re * re + im * im
    loudness = power[..., 2:].mean(-1, keepdim=True)
    live = (loudness > shape.POWER_FLOOR * loudness.mean(0)).float()  # Not digital silence.
    count = live.sum(0).clamp(min=1)
    level = loudness.sum(0) / count + 1e-30
    relative = torch.log(power / level + shape.POWER_FLOOR)
    usual = (relative * live).sum(0) / count
    # The phase's advance over one hop, less that of the bin's centre, points to the harmonic.
    last_re, last_im = (pad(part[:-1], (0, 0, 0, 0, 1, 0)) for part in (re, im))
    turn_re, turn_im = (re * last_re + im * last_im) / level, (im * last_re - re * last_im) / level
    sign = 1 - 2 * (torch.arange(BINS) % 2)
    unit = sign * torch.rsqrt(turn_re**2 + turn_im**2 + shape.POWER_FLOOR**2)
    compressed = torch.exp(shape.COMPRESSION / 2 * relative)
    planes = (
        relative / 4 + 1,
        (relative - usual) / 2.5,
        compressed,
        turn_re * unit,
        turn_im * unit,
    )
    return torch.stack(planes)


def _normalised(x: Tensor) -> Tensor:
    return layer_norm(x, x.shape[-1:])  # The next matrix supplies scale and offset.


def _with_neighbours(x: Tensor) -> Tensor:
    padded = pad(x, (0, 0, 1, 1))
    return torch.cat([padded[:, :, :-2], x, padded[:, :, 2:]], -1)


def _small(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    with torch.no_grad():
        layer.weight *= 0.3
        layer.bias.zero_()
    return layer


class _Conv(nn.Module):
    """An MLP over each band and its two neighbours, with weights shared along frequency."""

    def __init__(self) -> None:
        super().__init__()
        self.inner, self.out = nn.Linear(3 * WIDTH, shape.HIDDEN), _small(shape.HIDDEN, WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.out(silu(self.inner(_with_neighbours(_normalised(x)))))


class _Time(nn.Module):
    """A two-way LSTM along time in each band."""

    def __init__(self) -> None:
        super().__init__()
        self.lstm, self.out = nn.LSTM(WIDTH, WIDTH // 2, bidirectional=True), _small(WIDTH, WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.out(_run(self.lstm, _normalised(x).flatten(1, 2)).view_as(x))


class _Freq(_Time):
    """A two-way LSTM along frequency in each frame."""

    def forward(self, x: Tensor) -> Tensor:
        across = _run(self.lstm, _normalised(x).flatten(0, 1).transpose(0, 1).contiguous())
        return x + self.out(across.transpose(0, 1).reshape(x.shape))


class _Full(nn.Module):
    """A two-way LSTM along time over all bands at once."""

    def __init__(self) -> None:
        super().__init__()
        flat = BANDS * shape.SQUEEZED
        self.squeeze, self.down = nn.Linear(WIDTH, shape.SQUEEZED), nn.Linear(flat, WIDE)
        self.lstm = nn.LSTM(WIDE, WIDE // 2, bidirectional=True)
        self.up, self.out = nn.Linear(WIDE, flat), _small(shape.SQUEEZED, WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        whole = _normalised(self.down(self.squeeze(_normalised(x)).flatten(2)))
        spread = self.up(whole + _run(self.lstm, whole))
        return x + self.out(spread.unflatten(2, (BANDS, -1)))


@torch.compiler.disable
def _run(lstm: nn.LSTM, x: Tensor) -> Tensor:
    return lstm(x)[0]


class Guide(nn.Module):
    """Features in; for each bin and frame a mask on the compressed magnitude, q and r out."""

    def __init__(self) -> None:
        super().__init__()
        kinds = {"conv": _Conv, "time": _Time, "full": _Full, "freq": _Freq}
        self.encode = nn.Linear(2 * PATCH * shape.FEATURES, FINE)
        self.position = nn.Parameter(torch.zeros(BANDS * FINE))
        self.down = nn.Linear(2 * FINE, WIDTH)
        self.trunk = nn.Sequential(*(kinds[kind]() for kind in shape.TRUNK))
        self.up = nn.Linear(WIDTH, 2 * FINE)
        self.merge = nn.Linear(2 * FINE, WIDTH)
        self.decode = _small(WIDTH, PATCH * shape.OUTPUTS)

    def _fine(self, planes: Tensor) -> tuple[Tensor, Tensor]:
        groups = planes.split([bins * rows for bins, rows in shape.ROW_GROUPS], -1)
        pooled = [
            group.unflatten(-1, (rows, bins)).mean(-1)
            for group, (bins, rows) in zip(groups, shape.ROW_GROUPS, strict=True)
        ]
        rows = pad(torch.cat(pooled, -1), (PATCH // 2, PATCH // 2)).permute(1, 2, 3, 0)
        halves = rows.reshape(*rows.shape[:2], BANDS + 1, -1).to(self.position.dtype)
        patches = torch.cat([halves[:, :, :-1], halves[:, :, 1:]], -1)
        fine = silu(self.encode(patches) + self.position.view(BANDS, FINE))
        return fine, self.down(torch.cat([fine[0::2], fine[1::2]], -1))

    def _head(self, x: Tensor, fine: Tensor, excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        coarse = torch.stack(self.up(_normalised(x)).chunk(2, -1), 1).flatten(0, 1)
        rows = self.decode(silu(self.merge(torch.cat([coarse, fine], -1)))).float()
        rows = rows.view(*rows.shape[:2], shape.ROWS, shape.OUTPUTS).permute(3, 0, 1, 2)
        groups = rows.split([count for _, count in shape.ROW_GROUPS], -1)
        spread = [
            group[..., None].expand(*group.shape, bins).flatten(-2)
            for group, (bins, _) in zip(groups, shape.ROW_GROUPS, strict=True)
        ]
        offset, slope, log_q, log_r = torch.cat(spread, -1)
        mask = shape.MASK_CEILING * torch.sigmoid(2 * offset + (slope + 0.5) * excess + 0.5)
        q, r = (v.clamp(*shape.LOG_VARIANCE_RANGE).exp() for v in (2 * log_q - 1, 2 * log_r - 3))
        return mask, q, r

    def forward(self, planes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`planes` comes from `features`, and has an even number of frames."""
        fine, x = self._fine(planes)
        return self._head(self.trunk(x), fine, planes[1])

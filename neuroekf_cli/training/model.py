"""Guide and filter together: noisy samples in, enhanced samples and their loss out."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from neuroekf_cli.networks.guide_shape import COMPRESSION
from neuroekf_cli.training.filter import BinFilter
from neuroekf_cli.training.loss import Loss
from neuroekf_cli.training.network import Guide, features

FRAME, HOP = 512, 256
_HANN = torch.hann_window(FRAME)


def _spectrum(samples: Tensor, window: Tensor) -> Tensor:
    """(batch, hops * HOP) to (batch, hops - 1, bins, re and im)."""
    hops = samples.unflatten(1, (-1, HOP))
    return torch.view_as_real(torch.fft.rfft(torch.cat([hops[:, :-1], hops[:, 1:]], -1) * window))


def apply_gain(compressed_gain: Tensor, spectrum: Tensor) -> Tensor:
    gain = torch.exp(compressed_gain.clamp(min=1e-2).log() / COMPRESSION)
    return spectrum * torch.cat([gain, gain[..., -1:]], -1).transpose(0, 1)[..., None]


class Enhancer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.guide, self.filter, self.loss = Guide(), BinFilter(), Loss()
        self._features: Callable[[Tensor], Tensor] = features
        self._apply_gain: Callable[[Tensor, Tensor], Tensor] = apply_gain

    def speed_up(self) -> None:
        """Fuse the element-wise work. This needs a C++ compiler and a few minutes."""
        fuse = torch.compile(dynamic=False)
        self._features, self._apply_gain = fuse(features), fuse(apply_gain)
        self.filter.step = fuse(self.filter.step)
        for name in ("_fine", "_head"):
            setattr(self.guide, name, fuse(getattr(self.guide, name)))
        for module in (self.loss, *self.guide.trunk):
            module.compile(dynamic=False)

    def compressed_gain(self, spectrum: Tensor, filtered: bool) -> Tensor:
        """(frames, batch, bins), from a spectrum with frames first."""
        planes = self._features(spectrum)
        mask, q, r = self.guide(planes)
        if not filtered:
            return mask
        y = planes[2]
        gain = self.filter(mask * y, q, r) / y
        return gain.clamp(max=1) + 0.03 * (gain - 1).clamp(0, 1)  # Keeps a gradient above 1.

    def forward(self, noisy: Tensor, filtered: bool) -> Tensor:
        """`noisy` is an odd number of hops long."""
        spectrum = _spectrum(pad(noisy, (HOP, HOP)), _HANN.sqrt())
        gain = self.compressed_gain(spectrum.transpose(0, 1), filtered)
        frames = torch.fft.irfft(
            torch.view_as_complex(self._apply_gain(gain, spectrum).contiguous())
        )
        head, tail = (frames * _HANN.sqrt()).chunk(2, -1)
        return (tail[:, :-1] + head[:, 1:]).flatten(1)

    def error(self, estimate: Tensor, clean: Tensor) -> Tensor:
        """The loss on the resynthesised signal, which is what people hear."""
        return self.loss(*(_spectrum(pad(x, (HOP, HOP)), _HANN) for x in (estimate, clean)))

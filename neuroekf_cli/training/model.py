"""Guide and filter together: a batch in, its gains and their loss out."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from neuroekf_cli.networks.features import MAGNITUDE
from neuroekf_cli.networks.spec import BINS, COMPRESSION, Spec
from neuroekf_cli.training import band_loss
from neuroekf_cli.training.batch import Batch
from neuroekf_cli.training.filter import BinFilter
from neuroekf_cli.training.guide import Guide1, Guide2, Guide3, Guide4, Guide4Plain
from neuroekf_cli.training.live import Live1, Live2, Live3, Live3Plain
from neuroekf_cli.training.loss import Loss

NETWORKS: dict[str, type[nn.Module]] = {
    "guide-1": Guide1,
    "guide-2": Guide2,
    "guide-3": Guide3,
    "guide-4": Guide4,
    "guide-4-plain": Guide4Plain,
    "live-1": Live1,
    "live-2": Live2,
    "live-3": Live3,
    "live-3-plain": Live3Plain,
}
LOW_RATE = 16000
_FUSED_METHODS = ("_front", "_middle", "_back", "_masked", "_band_losses")


class Enhancer(nn.Module):
    hann: Tensor

    def __init__(self, spec: Spec, learn_treble: bool = True) -> None:
        super().__init__()
        self.spec, self.learn_treble = spec, learn_treble and spec.band_count > BINS
        self.guide, self.filter, self.loss = NETWORKS[spec.architecture](), BinFilter(), Loss()
        self.register_buffer("hann", torch.hann_window(2 * BINS), persistent=False)

    def speed_up(self) -> None:
        """Fuse the element-wise work. This needs a C++ compiler and a few minutes."""
        fuse = torch.compile(dynamic=False)
        self.filter.step = fuse(self.filter.step)
        for owner, name in product((self, self.guide), _FUSED_METHODS):
            if hasattr(owner, name):
                setattr(owner, name, fuse(getattr(owner, name)))
        for module in (self.loss, *self.guide.get_submodule("trunk").children()):
            module.compile(dynamic=False)

    def guided(self, features: Tensor) -> Sequence[Tensor]:
        """The spec's outputs."""
        return self.guide(features)[: len(self.spec.outputs)]

    def gains(
        self, outputs: Sequence[Tensor], features: Tensor, filtered: bool
    ) -> tuple[Tensor, Tensor | None]:
        """On the compressed magnitude: the voice's, and the share of that which is dry."""
        gain, q, r, *dry = outputs
        if filtered:
            y = features[:, :, MAGNITUDE, : self.spec.band_count]
            gain = self.filter(gain * y, q, r, smooth=not self.spec.causal) / y
            gain = gain.clamp(max=1) + 0.03 * (gain - 1).clamp(0, 1)  # Keeps a gradient above 1.
        return gain, dry[0] if dry else None

    def _masked(self, gain: Tensor, spectrum: Tensor) -> Tensor:
        linear = torch.exp(gain[..., :BINS].clamp(min=1e-2).log() / COMPRESSION)
        return spectrum * torch.cat([linear, linear[..., -1:]], -1)[..., None]

    def _samples(self, spectrum: Tensor) -> Tensor:
        """(batch, samples) at 16 kHz."""
        frames = torch.fft.irfft(torch.view_as_complex(spectrum.contiguous())) * self.hann.sqrt()
        head, tail = frames.transpose(0, 1).chunk(2, -1)
        return (tail[:, :-1] + head[:, 1:]).flatten(1)

    def _heard(self, samples: Tensor) -> Tensor:
        hops = pad(samples, (BINS, BINS)).unflatten(1, (-1, BINS))
        frames = torch.cat([hops[:, :-1], hops[:, 1:]], -1) * self.hann
        return torch.view_as_real(torch.fft.rfft(frames))

    def _band_losses(self, gain: Tensor, dry: Tensor | None, powers: Tensor) -> Tensor:
        learned = gain if self.learn_treble else gain[..., :BINS]
        total = band_loss.pause_loss(learned, powers)
        if self.learn_treble:
            total = total + band_loss.treble_loss(gain, powers)
        if dry is not None:
            bands = learned.shape[-1]
            total = total + band_loss.dry_loss(
                learned.detach() * dry[..., :bands], powers[..., :bands]
            )
        return total

    def judged(
        self, outputs: Sequence[Tensor], batch: Batch, filtered: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, and the samples up to 8 kHz that came out and that were wanted.

        That band is judged after resynthesis, which is what people hear.
        """
        gain, dry = self.gains(outputs, batch.features, filtered)
        estimate, voice = self._samples(self._masked(gain, batch.noisy)), self._samples(batch.voice)
        loss = self.loss(self._heard(estimate), self._heard(voice))
        return loss + self._band_losses(gain, dry, batch.powers), estimate, voice

    def forward(self, batch: Batch, filtered: bool) -> tuple[Tensor, Tensor, Tensor]:
        return self.judged(self.guided(batch.features), batch, filtered)

"""What training minimises: spectral error, SNR, and models of quality and intelligibility.

Signals arrive with speech at about unit rms. Spectra are (batch, frames, bins, re and im).
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, relu

from neuroekf_cli.networks.spec import BINS, COMPRESSION

_HZ = torch.arange(BINS + 1) * 31.25


def _bands(edges: list[int]) -> Tensor:
    """A (bins, bands) matrix that sums the bins between successive edges."""
    bins, bounds = torch.arange(BINS + 1)[:, None], torch.tensor(edges)
    return ((bins >= bounds[:-1]) & (bins < bounds[1:])).float()


def _as_buffers(module: nn.Module) -> None:
    """So that its tables move with it to a device, and stay out of model files."""
    for name in [name for name, value in vars(module).items() if isinstance(value, Tensor)]:
        module.register_buffer(name, vars(module).pop(name), persistent=False)


def _bark(hz: Tensor) -> Tensor:
    return 7 * torch.asinh(hz / 650)


class Disturbance(nn.Module):
    """Audible differences in loudness, after the structure of PESQ (Rix and others, 2001).

    The Bark scale and the hearing threshold are smooth formulas, so this is not PESQ itself.
    """

    def __init__(self) -> None:
        super().__init__()
        upper, edges = _bark(_HZ + 15.6), [1]
        for k in range(1, BINS):
            if upper[k] - upper[edges[-1] - 1] > 0.24 + 0.0135 * upper[k]:
                edges.append(k + 1)
        edges[-1] = BINS
        bands = _bands(edges)
        centre = (_HZ @ bands) / bands.sum(0)
        high_pass = _HZ**4 / (_HZ**4 + 100.0**4)
        self.bands = 8 * high_pass[:, None] * bands * 6.9e-4 * (1 - 0.02 * _bark(centre))
        self.width = torch.diff(upper[torch.tensor(edges) - 1])
        self.threshold = 10 ** (7.6 * torch.exp(-centre / 170) - 0.4)
        self.exponent = 0.23 * (6 / (_bark(centre) + 2)).clamp(1, 2) ** 0.15
        self.speech_band = ((_HZ >= 340) & (_HZ <= 3260)) / (192.0 * 256)  # To a mean square.
        _as_buffers(self)

    def _loudness(self, power: Tensor) -> Tensor:
        above = (0.5 + 0.5 * power / self.threshold) ** self.exponent - 1
        return 0.187 * (2 * self.threshold) ** self.exponent * relu(above)

    def _audible(self, power: Tensor) -> Tensor:
        return (power * (power > self.threshold)).sum(-1, keepdim=True)

    def forward(self, estimate: Tensor, clean: Tensor) -> Tensor:
        """Roughly 4.5 less the raw score, for each clip, from Hann-window power spectra."""
        level = (clean * self.speech_band).sum(-1).mean(-1)[:, None, None]
        scale = 1e7 / (level + 0.02)
        heard, meant = (estimate @ self.bands) * scale, (clean @ self.bands) * scale
        slack = (heard.detach().mean(1, keepdim=True) + 1e3) / (meant.mean(1, keepdim=True) + 1e3)
        meant = meant * slack.clamp(0.5, 2)
        loud = self._audible(meant)
        heard = heard * ((loud + 5e3) / (self._audible(heard) + 5e3)).clamp(3e-4, 5) ** 0.8
        ours, theirs = self._loudness(heard), self._loudness(meant)
        error = relu((ours - theirs).abs() - 0.25 * torch.minimum(ours, theirs)) * self.width
        added = (((heard + 50) / (meant + 50)) ** 1.2).clamp(max=12)
        added = added * ((added - 2) / 2).clamp(0, 1)
        symmetric = (error.square().sum(-1) * self.width.sum() + 1e-4).sqrt()
        frames = torch.stack([symmetric, (error * added).sum(-1)])
        frames = frames / ((loud[..., 0] + 1e5) / 1e7) ** 0.04
        frames = torch.minimum(frames, 45 + 0.1 * (frames - 45))
        syllables = (avg_pool1d((frames + 1e-2) ** 6, 20, 10)) ** (1 / 3)
        symmetric, asymmetric = syllables.mean(-1).sqrt()
        return 0.1 * symmetric + 0.0309 * asymmetric


def _erased(estimate: Tensor, clean: Tensor) -> Tensor:
    """By how many nepers over 2 dB a quarter second of any voice falls, however quiet it is.

    A charge for each bin that is lost would protect it too, but would keep noise under all speech.
    """
    ours, theirs = (avg_pool1d(power[..., 3:].mean(-1) / 192, 16, 8) for power in (estimate, clean))
    fall = torch.log((theirs + 1e-3) / (ours + 0.01 * theirs + 1e-3))
    return (relu(fall - 0.46) * theirs / (theirs + 0.02)).mean()


class Loss(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.disturbance = Disturbance()
        self.third_octaves = _bands([round(150 * 2 ** ((i - 0.5) / 3) / 31.25) for i in range(16)])
        _as_buffers(self)

    def _unintelligibility(self, estimate: Tensor, clean: Tensor) -> Tensor:
        """One less the correlation of third-octave envelopes over 384 ms, as in STOI."""
        ours, theirs = (
            (power @ self.third_octaves + 1e-4).sqrt().unflatten(1, (-1, 24))
            for power in (estimate, clean)
        )
        ours = torch.minimum(ours, 6.6 * theirs + 0.05 * theirs.mean(2, keepdim=True))
        ours, theirs = (v - v.mean(2, keepdim=True) for v in (ours, theirs))
        energy = theirs.square().sum(2)
        correlation = (ours * theirs).sum(2) * torch.rsqrt(
            (ours.square().sum(2) + 1e-2) * (energy + 1e-2)
        )
        speaking = (energy.sum(-1, keepdim=True) > 10).float()
        return ((1 - correlation) * speaking).mean()

    def forward(self, estimate: Tensor, clean: Tensor) -> Tensor:
        ours, theirs = (v[..., 0] ** 2 + v[..., 1] ** 2 for v in (estimate, clean))
        product = estimate[..., 0] * clean[..., 0] + estimate[..., 1] * clean[..., 1]
        ours_, theirs_ = ours + 1e-5, theirs + 1e-5
        ours_c, theirs_c = (torch.exp(COMPRESSION / 2 * v.log()) for v in (ours_, theirs_))
        cosine = (product + 1e-5) * torch.rsqrt(ours_ * theirs_)
        spectral = (ours_c - theirs_c) ** 2 + ours_c * theirs_c * (1 - cosine)
        error = (ours + theirs - 2 * product).mean((1, 2)) / 192
        snr = 10 * torch.log10(error.clamp(min=0) + 1e-3)
        frames = ours.shape[1] // 24 * 24
        return (
            spectral.mean()
            + 1.5 * relu(ours_c - theirs_c).square().mean()  # Listeners mind noise that is left.
            + 0.008 * snr.mean()
            + 0.12 * _erased(ours, theirs)
            + 0.04 * self.disturbance(ours, theirs).mean()
            + 0.25 * self._unintelligibility(ours[:, :frames], theirs[:, :frames])
        )

"""The parts of the loss that need only each band's powers: the treble, pauses, and the dry voice.

Gains are on the compressed magnitude, and (frames, batch, bands). See `Batch` for `powers`.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import relu

from neuroekf_cli.networks.spec import BINS, COMPRESSION, TREBLE_BANDS

_SILENT = 0.1  # −67 dB: under the default limit, so that the limit makes the floor even.


def _compressed(power: Tensor) -> Tensor:
    return torch.exp(COMPRESSION / 2 * (power + 1e-6).log())


def _errors(gain: Tensor, noisy: Tensor, wanted: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
    """Of the compressed magnitude, with what is lost charged twice; and of the waveform."""
    linear = torch.exp(gain.clamp(min=1e-2).log() / COMPRESSION)
    error = _compressed(linear**2 * noisy) - _compressed(wanted)
    return error**2 + 0.8 * relu(-error) ** 2, relu(linear**2 * noisy - 2 * linear * cross + wanted)


def treble_loss(gain: Tensor, powers: Tensor) -> Tensor:
    noisy, voice, cross = powers[:3, :, :, BINS:]
    spectral, waveform = _errors(gain[..., BINS:], noisy, voice, cross)
    weight = torch.linspace(1.6, 0.2, TREBLE_BANDS, device=gain.device)

    def decibels(error: Tensor, least: Tensor) -> Tensor:
        """Clip by clip, so that weak treble counts as much as strong."""
        return 10 * torch.log10(1 + (error * weight).mean((0, 2)) / (least * weight).mean((0, 2)))

    # The least error lies in dulling weak treble, so the level that it loses is charged as well.
    kept = voice * torch.exp(2 / COMPRESSION * gain[..., BINS:].clamp(1e-2, 1).log())
    return (
        0.3 * (spectral * weight).mean()
        + 0.002 * decibels(spectral, 0.01 * _compressed(noisy) ** 2 + 1e-4).mean()
        + 0.03 * decibels(waveform, 1e-3 * noisy + 3e-5).mean()
        + 0.0012 * decibels(voice - kept, kept + 0.02 * noisy + 3e-5).mean()
    )


def pause_loss(gain: Tensor, powers: Tensor) -> Tensor:
    """Noise that is let through where the voice is far under it, however faint both are."""
    frames, batch, bands = gain.shape
    noisy, voice = powers[:2, :, :, :bands].reshape(2, frames, batch, -1, 32).sum(-1)
    leak = relu(gain - _SILENT).square().reshape(frames, batch, -1, 32).mean(-1)
    return 0.3 * (leak * ((voice < 0.003 * noisy) & (noisy > 1e-4))).mean()


def dry_loss(gain: Tensor, powers: Tensor) -> Tensor:
    spectral, waveform = _errors(gain, powers[0], powers[3], powers[4])
    decibels = 10 * torch.log10(waveform[..., :BINS].mean((0, 2)) / 256 + 1e-3)
    return 0.35 * spectral.mean() + 0.002 * decibels.mean()

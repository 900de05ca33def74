"""A loss on what a speech recogniser hears: the convolutions of wav2vec 2.0 (Baevski, 2020).

A spectral error counts each bin alone. These features show whether the result still has the
patterns of speech, and so tell harmful errors from harmless ones of the same size.
"""

from __future__ import annotations

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, linear

from neuroekf_cli.errors import NeuroEKFError, require_extra

_KERNELS = (10, 3, 3, 3, 3, 2, 2)  # The first layer's stride is 5, and the others' is 2.
_HEARD = 20000  # Samples of each clip. All of it would double the time of a step.
_REMEDY = "Give the model.safetensors of facebook/wav2vec2-base-960h."


def _read(path: Path) -> list[Tensor]:
    """The first layer's gain and bias, then each layer's weights."""
    require_extra("safetensors", "train", "--wav2vec")
    from safetensors import SafetensorError, safe_open

    names = ["0.layer_norm.weight", "0.layer_norm.bias"]
    names += [f"{layer}.conv.weight" for layer in range(len(_KERNELS))]
    try:
        with safe_open(path, "pt") as file:
            found = [file.get_tensor(f"wav2vec2.feature_extractor.conv_layers.{n}") for n in names]
    except (OSError, SafetensorError) as error:
        raise NeuroEKFError(f"{path}: cannot read it ({error}). {_REMEDY}") from None
    width = len(found[0])
    shapes = [(width, width if layer else 1, kernel) for layer, kernel in enumerate(_KERNELS)]
    if [tensor.shape for tensor in found] != [(width,), (width,), *shapes]:
        raise NeuroEKFError(f"{path}: its layers are not those of wav2vec 2.0. {_REMEDY}")
    return [tensor.float() for tensor in found]


def _normalised(features: Tensor) -> Tensor:
    """Frame by frame, as wav2vec 2.0 does next, so that pauses count as much as vowels."""
    return features * torch.rsqrt(features.square().mean(-1, keepdim=True) + 1e-5)


class PhoneticLoss(nn.Module):
    """Its convolutions are matrix products, which a CPU does much faster in bfloat16."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.gain, self.bias, first, *later = (nn.Parameter(w, False) for w in _read(path))
        self.first = nn.Parameter(first[:, 0], False)
        self.later = nn.ParameterList(w.transpose(1, 2).flatten(1) for w in later)
        self.requires_grad_(False)

    def _scale(self, clean: Tensor) -> Tensor:
        """The first layer's normalisation. Both signals get the clean one's, so level counts."""
        windows = clean.unfold(1, _KERNELS[0], 5)
        covariance = windows.mT @ windows / windows.shape[1]
        variance = ((self.first @ covariance) * self.first).sum(-1)[:, None]
        return self.gain * torch.rsqrt(variance + 0.05 * variance.mean(0) + 1e-5)

    def features(self, samples: Tensor, scale: Tensor) -> Tensor:
        """(batch, samples) at 16 kHz to (batch, frames, channels)."""
        parts = self.bias, samples.unfold(1, _KERNELS[0], 5), self.first.T * scale
        x = gelu(torch.baddbmm(*(part.to(self.later[0].dtype) for part in parts)))
        for kernel, weight in zip(_KERNELS[1:], self.later, strict=True):
            last = (x.shape[1] - kernel) // 2 * 2
            x = gelu(
                linear(torch.cat([x[:, k : k + last + 1 : 2] for k in range(kernel)], -1), weight)
            )
        return x.float()

    def forward(self, estimate: Tensor, clean: Tensor) -> Tensor:
        starts = torch.linspace(0, clean.shape[1] - _HEARD, len(clean)).int().tolist()
        scale = self._scale(clean)
        ours, theirs = (
            self.features(
                torch.stack([x[s : s + _HEARD] for x, s in zip(clips, starts, strict=True)]), scale
            )
            for clips in (estimate, clean)
        )
        return (_normalised(ours) - _normalised(theirs)).abs().mean()

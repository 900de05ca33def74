"""A batch's gradient, in which no clip may drown the others.

Now and then the guide takes a voice for noise, or the reverse, and that clip's gradient is thirty
times the usual one. Those are the faults that users meet, so such a clip must count for much. But
unchecked, a few of them in a hundred make most of the variance.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from neuroekf_cli.training.batch import Batch
from neuroekf_cli.training.model import Enhancer
from neuroekf_cli.training.phonetic import PhoneticLoss

_MOST = 6  # Times the median clip's norm.
_PHONETIC_WEIGHT = 1.2


def _flat(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten().float() for part in parts])


def _slopes(
    model: Enhancer,
    outputs: Sequence[Tensor],
    batch: Batch,
    filtered: bool,
    phonetic: PhoneticLoss | None,
) -> tuple[Sequence[Tensor], Tensor]:
    """The loss's gradient for each of the guide's outputs, and for all the filter's weights."""
    outputs = [output.detach().requires_grad_() for output in outputs]
    loss, estimate, voice = model.judged(outputs, batch, filtered)
    if phonetic:
        loss = loss + _PHONETIC_WEIGHT * phonetic(estimate, voice)
    wanted = [*outputs, *model.filter.parameters()]
    slopes = torch.autograd.grad(loss, wanted, materialize_grads=True)
    return slopes[: len(outputs)], _flat(slopes[len(outputs) :])


def _shares(norms: Tensor) -> Tensor:
    ranked = norms.sort().values  # Sorting is safe inside a CUDA graph.
    median = (ranked[len(norms) // 2] + ranked[(len(norms) - 1) // 2]) / 2
    return (_MOST * median / (norms + 1e-20)).clamp(max=1)


def balanced(
    model: Enhancer, batch: Batch, filtered: bool, phonetic: PhoneticLoss | None = None
) -> Tensor:
    """One vector for all of `model.parameters()`. On a CPU, clip by clip costs no more."""
    clips = [model.guided(features.contiguous()) for features in batch.features.split(1, 1)]
    joined = [torch.cat(parts, 1) for parts in zip(*clips, strict=True)]
    slopes, of_filter = _slopes(model, joined, batch, filtered, phonetic)
    weights, each = list(model.guide.parameters()), []
    for index, outputs in enumerate(clips):
        own = [slope[:, index, None] for slope in slopes]
        each.append(_flat(torch.autograd.grad(outputs, weights, own, materialize_grads=True)))
    stacked = torch.stack(each)
    return torch.cat([_shares(stacked.norm(dim=1)) @ stacked, of_filter])


def balanced_at_once(
    model: Enhancer, batch: Batch, filtered: bool, phonetic: PhoneticLoss | None = None
) -> Tensor:
    """For a GPU. A clip is judged by its gradient for one early bias, which follows the whole."""
    early: list[Tensor] = []
    with model.guide.get_submodule("down").register_forward_hook(lambda *io: early.append(io[2])):
        outputs = model.guided(batch.features)
    slopes, of_filter = _slopes(model, outputs, batch, filtered, phonetic)
    (reached,) = torch.autograd.grad(outputs, early, slopes, retain_graph=True)
    shares = _shares(reached.sum((0, 2)).norm(dim=1))[:, None]
    weights, scaled = list(model.guide.parameters()), [shares * slope for slope in slopes]
    of_guide = torch.autograd.grad(outputs, weights, scaled, materialize_grads=True)
    return torch.cat([_flat(of_guide), of_filter])

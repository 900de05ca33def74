"""A batch's gradient, in which no clip may drown the others.

Now and then the guide takes a voice for noise, or the reverse, and that clip's gradient is thirty
times the usual one. Unchecked, a few such clips in a hundred make most of the variance. On a CPU,
passing the clips through the guide one by one costs no more.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from neuroekf_cli.training.batch import Batch
from neuroekf_cli.training.model import Enhancer
from neuroekf_cli.training.phonetic import PhoneticLoss

# Times the median clip's norm. A causal guide errs more often, and must learn from those clips.
_MOST, _MOST_IF_CAUSAL = 2, 4
_PHONETIC_WEIGHT = 1.2


def _flat(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten().float() for part in parts])


def balanced(
    model: Enhancer, batch: Batch, filtered: bool, phonetic: PhoneticLoss | None = None
) -> tuple[float, Tensor]:
    """The loss, and one vector for all of `model.parameters()`."""
    clips = [model.guided(features.contiguous()) for features in batch.features.split(1, 1)]
    joined = [torch.cat(parts, 1).detach().requires_grad_() for parts in zip(*clips, strict=True)]
    loss, estimate, voice = model.judged(joined, batch, filtered)
    if phonetic:
        loss = loss + _PHONETIC_WEIGHT * phonetic(estimate, voice)
    wanted = [*joined, *model.filter.parameters()]
    slopes = torch.autograd.grad(loss, wanted, materialize_grads=True)
    weights, each = list(model.guide.parameters()), []
    for index, outputs in enumerate(clips):
        own = [slope[:, index, None] for slope in slopes[: len(joined)]]
        each.append(_flat(torch.autograd.grad(outputs, weights, own, materialize_grads=True)))
    stacked = torch.stack(each)
    norms = stacked.norm(dim=1)
    most = _MOST_IF_CAUSAL if model.spec.causal else _MOST
    shares = (most * norms.quantile(0.5) / (norms + 1e-20)).clamp(max=1)
    return loss.item(), torch.cat([shares @ stacked, _flat(slopes[len(joined) :])])

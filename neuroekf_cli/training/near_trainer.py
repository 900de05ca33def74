"""Teaches only the gate of a guide that isolates, on which frames hold a near talker.

The loss on the sound teaches that too, but over thousands of steps. This takes two minutes, and
leaves the guide as it is whenever no level is told.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, relu, softplus

from neuroekf_cli.networks.spec import BINS, Spec
from neuroekf_cli.training.batch import make_batch
from neuroekf_cli.training.layers import run_lstm
from neuroekf_cli.training.mixer import Mixer

_BATCH, _OPEN, _SHUT = 32, -1.0, -14.0  # Shifts of the mask's logit.
_TURNED_DOWN, _DROP_DB, _LEAST_LEVEL = 0.5, (12, 27), float(np.log(1e-5) / 3)
_CARE = 4  # A near talker who is turned down costs so many times a distant one who stays.


def _within(power: Tensor, frames: int) -> Tensor:
    return max_pool1d(power.T, 2 * frames + 1, 1, frames).T


@torch.no_grad()
def _heard(guide: Any, spec: Spec, mixer: Mixer, first: int) -> list[Tensor]:
    """For some clips: the gate's two inputs, and where it should be open, and shut."""
    inputs: list[Tensor] = []
    hooks = [
        layer.register_forward_pre_hook(lambda _, given: inputs.append(given[0].float()))
        for layer in (guide.near.hear, guide.near.gather)
    ]
    examples = [mixer.example((first + index,)) for index in range(4)]
    batch = make_batch(examples, spec, np.random.default_rng(first))
    guide(batch.features)
    for hook in hooks:
        hook.remove()
    kept = torch.exp(3 * inputs[0][..., -1])
    voice = batch.powers[1, :, :, 2:BINS].mean(-1) / BINS
    near = _within(voice, 2) > torch.maximum(0.2 * kept, torch.tensor(3e-4))
    shut = _within(voice, 6) < 0.02 * kept
    return [*inputs, near.float(), shut * kept.clamp(max=1e-3) / 1e-3]


def train(guide: Any, spec: Spec, mixer: Mixer, clips: int, steps: int) -> None:
    """`mixer` must tell the main voice's level in every example."""
    torch.manual_seed(0)
    parts = zip(*(_heard(guide, spec, mixer, first) for first in range(0, clips, 4)), strict=True)
    data = [torch.cat(part, 1) for part in parts]
    layers = torch.nn.ModuleList([guide.near.hear, guide.near.gather, guide.near.decode])
    optimiser = torch.optim.AdamW(layers.append(guide.near_memory).parameters(), weight_decay=0.05)
    for step in range(steps):
        chosen = torch.randint(clips, (_BATCH,))
        levels, squeezed, near, shut = (part[:, chosen] for part in data)
        # Any part of a clip serves as a distant talker's too, if its levels are turned down.
        change = torch.randint(-len(near) // 3, len(near) * 2 // 3, (_BATCH,))
        distant = (torch.arange(len(near))[:, None] > change) ^ (torch.rand(_BATCH) < 0.25)
        distant &= torch.rand(_BATCH) < _TURNED_DOWN
        drop = distant * torch.empty(_BATCH).uniform_(*_DROP_DB) * (np.log(10) / 30)
        levels = (levels - drop[..., None]).clamp(min=_LEAST_LEVEL)
        shut, near = torch.maximum(shut, near * distant), near * ~distant
        heard = guide.near.joined(levels, torch.dropout(squeezed, 0.2, train=True))
        if spec.causal:
            remembered = guide.near_memory.advance(heard, None)[0]
        else:
            remembered = run_lstm(guide.near_memory, heard)
        shift = guide.near.gates(heard, remembered)
        loss = _CARE * near[..., None] * softplus(2 * (_OPEN - shift)) / 2 + relu(shift)
        loss += shut[..., None] * softplus(shift - _SHUT)
        optimiser.zero_grad()
        loss.mean().backward()
        torch.nn.utils.clip_grad_norm_(layers.parameters(), 1)
        optimiser.param_groups[0]["lr"] = 1e-2 * min((step + 1) / 20, 1 - step / steps)
        optimiser.step()

"""Distill-MOS (Microsoft), a model of listeners that judges our models and never trains them."""

import sys
import types
from functools import cache

import numpy as np
import soxr

_HEARD = 122880  # Samples at 16 kHz: the 7.68 s that it takes at once.


@cache
def _network():
    # It imports torchaudio only to read files, and that package would replace our PyTorch.
    sys.modules.setdefault("torchaudio", types.ModuleType("torchaudio"))
    import distillmos
    import torch

    del sys.modules["torchaudio"]
    torch.set_num_threads(1)
    return distillmos.ConvTransformerSQAModel().eval().requires_grad_(False)


def distill_mos(samples, rate, speech):
    """Of the stretch in which `speech`, the clean version or else the noisy one, is loudest."""
    import torch

    samples, speech = (soxr.resample(x, rate, 16000) for x in (samples, speech))
    energy = np.r_[0, np.cumsum(np.pad(speech, (0, max(0, _HEARD - len(speech)))) ** 2)]
    start = int(np.argmax(energy[_HEARD:] - energy[:-_HEARD]))
    return float(_network()(torch.tensor(samples[None, start : start + _HEARD]).float()))

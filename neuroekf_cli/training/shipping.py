"""Weights as they are shipped."""

from __future__ import annotations

import numpy as np
import torch


def rounded_weight(weight: torch.Tensor) -> np.ndarray:
    """Half floats with only the precision of bfloat16, which compress by a sixth more."""
    return weight.bfloat16().half().numpy()


def rounded(network: torch.nn.Module) -> dict[str, np.ndarray]:
    return {name: rounded_weight(weight) for name, weight in network.state_dict().items()}

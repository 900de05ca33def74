"""A `nar` or `ar` model file as the one-step predictor that the filters run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.textbook.identification import validation
from neuroekf_cli.textbook.nar_ekf import mlp


class Predictor(NamedTuple):
    weights: np.ndarray
    inputs: int
    hidden: int
    share: float  # The residual's variance over the signal's.


def from_model(model: ModelFile) -> Predictor:
    share = model.number("share", 0, 1e6)
    if model.structure == "ar":
        A = model.array("A", range(2, limits.MAX_ORDER + 2))
        if (size := validation.radius(np.r_[1, A[1:].astype(float)])) > validation.UNSTABLE:
            raise NeuroEKFError(
                f"{model.name}: the model is unstable (A has a root of size {size:.4f}), so it "
                "cannot filter. Identify it again, on speech or with another order."
            )
        return Predictor(np.r_[-A[1:], 0].astype(float), len(A) - 1, 0, share)
    W = model.array("W", range(limits.MAX_HIDDEN + 1), range(1, limits.MAX_ORDER + 1))
    hidden, inputs = W.shape
    if mlp.size(inputs, hidden) > limits.MAX_WEIGHTS:
        raise model.damaged(f"it has more than {limits.MAX_WEIGHTS} weights")
    sizes = {"b": hidden, "v": hidden, "skip": inputs, "bias": 1}
    weights = np.concatenate([W.ravel(), *(model.array(*entry) for entry in sizes.items())])
    return Predictor(weights.astype(float), inputs, hidden, share)

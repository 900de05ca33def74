"""The optimiser, its schedule, and the state that lets a run resume."""

from __future__ import annotations

import copy
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.training import cuda_steps, parallel_steps
from neuroekf_cli.training.corpus import Corpus
from neuroekf_cli.training.model import Enhancer
from neuroekf_cli.training.muon import Muon
from neuroekf_cli.training.plan import Plan

_WARM_UP_STEPS = 60
_DECAY_SHARE = 0.7  # The rate falls to zero over this last part of the run.
_NEW_PARTS_PACE = 4  # For layers that the starting model lacks, and for the small ones.
_AVERAGED_STEPS = 100


def _is_small(name: str) -> bool:
    return ".treble" in name or ".near" in name or ".condition" in name


class Trainer:
    def __init__(self, plan: Plan, start: dict[str, np.ndarray] | None = None) -> None:
        torch.set_num_threads(1)
        torch.manual_seed(plan.seed)
        self.plan, self.model = plan, Enhancer(plan.spec)
        self.steps, self.seconds = 0, 0.0
        own = self.model.state_dict()
        if (
            start
            and plan.spec.causal
            and start["guide.up.bias"].shape != own["guide.up.bias"].shape
        ):
            start = self.model.guide.inherited(start)  # type: ignore[operator]
        fitting = {
            name: torch.tensor(weight)
            for name, weight in (start or {}).items()
            if name in own and own[name].shape == weight.shape
        }
        self.model.load_state_dict(fitting, strict=False)
        self.average = copy.deepcopy(self.model)  # Of the last steps. It is what gets saved.
        if plan.on_cuda:
            self.model.to(plan.device)
            self.average.to(plan.device)
        self._optimisers: list[tuple[torch.optim.Optimizer, float]] = []
        for new in (False, True):
            named = [
                (name, parameter)
                for name, parameter in self.model.named_parameters()
                if new == (bool(fitting) and (name not in fitting or _is_small(name)))
            ]
            matrices = [p for name, p in named if p.ndim == 2 and name.startswith("guide.")]
            others = [p for _, p in named if all(p is not matrix for matrix in matrices)]
            if named:
                adam = torch.optim.AdamW(others, betas=(0.9, 0.99), weight_decay=0)
                pace = _NEW_PARTS_PACE if new else 1
                self._optimisers += [(Muon(matrices, weight_decay=0.03), pace), (adam, pace)]

    @property
    def progress(self) -> float:
        return self.plan.progress(self.steps, self.seconds)

    @property
    def filtered(self) -> bool:
        return self.progress >= self.plan.mask_share

    def weights(self) -> dict[str, np.ndarray]:
        return {name: w.cpu().numpy().copy() for name, w in self.average.state_dict().items()}

    def state(self) -> dict[str, Any]:
        return {
            "model": self.model.state_dict(),
            "average": self.average.state_dict(),
            "optimisers": [optimiser.state_dict() for optimiser, _ in self._optimisers],
            "steps": self.steps,
            "seconds": self.seconds,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self.average.load_state_dict(state["average"])
        for (optimiser, _), saved in zip(self._optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)
        self.steps, self.seconds = state["steps"], state["seconds"]

    @torch.no_grad()
    def _apply(self, gradient: Tensor) -> None:
        share = min(
            1, (self.steps + 1) / _WARM_UP_STEPS, (1 - self.progress) / _DECAY_SHARE + 0.005
        )
        self.steps += 1
        # Asking whether it is finite would make a GPU wait.
        clipped = (gradient * (0.3 / (gradient.norm() + 1e-12)).clamp(max=1)).nan_to_num()
        parameters = list(self.model.parameters())
        parts = clipped.split([p.numel() for p in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.grad = part.view_as(parameter)
        for optimiser, pace in self._optimisers:
            optimiser.param_groups[0]["lr"] = pace * share * self.plan.learning_rate
            optimiser.step()
        for mean, parameter in zip(self.average.parameters(), parameters, strict=True):
            mean.lerp_(parameter, 1 / min(_AVERAGED_STEPS, 1 + self.steps / 15))

    def run(self, corpus: Corpus) -> Iterator[None]:
        """Train to the plan's end, yielding after each step."""
        source = cuda_steps.gradients if self.plan.on_cuda else parallel_steps.gradients
        try:
            with source(self.model, corpus, self.plan) as gradient:
                warm = False  # Start-up does not count as training time.
                while self.progress < 1:
                    began = time.monotonic()
                    self._apply(gradient(self.steps, self.filtered))
                    self.seconds += warm * (time.monotonic() - began)
                    warm = True
                    yield
        except (EOFError, ConnectionError):
            raise NeuroEKFError(
                "A training process died, perhaps for lack of memory. "
                "Run the command again to resume, with fewer --jobs."
            ) from None

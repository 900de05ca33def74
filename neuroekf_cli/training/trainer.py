"""The optimiser, its schedule, and the state that lets a run resume."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.training import workers
from neuroekf_cli.training.corpus import Corpus
from neuroekf_cli.training.model import Enhancer
from neuroekf_cli.training.muon import Muon

_WARM_UP_STEPS = 60
_BATCHES_PER_STEP = 2
_DECAY_SHARE = 0.7  # The rate falls to zero over this last part of the run.


@dataclass(frozen=True)
class Plan:
    minutes: float
    learning_rate: float
    mask_share: float  # This first part trains the guide as a plain mask, which is faster.
    jobs: int = 1
    seed: int = 0
    fuse: bool = False


class Trainer:
    def __init__(self, plan: Plan, start: dict[str, np.ndarray] | None = None) -> None:
        torch.set_num_threads(1)
        torch.manual_seed(plan.seed)
        self.plan, self.model = plan, Enhancer()
        self.steps, self.seconds = 0, 0.0
        if start is not None:
            self.model.load_state_dict({name: torch.tensor(w) for name, w in start.items()})
        matrices = [p for p in self.model.guide.parameters() if p.ndim == 2]
        others = [p for p in self.model.parameters() if all(p is not m for m in matrices)]
        self._optimisers: list[torch.optim.Optimizer] = [
            Muon(matrices, weight_decay=0.03),
            torch.optim.AdamW(others, betas=(0.9, 0.99), weight_decay=0),
        ]

    @property
    def progress(self) -> float:
        return min(1.0, self.seconds / (60 * self.plan.minutes))

    @property
    def filtered(self) -> bool:
        return self.progress >= self.plan.mask_share

    def weights(self) -> dict[str, np.ndarray]:
        return {name: w.numpy().copy() for name, w in self.model.state_dict().items()}

    def state(self) -> dict[str, Any]:
        return {
            "model": self.model.state_dict(),
            "optimisers": [optimiser.state_dict() for optimiser in self._optimisers],
            "steps": self.steps,
            "seconds": self.seconds,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        for optimiser, saved in zip(self._optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)
        self.steps, self.seconds = state["steps"], state["seconds"]

    def _apply(self, gradient: Tensor) -> None:
        norm = float(gradient.norm())
        if not np.isfinite(norm):
            return
        parameters = list(self.model.parameters())
        parts = (gradient * min(1, 0.3 / (norm + 1e-12))).split([p.numel() for p in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.grad = part.view_as(parameter)
        self.steps += 1
        share = min(1, self.steps / _WARM_UP_STEPS, (1 - self.progress) / _DECAY_SHARE + 0.005)
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = share * self.plan.learning_rate
            optimiser.step()

    def run(self, corpus: Corpus) -> Iterator[float]:
        """Train until the plan's time is spent, yielding each batch's loss."""
        plan = self.plan
        with workers.started(
            self.model, corpus, plan.jobs, plan.seed + self.steps, plan.fuse
        ) as crew:
            gradients: dict[Any, Tensor] = dict(crew)
            for pipe in gradients:
                pipe.send(self.filtered)
            last = None  # Start-up does not count as training time.
            gathered: list[Tensor] = []
            while self.progress < 1:
                ready: Any = wait(list(gradients))
                for pipe in ready:
                    try:
                        loss = pipe.recv()
                    except (EOFError, ConnectionError):
                        raise NeuroEKFError(
                            "A training process died, perhaps for lack of memory. "
                            "Run the command again to resume, with fewer --jobs."
                        ) from None
                    gathered.append(gradients[pipe].clone())
                    if len(gathered) == _BATCHES_PER_STEP:
                        self._apply(torch.stack(gathered).mean(0))
                        gathered.clear()
                    pipe.send(self.filtered)
                    now = time.monotonic()
                    self.seconds += now - (last or now)
                    last = now
                    yield loss

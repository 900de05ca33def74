"""A training run from start to finish: checkpoints, validation, and the model file."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io import atomic
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks.guide import GuideWeights
from neuroekf_cli.scoring.metrics import Scorer
from neuroekf_cli.training import workers
from neuroekf_cli.training.corpus import RATE, Corpus
from neuroekf_cli.training.mixer import Mixer
from neuroekf_cli.training.model import HOP
from neuroekf_cli.training.trainer import Plan, Trainer

CHECKPOINT_SECONDS = 60
_VALIDATION_SNRS = np.linspace(0, 20, 48)


def _start_weights(start: ModelFile) -> dict[str, np.ndarray]:
    if start.structure != "guide":
        raise NeuroEKFError(
            f"{start.name}: this is a {start.structure} model. Start from one that train made."
        )
    GuideWeights(start)  # Checks every array.
    return {name: w for name, w in start.arrays.items() if name.startswith(("guide.", "filter."))}


class Session:
    def __init__(self, plan: Plan, start: ModelFile | None, output: Path, checkpoint: Path) -> None:
        self.trainer = Trainer(plan, _start_weights(start) if start else None)
        self._output, self._checkpoint = output, checkpoint
        self._origin = start.sha256 if start else None
        self.history: list[dict[str, Any]] = []
        if checkpoint.exists():
            try:
                state = torch.load(checkpoint, weights_only=True)
                self.trainer.restore(state)
                self.history, self._origin = json.loads(state["history"]), state["origin"]
            except Exception as error:  # torch.load has many errors of its own.
                raise NeuroEKFError(
                    f"{checkpoint}: it is damaged. Delete it to start afresh."
                ) from error

    def save_checkpoint(self) -> None:
        state = self.trainer.state() | {"history": json.dumps(self.history), "origin": self._origin}
        with atomic.writing(self._checkpoint) as partial, partial.open("wb") as file:
            torch.save(state, file)

    def _save_model(self) -> None:
        trainer = self.trainer
        recipe = asdict(trainer.plan) | {"steps": trainer.steps, "started_from": self._origin}
        header = {"structure": "guide", "rate": RATE, "scale": 1.0, "training": recipe}
        ModelFile(header, {k: w.astype(np.float16) for k, w in trainer.weights().items()}).save(
            self._output
        )

    @torch.no_grad()
    def _validate(self, clean: torch.Tensor, noisy: torch.Tensor) -> dict[str, Any]:
        model, scorer, losses = self.trainer.model, Scorer(RATE), []
        for wanted, given in zip(clean.split(8), noisy.split(8), strict=True):
            estimate = model(given, self.trainer.filtered)
            losses.append(float(model.error(estimate, wanted)))
            for pair in zip(wanted.double().numpy(), estimate.double().numpy(), strict=True):
                scorer.add(*(samples[:, None] for samples in pair))
        scores = {key: scorer.result()[key] for key in ("pesq_wb", "stoi", "si_sdr")}
        where = {"minutes": self.trainer.seconds / 60, "steps": self.trainer.steps}
        self.history.append(where | {"loss": float(np.mean(losses))} | scores)
        return self.history[-1]

    def run(
        self,
        corpus: Corpus,
        advance: Callable[[float], object],
        report: Callable[[dict[str, Any]], object],
    ) -> None:
        """`advance` gets the seconds trained, and `report` each validation's scores."""
        trainer, (training, held_back) = self.trainer, corpus.split()
        snrs = _VALIDATION_SNRS[:: 1 if trainer.plan.minutes >= 1 else 6].tolist()
        clips = workers.batch(Mixer(held_back, workers.FRAMES * HOP, seed=0), snrs)
        report(self._validate(*clips))
        interval = min(600, max(120, 6 * trainer.plan.minutes))
        shown, validated, saved = 0.0, trainer.seconds, time.monotonic()
        try:
            for _ in trainer.run(training):
                advance(trainer.seconds - shown)
                shown = trainer.seconds
                if trainer.seconds - validated > interval and trainer.progress < 1:
                    validated = trainer.seconds
                    report(self._validate(*clips))
                if time.monotonic() - saved > CHECKPOINT_SECONDS:
                    saved = time.monotonic()
                    self.save_checkpoint()
        except KeyboardInterrupt:
            self.save_checkpoint()
            raise
        report(self._validate(*clips))
        self._save_model()
        self._checkpoint.unlink(missing_ok=True)

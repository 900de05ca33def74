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
from neuroekf_cli.training.corpus import Corpus
from neuroekf_cli.training.model import LOW_RATE
from neuroekf_cli.training.plan import Plan
from neuroekf_cli.training.trainer import Trainer
from neuroekf_cli.training.validation import Validation

CHECKPOINT_SECONDS = 60
_VALIDATIONS = 10  # At most, between the first and the last.
_LEAST_SECONDS_BETWEEN = 120


class Session:
    def __init__(self, plan: Plan, start: ModelFile | None, output: Path, checkpoint: Path) -> None:
        self.trainer = Trainer(plan, start.arrays if start else None)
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
        spec = trainer.plan.spec
        header = {"structure": spec.structure, "rate": LOW_RATE, "scale": 1.0, "training": recipe}
        header["spec"] = spec.header()
        ModelFile(header, {k: w.astype(np.float16) for k, w in trainer.weights().items()}).save(
            self._output
        )

    def _validate(self, validation: Validation) -> dict[str, Any]:
        trainer = self.trainer
        where = {"minutes": trainer.seconds / 60, "steps": trainer.steps}
        self.history.append(where | validation.scores(trainer.average, trainer.filtered))
        return self.history[-1]

    def run(
        self,
        corpus: Corpus,
        held_back: Corpus,
        advance: Callable[[float], object],
        report: Callable[[dict[str, Any]], object],
    ) -> None:
        """`advance` gets each step's share of the run, and `report` each validation's scores."""
        trainer, plan = self.trainer, self.trainer.plan
        brief = plan.steps < 30 if plan.steps else plan.minutes < 1
        validation = Validation(held_back, plan.spec, batches=1 if brief else 8)
        report(self._validate(validation))
        shown, validated, saved = 0.0, (trainer.progress, trainer.seconds), time.monotonic()
        try:
            for _ in trainer.run(corpus):
                advance(trainer.progress - shown)
                shown = trainer.progress
                due = validated[0] + 1 / _VALIDATIONS <= shown < 1
                if due and trainer.seconds > validated[1] + _LEAST_SECONDS_BETWEEN:
                    validated = shown, trainer.seconds
                    report(self._validate(validation))
                if time.monotonic() - saved > CHECKPOINT_SECONDS:
                    saved = time.monotonic()
                    self.save_checkpoint()
        except KeyboardInterrupt:
            self.save_checkpoint()
            raise
        report(self._validate(validation))
        self._save_model()
        self._checkpoint.unlink(missing_ok=True)

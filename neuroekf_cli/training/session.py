"""A training run from start to finish: checkpoints, validation, and the model file."""

from __future__ import annotations

import io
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
            self._resume()

    def _resume(self) -> None:
        try:
            state = torch.load(self._checkpoint, "cpu", weights_only=True)
            self.history, origin = json.loads(state["history"]), state["origin"]
        except Exception as error:  # torch.load has many errors of its own.
            raise NeuroEKFError(
                f"{self._checkpoint}: it is damaged. Delete it to start afresh."
            ) from error
        if origin != self._origin:
            raise self._from_another_run("--start")
        try:
            self.trainer.restore(state)
        except (RuntimeError, ValueError, KeyError) as error:  # Its layers are not this model's.
            raise self._from_another_run("--architecture") from error

    def _from_another_run(self, flag: str) -> NeuroEKFError:
        return NeuroEKFError(
            f"{self._checkpoint}: it is from another run, with another {flag}. "
            "Repeat that run's command to resume it, or choose another -o."
        )

    def save_checkpoint(self) -> None:
        state = self.trainer.state() | {"history": json.dumps(self.history), "origin": self._origin}
        content = io.BytesIO()  # Writing a file itself, torch hides why that failed.
        torch.save(state, content)
        atomic.write_bytes(self._checkpoint, content.getvalue())

    def _save_model(self) -> None:
        trainer = self.trainer
        recipe = asdict(trainer.plan) | {"steps": trainer.steps, "started_from": self._origin}
        recipe["wav2vec"] = bool(trainer.plan.wav2vec)  # A model that is shared tells no paths.
        spec = trainer.plan.spec
        header = {"structure": spec.structure, "rate": LOW_RATE, "scale": 1.0, "training": recipe}
        header |= {"spec": spec.header(), "gated": spec.causal}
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

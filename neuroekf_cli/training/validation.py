"""Scores on fixed mixtures of recordings that training never draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from neuroekf_cli.networks.spec import Spec
from neuroekf_cli.scoring.metrics import Scorer
from neuroekf_cli.training.batch import make_batch
from neuroekf_cli.training.corpus import Corpus
from neuroekf_cli.training.mixer import Mixer
from neuroekf_cli.training.model import LOW_RATE, Enhancer

BATCH = 8


class Validation:
    def __init__(self, corpus: Corpus, spec: Spec, batches: int) -> None:
        mixer, rng = Mixer(corpus), np.random.default_rng(0)
        count = batches * BATCH
        snrs = np.r_[np.linspace(0, 20, count - batches), np.linspace(28, 50, batches)]
        examples = [mixer.example((index,), snr) for index, snr in enumerate(snrs)]
        self._batches = [
            make_batch(examples[first : first + BATCH], spec, rng)
            for first in range(0, count, BATCH)
        ]

    @torch.no_grad()
    def scores(self, model: Enhancer, filtered: bool) -> dict[str, Any]:
        """The loss covers the whole band, and the others end at 8 kHz."""
        scorer, losses = Scorer(LOW_RATE), []
        for batch in self._batches:
            loss, estimate, wanted = model(batch.to(model.hann.device), filtered)
            losses.append(float(loss))
            for pair in zip(*(v.cpu().double().numpy() for v in (wanted, estimate)), strict=True):
                scorer.add(*(samples[:, None] for samples in pair))
        result = scorer.result()
        return {"loss": float(np.mean(losses))} | {
            key: result[key] for key in ("pesq_wb", "stoi", "si_sdr")
        }

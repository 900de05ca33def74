"""Gradients from processes that each mix one batch and work it out, for one set of weights."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection

import torch
from torch import Tensor

from neuroekf_cli.errors import warn
from neuroekf_cli.training import workers
from neuroekf_cli.training.corpus import Corpus
from neuroekf_cli.training.gradient import balanced
from neuroekf_cli.training.model import Enhancer
from neuroekf_cli.training.phonetic import PhoneticLoss
from neuroekf_cli.training.plan import Plan


def _work(
    pipe: Connection, shared: tuple[list[Tensor], Tensor], corpus: Corpus, plan: Plan
) -> None:
    """Fills the shared gradient for each order, and answers whether it ran compiled."""
    weights, gradient = shared
    device, batches = torch.device(plan.device), workers.Batches(corpus, plan)
    model = Enhancer(plan.spec, corpus.has_treble).to(device)
    phonetic = PhoneticLoss(plan.wav2vec).to(device) if plan.wav2vec else None
    if device.type == "cpu" and torch.cpu.get_capabilities().get("avx512_bf16"):
        model.guide.bfloat16()
        if phonetic:
            phonetic.later.bfloat16()
    if fused := plan.fuse:
        model.speed_up()
    while True:
        step, part, filtered = pipe.recv()
        batch = batches(step, part).to(device)
        with torch.no_grad():
            for own, common in zip(model.parameters(), weights, strict=True):
                own.copy_(common)
        try:
            gradient.copy_(balanced(model, batch, filtered, phonetic))
        except RuntimeError:  # The compiler has many kinds. Any other will come again.
            if not fused:
                raise
            fused = False
            torch.compiler.set_stance("force_eager")
            gradient.copy_(balanced(model, batch, filtered, phonetic))
        pipe.send(fused)


@contextmanager
def gradients(
    model: Enhancer, corpus: Corpus, plan: Plan
) -> Iterator[Callable[[int, bool], Tensor]]:
    """Gives a function of the step, and of whether it goes through the filter."""
    weights = [parameter.detach() for parameter in model.share_memory().parameters()]
    parts = torch.zeros(plan.jobs, sum(w.numel() for w in weights)).share_memory_()
    fused = plan.fuse

    def gradient(step: int, filtered: bool) -> Tensor:
        nonlocal fused
        for part, pipe in enumerate(pipes):
            pipe.send((step, part, filtered))
        compiled = [pipe.recv() for pipe in pipes]
        if fused and not all(compiled):
            fused = False
            warn(
                "--compile: the C++ compiler is missing or failed, so training goes on without it. "
                "Set CXX to one that works, for more speed."
            )
        return parts.mean(0)  # In a fixed order, so that a seed repeats.

    with workers.started(_work, [(weights, part) for part in parts], corpus, plan) as pipes:
        yield gradient

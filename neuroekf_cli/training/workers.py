"""Processes that each work out one batch's gradient, for one set of shared weights."""

from __future__ import annotations

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from neuroekf_cli.training.batch import make_batch
from neuroekf_cli.training.corpus import Corpus
from neuroekf_cli.training.gradient import balanced
from neuroekf_cli.training.mixer import Mixer
from neuroekf_cli.training.model import Enhancer
from neuroekf_cli.training.phonetic import PhoneticLoss
from neuroekf_cli.training.plan import Plan

_GRACE_SECONDS = 10
_ISOLATED = 0.33  # The share of examples that tell the main voice's level.


class Order(NamedTuple):
    """With the plan's seed, `step` and `part` decide the batch."""

    step: int
    part: int
    filtered: bool


class Worker(NamedTuple):
    """Send an `Order`; once `gradient` is filled, receive the loss and whether it ran compiled."""

    pipe: Connection
    gradient: Tensor


def _leave(*_: object) -> None:
    """In order, or Python warns of leaked locks. A second signal would break into its clean-up."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit()


def _work(
    pipe: Connection, weights: list[Tensor], gradient: Tensor, corpus: Corpus, plan: Plan
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides how to stop.
    signal.signal(signal.SIGTERM, _leave)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    device, mixer = (
        torch.device(plan.device),
        Mixer(corpus, plan.spec.causal, _ISOLATED * plan.spec.isolates),
    )
    model = Enhancer(plan.spec, corpus.has_treble).to(device)
    phonetic = PhoneticLoss(plan.wav2vec).to(device) if plan.wav2vec else None
    if device.type == "cpu" and torch.cpu.get_capabilities().get("avx512_bf16"):
        model.guide.bfloat16()
        if phonetic:
            phonetic.later.bfloat16()
    if fused := plan.fuse:
        model.speed_up()
    with suppress(EOFError, ConnectionError):
        while True:
            step, part, filtered = pipe.recv()
            seed = (plan.seed, step, part)
            examples = [mixer.example((*seed, index + 1)) for index in range(plan.batch)]
            batch = make_batch(examples, plan.spec, np.random.default_rng(seed)).to(device)
            with torch.no_grad():
                for own, shared in zip(model.parameters(), weights, strict=True):
                    own.copy_(shared)
            try:
                loss, found = balanced(model, batch, filtered, phonetic)
            except RuntimeError:  # The compiler has many kinds. Any other will come again.
                if not fused:
                    raise
                fused = False
                torch.compiler.set_stance("force_eager")
                loss, found = balanced(model, batch, filtered, phonetic)
            gradient.copy_(found)
            pipe.send((loss, fused))
    _leave()


@contextmanager
def started(model: Enhancer, corpus: Corpus, plan: Plan) -> Iterator[list[Worker]]:
    context = torch.multiprocessing.get_context("spawn")
    weights = [parameter.detach() for parameter in model.share_memory().parameters()]
    workers, processes = [], []
    try:
        for _ in range(plan.jobs):
            near, far = context.Pipe()
            gradient = torch.zeros(sum(w.numel() for w in weights)).share_memory_()
            process = context.Process(target=_work, args=(far, weights, gradient, corpus, plan))
            process.start()
            far.close()
            processes.append(process)
            workers.append(Worker(near, gradient))
        yield workers
    finally:
        for process in processes:
            process.terminate()
        for process in processes:
            process.join(_GRACE_SECONDS)
            process.kill()
            process.join()

"""The processes of a training run. Each has a pipe, and tensors that it shares with its parent."""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TypeVar

import numpy as np
import torch

from neuroekf_cli.training.batch import Batch, make_batch
from neuroekf_cli.training.corpus import Corpus
from neuroekf_cli.training.mixer import Mixer
from neuroekf_cli.training.plan import Plan

_GRACE_SECONDS = 10
_ISOLATED = 0.15  # The share of examples that tell the main voice's level.

_Shared = TypeVar("_Shared")
_Work = Callable[[Connection, _Shared, Corpus, Plan], None]


class Batches:
    def __init__(self, corpus: Corpus, plan: Plan) -> None:
        self._plan = plan
        self._mixer = Mixer(corpus, plan.spec.causal, _ISOLATED * plan.spec.isolates)

    def __call__(self, step: int, part: int) -> Batch:
        """With the plan's seed, these two decide the batch."""
        seed = (self._plan.seed, step, part)
        examples = [self._mixer.example((*seed, index + 1)) for index in range(self._plan.batch)]
        return make_batch(examples, self._plan.spec, np.random.default_rng(seed))


def _leave(*_: object) -> None:
    """In order, or Python warns of leaked locks. A second signal would break into its clean-up."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit()


def _serve(work: _Work[_Shared], pipe: Connection, shared: _Shared, plan: Plan) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides how to stop.
    signal.signal(signal.SIGTERM, _leave)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with suppress(EOFError, ConnectionError):
        work(pipe, shared, pipe.recv(), plan)
    _leave()


@contextmanager
def started(
    work: _Work[_Shared], shared: Sequence[_Shared], corpus: Corpus, plan: Plan
) -> Iterator[list[Connection]]:
    """One process for each item of `shared`."""
    context = torch.multiprocessing.get_context("spawn")
    pipes, processes = [], []
    try:
        for own in shared:
            near, far = context.Pipe()
            process = context.Process(target=_serve, args=(work, far, own, plan))
            process.start()
            far.close()
            processes.append(process)
            pipes.append(near)
        for pipe in pipes:  # As an argument, it would make each start wait for the one before.
            pipe.send(corpus)
        yield pipes
    finally:
        for process in processes:
            process.terminate()
        for process in processes:
            process.join(_GRACE_SECONDS)
            process.kill()
            process.join()

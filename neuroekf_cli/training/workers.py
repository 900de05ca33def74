"""Processes that each compute gradients at their own pace, for one set of shared weights.

A worker's gradient may be a step or two old when it is applied. That costs next to nothing,
and unlike threads in lockstep it keeps all cores busy on a machine that has other work.
"""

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

from neuroekf_cli.training.corpus import Corpus
from neuroekf_cli.training.mixer import Mixer
from neuroekf_cli.training.model import HOP, Enhancer

BATCH, FRAMES = 8, 192
_GRACE_SECONDS = 10


class Worker(NamedTuple):
    """Send whether to train through the filter; receive the loss once `gradient` is filled."""

    pipe: Connection
    gradient: Tensor


def batch(mixer: Mixer, snrs: list[float | None]) -> tuple[Tensor, Tensor]:
    pairs = torch.from_numpy(np.stack([mixer.pair(snr) for snr in snrs], 1))
    clean, noisy = pairs[..., :-HOP].contiguous()
    return clean, noisy


def _work(
    pipe: Connection, weights: list[Tensor], gradient: Tensor, corpus: Corpus, seed: int, fuse: bool
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides how to stop.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # Else Python warns of leaked locks.
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    model, mixer = Enhancer(), Mixer(corpus, FRAMES * HOP, seed)
    if torch.cpu.get_capabilities().get("avx512_bf16"):
        model.guide.bfloat16()
    if fuse:
        model.speed_up()
    with suppress(EOFError, ConnectionError):
        while True:
            clean, noisy = batch(mixer, [None] * BATCH)
            filtered = pipe.recv()
            with torch.no_grad():
                for own, shared in zip(model.parameters(), weights, strict=True):
                    own.copy_(shared)
            loss = model.error(model(noisy, filtered), clean)
            parts = torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)
            torch.cat([part.flatten().float() for part in parts], out=gradient)
            pipe.send(loss.item())


@contextmanager
def started(
    model: Enhancer, corpus: Corpus, count: int, seed: int, fuse: bool
) -> Iterator[list[Worker]]:
    context = torch.multiprocessing.get_context("spawn")
    weights = [parameter.detach() for parameter in model.share_memory().parameters()]
    workers, processes = [], []
    try:
        for index in range(count):
            near, far = context.Pipe()
            gradient = torch.zeros(sum(w.numel() for w in weights)).share_memory_()
            arguments = (far, weights, gradient, corpus, seed * 1000 + index + 1, fuse)
            process = context.Process(target=_work, args=arguments)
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

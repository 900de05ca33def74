"""Gradients from a CUDA GPU, for which the other processes only mix.

A step has thousands of small kernels, so it is recorded once as a CUDA graph, and then replayed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache

import torch
from torch import Tensor

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.training import pool
from neuroekf_cli.training.corpus import Corpus
from neuroekf_cli.training.gradient import balanced_at_once
from neuroekf_cli.training.model import Enhancer
from neuroekf_cli.training.phonetic import PhoneticLoss
from neuroekf_cli.training.plan import Plan

_POOL_SHARE = 0.35  # Of the GPU's free memory.


def recorded(work: Callable[[], Tensor]) -> tuple[torch.cuda.CUDAGraph, Tensor]:
    """The graph, and the tensor that each replay fills."""
    graph, aside = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    aside.wait_stream(torch.cuda.current_stream())
    with warnings.catch_warnings(action="ignore"):  # cuDNN copies the live guide's weights.
        with torch.cuda.stream(aside):
            work()  # Compiling and planning cannot be recorded.
        torch.cuda.current_stream().wait_stream(aside)
        with torch.cuda.graph(graph, stream=aside):
            return graph, work()


@contextmanager
def gradients(
    model: Enhancer, corpus: Corpus, plan: Plan
) -> Iterator[Callable[[int, bool], Tensor]]:
    """Gives a function of the step, and of whether it goes through the filter."""
    torch.set_float32_matmul_precision("high")
    model.learn_treble &= corpus.has_treble
    if phonetic := PhoneticLoss(plan.wav2vec).to(plan.device) if plan.wav2vec else None:
        phonetic.later.bfloat16()
    if plan.fuse:
        model.filter.step = torch.compile(model.filter.step, dynamic=False)

    @lru_cache(1)
    def record(filtered: bool) -> tuple[torch.cuda.CUDAGraph, Tensor]:
        return recorded(lambda: balanced_at_once(model, mixtures.batch, filtered, phonetic))

    def gradient(step: int, filtered: bool) -> Tensor:
        mixtures.draw(step)
        graph, found = record(filtered)
        graph.replay()
        return found

    room = int(_POOL_SHARE * torch.cuda.mem_get_info(plan.device)[0])
    try:
        with torch.cuda.device(plan.device), pool.filled(corpus, plan, room) as mixtures:
            yield gradient
    except torch.OutOfMemoryError:
        raise NeuroEKFError(
            f"--device {plan.device}: its memory is full. Run the command again with fewer --jobs."
        ) from None

"""The latest mixtures, kept on a GPU. It learns faster than they are made, so each serves again."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, cycle
from multiprocessing.connection import Connection, wait

import torch

from neuroekf_cli.training import workers
from neuroekf_cli.training.batch import CLIP_AXES, Batch
from neuroekf_cli.training.corpus import Corpus
from neuroekf_cli.training.plan import Plan

_SLOTS = 2  # A process fills one while the other waits to be fetched.


def _mix(pipe: Connection, slots: list[Batch], corpus: Corpus, plan: Plan) -> None:
    batches = workers.Batches(corpus, plan)
    for index in cycle(range(_SLOTS)):
        for shared, made in zip(slots[index], batches(*pipe.recv()), strict=True):
            shared.copy_(made)
        pipe.send(index)


def _like(batch: Batch, clips: int, device: str) -> Batch:
    shapes = (
        (*t.shape[:a], clips, *t.shape[a + 1 :]) for t, a in zip(batch, CLIP_AXES, strict=True)
    )
    return Batch(*(torch.empty(shape, device=device) for shape in shapes))


class Pool:
    """`batch` keeps its place in memory, and each `draw` fills it anew."""

    def __init__(self, slots: dict[Connection, list[Batch]], plan: Plan, room: int) -> None:
        self._slots, self._plan, self._orders = slots, plan, count()
        one = next(iter(slots.values()))[0]
        self._size = plan.batch * max(plan.jobs, room // sum(part.nbytes for part in one))
        self._kept = _like(one, self._size, plan.device)
        self.batch = _like(one, plan.batch * plan.jobs, plan.device)
        self.mixed = 0  # Clips so far.
        for pipe in [*slots] * _SLOTS:
            pipe.send((0, next(self._orders)))

    def _fetch(self, pipe: Connection, step: int) -> None:
        place, fresh = self.mixed % self._size, self._slots[pipe][pipe.recv()]
        for kept, part, axis in zip(self._kept, fresh, CLIP_AXES, strict=True):
            staged = part.pin_memory() if kept.is_cuda else part  # So that the GPU need not wait.
            kept.narrow(axis, place, self._plan.batch).copy_(staged, non_blocking=True)
        self.mixed += self._plan.batch
        pipe.send((step, next(self._orders)))

    def draw(self, step: int) -> None:
        wanted = self._plan.batch * self._plan.jobs
        while True:
            ready = wait(self._slots, 0 if self.mixed >= wanted else None)
            for pipe in (pipe for pipe in self._slots if pipe in ready):
                self._fetch(pipe, step)
            if self.mixed >= wanted:
                break
        chosen = torch.randperm(min(self.mixed, self._size), device=self._plan.device)[:wanted]
        for kept, drawn, axis in zip(self._kept, self.batch, CLIP_AXES, strict=True):
            torch.index_select(kept, axis, chosen, out=drawn)


@contextmanager
def filled(corpus: Corpus, plan: Plan, room: int) -> Iterator[Pool]:
    """`room` is in bytes."""
    one = workers.Batches(corpus, plan)(0, 0)
    slots = [
        [Batch(*(part.clone().share_memory_() for part in one)) for _ in range(_SLOTS)]
        for _ in range(plan.jobs)
    ]
    with workers.started(_mix, slots, corpus, plan) as pipes:
        yield Pool(dict(zip(pipes, slots, strict=True)), plan, room)

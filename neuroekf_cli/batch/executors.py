"""Where a batch runs: in local processes, or on a Dask cluster."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from neuroekf_cli.errors import NeuroEKFError, require_extra, warn

_CONNECT_SECONDS = 10
PATIENCE_SECONDS = 60  # For a worker to appear, or the scheduler to answer.


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min(cores, 61) if os.name == "nt" else cores  # Windows cannot wait for more.


def _prepare_worker() -> None:
    """The parent handles Ctrl-C, and a worker must not outlive a parent that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def processes(count: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _prepare_worker) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise


class _Watch:
    """Dask itself waits for ever, and in silence."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._identity = client, address, client.scheduler_info()["id"]
        self._deserted_since: float | None = None

    def _workers(self) -> int | None:
        """None if the scheduler is gone, or is a new one that knows nothing of our work."""
        with suppress(OSError, TimeoutError, RuntimeError):
            if self._client.status == "running":
                ask = self._client.scheduler.identity
                answer = self._client.sync(ask, callback_timeout=PATIENCE_SECONDS)
                return len(answer["workers"]) if answer["id"] == self._identity else None
        return None

    def __call__(self) -> None:
        address, resume = self._address, "and run this again with --skip-existing."
        if (workers := self._workers()) is None:
            raise NeuroEKFError(f"{address}: the scheduler was lost. Start it again, {resume}")
        if workers:
            self._deserted_since = None
        elif self._deserted_since is None:
            self._deserted_since = time.monotonic()
            warn(f"{address}: the scheduler has no workers. Waiting {PATIENCE_SECONDS} s for one.")
        elif time.monotonic() - self._deserted_since > PATIENCE_SECONDS:
            raise NeuroEKFError(
                f"{address}: the scheduler had no workers for {PATIENCE_SECONDS} s. "
                f"Start some with `dask worker {address}`, {resume}"
            )


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def cluster(address: str) -> Iterator[tuple[Executor, Callable[[], None]]]:
    """An executor, and a function that raises once the cluster cannot finish the work."""
    require_extra("distributed", "cluster", "--scheduler")
    from distributed import Client

    with ExitStack() as stack:
        for name in ("distributed", "distributed.client", "tornado"):  # They log tracebacks.
            stack.enter_context(_silenced(name))
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except TypeError as error:  # Dask's way of saying that it has no certificates.
            raise NeuroEKFError(
                f"{address}: Dask has no certificates for it. Name them in its configuration, "
                "under distributed.comm.tls."
            ) from error
        except (OSError, ValueError) as error:
            raise NeuroEKFError(
                f"{address}: no Dask scheduler answers there. Start one with `dask scheduler`."
            ) from error
        try:
            yield client.get_executor(pure=False), _Watch(client, address)
        finally:
            with suppress(OSError, TimeoutError):
                client.close(timeout=_CONNECT_SECONDS)

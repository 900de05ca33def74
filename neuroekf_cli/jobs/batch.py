"""Many recordings, of which one that fails does not stop the rest."""

from __future__ import annotations

import json
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from neuroekf_cli.errors import (
    NeuroEKFError,
    SettingError,
    current_listener,
    describe,
    warn,
    warnings_to,
)
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import PIPE
from neuroekf_cli.jobs import RESULT_VERSION, executors, plan, progress
from neuroekf_cli.jobs.enhance import enhance_file
from neuroekf_cli.jobs.job import Job
from neuroekf_cli.jobs.plan import Task
from neuroekf_cli.jobs.report import companions, enhanced

Record = dict[str, Any]
_CLUSTER_QUEUE = 2000
_WATCH_SECONDS = 1
_BYTES_WORTH_A_WORKER = 4 << 20  # Less than this is done before a second process has started.


@dataclass(frozen=True)
class Batch:
    jobs: int | None = None
    scheduler: str | None = None
    overwrite: bool = False
    skip_existing: bool = False
    log: Path | None = None
    protected: tuple[Path | None, ...] = ()  # Inputs other than the recordings.
    show: bool = False


def _record(task: Task, status: str, error: str | None = None) -> Record:
    names = {"input": str(task.input), "output": str(task.output)}
    return {**names, "status": status, "error": error, "warnings": []}


def enhance(task: Task, job: Job, threads: int = 1, show: bool = False) -> Record:
    if not job.request.tracks_flag:
        return enhance_file(task, job, threads, show)
    from neuroekf_cli.jobs.tracks import enhance_tracks

    return enhance_tracks(task, job, threads, show)


def attempt(
    task: Task, job: Job, threads: int = 1, show: bool = False, alone: bool = False
) -> Record:
    """Runs in a worker. A task that is `alone` warns at once, and a bug keeps its traceback."""
    record = _record(task, "ok")
    notes: list[str] = []
    paths = (*(part.input for part in task.parts), *task.outputs, "standard input")
    names = tuple(f"{path}{end}" for path in paths for end in (":", " channel "))
    tell = current_listener()

    def note(message: str) -> None:
        message = message if message.startswith(names) else f"{task.input}: {message}"
        if message not in notes:
            notes.append(message)
            if alone:  # A live pipe may never end.
                tell(message)

    try:
        with warnings_to(note):
            record |= enhance(task, job, threads, show)
    except NeuroEKFError as error:
        if isinstance(error, SettingError) and alone:
            raise
        record = _record(task, "failed", str(error))
    except OSError as error:
        if isinstance(error, BrokenPipeError) and alone:
            raise
        record = _record(task, "failed", f"{task.input}: {describe(error)}")
    except Exception as error:
        if alone:
            raise
        record = _record(task, "failed", f"{task.input}: {error!r}. Run it alone to see more.")
    return record | {"warnings": notes}


def _drain(
    executor: Executor,
    queue: deque[Task],
    job: Job,
    width: int,
    threads: int,
    lost: list[Task],
    watch: Callable[[], None] = lambda: None,
) -> Iterator[Record]:
    """Work off the queue until it is empty or a process dies; then `lost` has what was running.

    `watch` raises if nothing can finish any more.
    """
    running: dict[Future[Record], Task] = {}
    while running or (queue and not lost):
        while queue and not lost and len(running) < width:
            task = queue.popleft()
            try:
                running[executor.submit(attempt, task, job, threads)] = task
            except BrokenExecutor:
                lost.append(task)
            except Exception:
                watch()
                raise
        if not (done := wait(running, _WATCH_SECONDS, FIRST_COMPLETED).done):
            watch()
        for future in done:
            task = running.pop(future)
            try:
                yield future.result()
            except BrokenExecutor:
                lost.append(task)
            except Exception as error:  # Dask gave up on the task, or lost its scheduler.
                watch()
                cause = type(error).__name__
                yield _record(
                    task, "failed", f"{task.input}: its worker failed ({cause}). See its log."
                )


def _locally(tasks: Sequence[Task], job: Job, jobs: int) -> Iterator[Record]:
    queue, count = deque(tasks), min(jobs, len(tasks))
    while queue:
        lost: list[Task] = []
        with executors.processes(count) as pool:
            yield from _drain(pool, queue, job, 3 * count, jobs // count, lost)
        for task in lost:  # One at a time, to tell the file that kills from its bystanders.
            again: list[Task] = []
            with executors.processes(1) as pool:
                yield from _drain(pool, deque([task]), job, 1, 1, again)
            if again:
                yield _record(
                    task, "failed", f"{task.input}: it crashes its worker. Convert it to WAV."
                )


def _is_little(tasks: Sequence[Task]) -> bool:
    sizes = (task.input.stat().st_size for task in tasks if os.path.isfile(task.input))
    return len(tasks) < 20 and sum(sizes) < _BYTES_WORTH_A_WORKER


def _execute(tasks: Sequence[Task], job: Job, batch: Batch, alone: bool) -> Iterator[Record]:
    jobs = batch.jobs or executors.usable_cores()
    if batch.scheduler and tasks:
        absolute = deque(task.absolute() for task in tasks)
        job = replace(job, report=job.report and job.report.absolute())
        with executors.cluster(batch.scheduler) as (executor, watch):
            yield from _drain(executor, absolute, job, _CLUSTER_QUEUE, 1, [], watch)
    elif jobs == 1 or len(tasks) < 2 or (batch.jobs is None and _is_little(tasks)):
        for task in tasks:
            live = task.input == PIPE and not batch.jobs  # Each further thread adds delay.
            yield attempt(task, job, 1 if live else jobs, batch.show and alone, alone)
    else:
        yield from _locally(tasks, job, jobs)


def _screen(tasks: Sequence[Task], job: Job, batch: Batch) -> tuple[list[Task], list[Record]]:
    """The tasks to run, and the records of those that must not."""
    inputs = [*(part.input for task in tasks for part in task.parts), *batch.protected]
    extras = [job.plot, job.removed and job.removed.output]
    outputs = [output for task in tasks for output in task.outputs]
    destinations = atomic.Destinations(inputs)
    if len(tasks) == 1 or all(map(destinations.is_input, outputs)):  # The command is at fault.
        atomic.check_outputs([*outputs, *extras, batch.log], inputs, overwrite=True)
    destinations.claim(batch.log, overwrite=True)
    ready: list[Task] = []
    records = []
    for task in tasks:
        try:
            for part in task.parts:
                plan.refuse_folder(part.input)
            present = task.output != PIPE and all(map(os.path.exists, task.outputs))
            if batch.skip_existing and present and not destinations.is_input(task.output):
                records.append(_record(task, "skipped"))
                continue
            for output in (*task.outputs, *extras):
                destinations.claim(output, batch.overwrite)
            ready.append(task._replace(number=len(ready) + 1))
        except NeuroEKFError as error:
            records.append(_record(task, "failed", str(error)))
    return ready, records


def _open_log(stack: ExitStack, path: Path) -> Callable[[Record], object]:
    path.parent.mkdir(parents=True, exist_ok=True)
    file = stack.enter_context(path.open("a+b", buffering=0))
    if size := file.tell():
        file.seek(0)
        if file.read(1) != b"{":
            raise NeuroEKFError(
                f"{path}: this is not a log, so nothing is added to it. Choose another name."
            )
        file.seek(size - 1)
        file.write(b"" if file.read(1) == b"\n" else b"\n")  # After a line cut off by a kill.
    return lambda record: file.write(
        json.dumps({"format_version": RESULT_VERSION, **record}).encode() + b"\n"
    )


def _public(record: Record) -> Record:
    return {key: value for key, value in record.items() if key != "review"}


def run(tasks: Sequence[Task], job: Job, batch: Batch) -> list[Record]:
    """A record for each task, in the order of the inputs' names."""
    ready, settled = _screen(tasks, job, batch)
    records = []
    with ExitStack() as stack:
        inputs = [*(part.input for task in tasks for part in task.parts), *batch.protected]
        outputs = [batch.log, job.plot, job.removed and job.removed.output]
        outputs += [path for task in tasks for path in task.outputs]
        stack.enter_context(companions.reserved(job.report, inputs, batch.overwrite, outputs))
        log = _open_log(stack, batch.log) if batch.log else lambda _: None
        advance = stack.enter_context(
            progress.bar(len(tasks), "file", batch.show and len(tasks) > 1)
        )
        stack.callback(atomic.remove_leftovers, [path for task in tasks for path in task.outputs])
        alone = len(tasks) == 1 and not batch.scheduler
        results: Any = _execute(ready, job, batch, alone)
        for source in (settled, stack.enter_context(closing(results))):
            for record in source:
                log(_public(record))
                for note in () if alone else record["warnings"]:
                    warn(note)
                records.append(record)
                advance(1)
        records.sort(key=lambda record: record["input"])
        if job.report:
            enhanced.write(job.report, records)
    return list(map(_public, records))

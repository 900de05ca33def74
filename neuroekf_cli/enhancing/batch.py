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

from neuroekf_cli.batch import executors, plan, progress
from neuroekf_cli.batch.plan import Route
from neuroekf_cli.enhancing import passes
from neuroekf_cli.enhancing.clips import ClipList
from neuroekf_cli.enhancing.enhance import enhance_recording
from neuroekf_cli.enhancing.file_options import FileOptions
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
from neuroekf_cli.io.results import RESULT_VERSION
from neuroekf_cli.review import companions, enhanced

Record = dict[str, Any]
_CLUSTER_QUEUE = 2000
_WATCH_SECONDS = 1
_BYTES_WORTH_A_WORKER = 4 << 20  # Less than this is done before a second process has started.


@dataclass(frozen=True)
class BatchPolicy:
    """Who does the work, and what becomes of outputs that exist."""

    jobs: int | None = None
    scheduler: str | None = None
    overwrite: bool = False
    skip_existing: bool = False
    update: bool = False  # As `skip_existing`, but an output older than its input is replaced.
    log: Path | None = None
    protected: tuple[Path | None, ...] = ()  # Inputs other than the recordings.
    show: bool = False


def _record(route: Route, status: str, error: str | None = None) -> Record:
    names = {"input": str(route.input), "output": str(route.output)}
    return {**names, "status": status, "error": error, "warnings": []}


def attempt(
    route: Route,
    file_options: FileOptions,
    threads: int = 1,
    show: bool = False,
    alone: bool = False,
) -> Record:
    """Runs in a worker. A file that is `alone` warns at once, and a bug keeps its traceback."""
    record = _record(route, "ok")
    notes: list[str] = []
    paths = (*(part.input for part in route.parts), *route.outputs, "standard input")
    names = tuple(f"{path}{end}" for path in paths for end in (":", " channel "))
    tell = current_listener()

    def note(message: str) -> None:
        message = message if message.startswith(names) else f"{route.input}: {message}"
        if message not in notes:
            notes.append(message)
            if alone:  # A live pipe may never end.
                tell(message)

    try:
        with warnings_to(note), passes.PassBars(show) as bars:
            record |= enhance_recording(route, file_options, threads, bars)
    except NeuroEKFError as error:
        if isinstance(error, SettingError) and alone:
            raise
        record = _record(route, "failed", str(error))
    except OSError as error:
        if isinstance(error, BrokenPipeError) and alone:
            raise
        record = _record(route, "failed", f"{route.input}: {describe(error)}")
    except Exception as error:
        if alone:
            raise
        record = _record(route, "failed", f"{route.input}: {error!r}. Run it alone to see more.")
    return record | {"warnings": notes}


def _drain(
    executor: Executor,
    queue: deque[Route],
    file_options: FileOptions,
    width: int,
    threads: int,
    lost: list[Route],
    watch: Callable[[], None] = lambda: None,
) -> Iterator[Record]:
    """Work off the queue until it is empty or a process dies; then `lost` has what was running.

    `watch` raises if nothing can finish any more.
    """
    running: dict[Future[Record], Route] = {}
    while running or (queue and not lost):
        while queue and not lost and len(running) < width:
            route = queue.popleft()
            try:
                running[executor.submit(attempt, route, file_options, threads)] = route
            except BrokenExecutor:
                lost.append(route)
            except Exception:
                watch()
                raise
        if not (done := wait(running, _WATCH_SECONDS, FIRST_COMPLETED).done):
            watch()
        for future in done:
            route = running.pop(future)
            try:
                yield future.result()
            except BrokenExecutor:
                lost.append(route)
            except Exception as error:  # Dask gave up on this file, or lost its scheduler.
                watch()
                cause = type(error).__name__
                yield _record(
                    route, "failed", f"{route.input}: its worker failed ({cause}). See its log."
                )


def _locally(routes: Sequence[Route], file_options: FileOptions, jobs: int) -> Iterator[Record]:
    queue, count = deque(routes), min(jobs, len(routes))
    while queue:
        lost: list[Route] = []
        with executors.processes(count) as pool:
            yield from _drain(pool, queue, file_options, 3 * count, jobs // count, lost)
        for route in lost:  # One at a time, to tell the file that kills from its bystanders.
            again: list[Route] = []
            with executors.processes(1) as pool:
                yield from _drain(pool, deque([route]), file_options, 1, 1, again)
            if again:
                yield _record(
                    route, "failed", f"{route.input}: it crashes its worker. Convert it to WAV."
                )


def _is_little(routes: Sequence[Route]) -> bool:
    sizes = (route.input.stat().st_size for route in routes if os.path.isfile(route.input))
    return len(routes) < 20 and sum(sizes) < _BYTES_WORTH_A_WORKER


def _execute(
    routes: Sequence[Route], file_options: FileOptions, batch: BatchPolicy, alone: bool
) -> Iterator[Record]:
    jobs = batch.jobs or executors.usable_cores()
    if batch.scheduler and routes:
        absolute = deque(route.absolute() for route in routes)
        file_options = replace(
            file_options, report=file_options.report and file_options.report.absolute()
        )
        with executors.cluster(batch.scheduler) as (executor, watch):
            yield from _drain(executor, absolute, file_options, _CLUSTER_QUEUE, 1, [], watch)
    elif jobs == 1 or len(routes) < 2 or (batch.jobs is None and _is_little(routes)):
        for route in routes:
            live = route.input == PIPE and not batch.jobs  # Each further thread adds delay.
            yield attempt(route, file_options, 1 if live else jobs, batch.show and alone, alone)
    else:
        yield from _locally(routes, file_options, jobs)


def _is_done(route: Route, batch: BatchPolicy, clips: ClipList | None) -> bool:
    if clips and not clips.lists(route):
        return False
    if clips and batch.skip_existing and not batch.update:  # Its bad clips may have been deleted.
        return True
    if route.output == PIPE or not all(map(os.path.exists, route.outputs)):
        return False
    if not batch.update:
        return batch.skip_existing
    inputs = [part.input for part in route.parts]
    if PIPE in inputs or not all(map(os.path.isfile, inputs)):
        return False
    made = min(output.stat().st_mtime_ns for output in route.outputs)
    return all(path.stat().st_mtime_ns <= made for path in inputs)


def _without_what_exists(route: Route) -> Route:
    """All the tracks are read again, since each holds the others' bleed."""
    first, *others = (part._replace(exists=part.output.exists()) for part in route.parts)
    return first._replace(others=tuple(others))


def _screen(
    routes: Sequence[Route], file_options: FileOptions, batch: BatchPolicy, clips: ClipList | None
) -> tuple[list[Route], list[Record]]:
    """The routes to run, and the records of those that must not."""
    inputs = [*(part.input for route in routes for part in route.parts), *batch.protected]
    extras = file_options.extras
    outputs = [output for route in routes for output in route.outputs]
    destinations = atomic.Destinations(inputs)
    if len(routes) == 1 or all(map(destinations.is_input, outputs)):  # The command is at fault.
        atomic.check_outputs([*outputs, *extras, batch.log], inputs, overwrite=True)
    destinations.claim(batch.log, overwrite=True)
    destinations.claim(clips.path if clips else None, overwrite=True)
    ready: list[Route] = []
    records = []
    for route in routes:
        try:
            for part in route.parts:
                plan.refuse_folder(part.input)
            if _is_done(route, batch, clips) and not destinations.is_input(route.output):
                records.append(_record(route, "skipped"))
                continue
            if batch.skip_existing and not batch.update and len(route.outputs) > 1:
                route = _without_what_exists(route)
            wanted = dict.fromkeys(part.output for part in route.parts if not part.exists)
            for output in extras if clips else (*wanted, *extras):
                destinations.claim(output, batch.overwrite or batch.update)
            if clips:  # Clips that are not listed are those of a run that was killed.
                clips.claim(
                    route, destinations, batch.overwrite or batch.update or batch.skip_existing
                )
            ready.append(route._replace(number=len(ready) + 1))
        except NeuroEKFError as error:
            records.append(_record(route, "failed", str(error)))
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


def run(routes: Sequence[Route], file_options: FileOptions, batch: BatchPolicy) -> list[Record]:
    """A record for each route, in the order of the inputs' names."""
    clips = ClipList(file_options.clip_folder, routes) if file_options.clip_folder else None
    ready, settled = _screen(routes, file_options, batch, clips)
    records = []
    with ExitStack() as stack:
        inputs = [*(part.input for route in routes for part in route.parts), *batch.protected]
        outputs = [batch.log, *file_options.extras]
        outputs += [path for route in routes for path in route.outputs]
        stack.enter_context(
            companions.reserved(file_options.report, inputs, batch.overwrite, outputs)
        )
        log = _open_log(stack, batch.log) if batch.log else lambda _: None
        advance = stack.enter_context(
            progress.bar(len(routes), "file", batch.show and len(routes) > 1)
        )
        stack.callback(
            atomic.remove_leftovers, [path for route in routes for path in route.outputs]
        )
        if clips:
            stack.callback(clips.close)
        alone = len(routes) == 1 and not batch.scheduler
        results: Any = _execute(ready, file_options, batch, alone)
        for source in (settled, stack.enter_context(closing(results))):
            for record in source:
                if clips and record["status"] == "ok":
                    clips.add(record)
                log(_public(record))
                for note in () if alone else record["warnings"]:
                    warn(note)
                records.append(record)
                advance(1)
        records.sort(key=lambda record: record["input"])
        if file_options.report and any(record["status"] == "ok" for record in records):
            enhanced.write(file_options.report, records)
    return list(map(_public, records))

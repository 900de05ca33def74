"""Scores for files, or for folders matched by name."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import closing, suppress
from typing import Any

import numpy as np

from neuroekf_cli.batch import executors, progress
from neuroekf_cli.dsp.overview import Overview
from neuroekf_cli.errors import NeuroEKFError, SettingError, describe, warn, warnings_to
from neuroekf_cli.evaluating.meters import scores_of
from neuroekf_cli.evaluating.pairing import Trio
from neuroekf_cli.evaluating.rules import Rule
from neuroekf_cli.io import signals
from neuroekf_cli.io.series import Selection
from neuroekf_cli.plots import curves, speech
from neuroekf_cli.scoring import catalogue
from neuroekf_cli.scoring.alignment import Replayable

Record = dict[str, Any]
score_keys = catalogue.keys
_FILES_WORTH_WORKERS, _BYTES_WORTH_WORKERS = 8, 4 << 20
_QUEUED_PER_WORKER = 16


def recording(source: Selection) -> Replayable:
    def blocks() -> Iterator[np.ndarray]:
        with signals.stream(source) as signal:
            yield from signal.blocks

    with warnings_to(lambda _: None), signals.stream(source) as signal:  # Reading will warn.
        mask = signal.info.channel_mask if signal.info and not source.columns else None
        return Replayable(blocks, signal.rate, signal.channels, mask)


def _assess(trio: Trio, with_dnsmos: bool) -> Record:
    versions = {role: recording(source) for role, source in trio.versions.items()}
    clean = versions.get("clean")
    leader = clean or versions["enhanced"]
    for role, version in versions.items():
        path = trio.versions[role].path
        if version.channels != leader.channels:
            raise NeuroEKFError(
                f"{path}: it has {version.channels} channels, not {leader.channels}. "
                f"Choose one as {path.name}:1."
            )
        if clean and clean.rate and version.rate not in (None, clean.rate):
            warn(f"{path}: it was resampled from {version.rate} to {clean.rate} Hz for scoring.")
    scores = scores_of(clean, versions["enhanced"], versions.get("noisy"), with_dnsmos)
    return scores | {"reasons": scores.reasons}


def _unscored(trio: Trio, error: str | None) -> Record:
    keys = score_keys(bool(trio.clean), bool(trio.noisy))
    return {
        "name": trio.name,
        "error": error,
        **{role: str(source.path) for role, source in trio.versions.items()},
        **dict.fromkeys(keys),
        "reasons": dict.fromkeys(keys, "the file could not be scored"),
        "warnings": [],
    }


def _attempt(trio: Trio, with_dnsmos: bool, alone: bool = False) -> Record:
    """Runs in a worker. Unless it is `alone`, a file that fails gets nulls and an `error`."""
    notes: list[str] = []
    path = trio.enhanced.path
    try:
        with warnings_to(notes.append):
            record = _unscored(trio, None) | _assess(trio, with_dnsmos)
    except Exception as error:
        if alone or isinstance(error, SettingError):
            raise
        if isinstance(error, NeuroEKFError):
            record = _unscored(trio, str(error))
        elif isinstance(error, OSError):
            record = _unscored(trio, f"{path}: {describe(error)}")
        else:
            record = _unscored(trio, f"{path}: {error!r}. Score it alone to see more.")
    names = tuple(f"{source.path}:" for source in trio.versions.values())
    notes = [note if note.startswith(names) else f"{path}: {note}" for note in notes]
    return record | {"warnings": list(dict.fromkeys(notes))}


def _announced(record: Record) -> Record:
    for note in filter(None, (*record["warnings"], record["error"])):
        warn(note)
    return record


def score(trio: Trio, with_dnsmos: bool = True) -> Record:
    return _announced(_attempt(trio, with_dnsmos, alone=True))


def _in_workers(trios: Sequence[Trio], with_dnsmos: bool, jobs: int) -> Iterator[Record]:
    """In order, with few in flight. When a worker dies, the oldest file is tried by itself."""
    done = 0
    while done < len(trios):
        with suppress(BrokenExecutor), executors.processes(jobs) as pool:
            queued: deque[Future[Record]] = deque()
            while done < len(trios):
                for trio in trios[done + len(queued) : done + _QUEUED_PER_WORKER * jobs]:
                    queued.append(pool.submit(_attempt, trio, with_dnsmos))
                yield queued.popleft().result()
                done += 1
        for trio in trios[done : done + 1]:
            try:
                with executors.processes(1) as pool:
                    record = pool.submit(_attempt, trio, with_dnsmos).result()
            except BrokenExecutor:
                crash = f"{trio.enhanced.path}: it crashes its worker. Convert it to WAV."
                record = _unscored(trio, crash)
            yield record
            done += 1


def _is_little(trios: Sequence[Trio]) -> bool:
    sizes = (trio.enhanced.path.stat().st_size for trio in trios if trio.enhanced.path.is_file())
    return len(trios) < _FILES_WORTH_WORKERS and sum(sizes) < _BYTES_WORTH_WORKERS


def _compact(value: Any) -> Any:
    """From a worker, each record comes with its own copies of the same keys and reasons."""
    if isinstance(value, dict):
        return {sys.intern(key): _compact(entry) for key, entry in value.items()}
    return sys.intern(value) if isinstance(value, str) else value


def evaluate(
    trios: Sequence[Trio],
    require: Sequence[str] = (),
    keep: Sequence[str] = (),
    *,
    jobs: int | None = None,
    with_dnsmos: bool = True,
    sorting: bool = False,
    show: bool = False,
) -> dict[str, Any]:
    """When `sorting`, even a lone file that cannot be read gets a verdict, not an exception."""
    keys = score_keys(bool(trios[0].clean), bool(trios[0].noisy))
    gates = [Rule.parse("--require", text, keys, with_dnsmos) for text in require]
    rules = [Rule.parse("--keep", text, keys, with_dnsmos) for text in keep]
    jobs = min(len(trios), jobs or (1 if _is_little(trios) else executors.usable_cores()))
    alone = len(trios) == 1 and not sorting
    records: Any = (
        _in_workers(trios, with_dnsmos, jobs)
        if jobs > 1
        else (_attempt(trio, with_dnsmos, alone) for trio in trios)
    )
    files = []
    with progress.bar(len(trios), "file", show) as advance, closing(records):
        for record in map(_announced, records):
            missed = [sys.intern(str(rule)) for rule in rules if not rule.holds(record)]
            verdict = {"kept": not (missed or record["error"]), "missed": missed}
            files.append(_compact(record | verdict))
            advance(1)
    columns = {key: [file[key] for file in files if file[key] is not None] for key in keys}
    mean = {key: float(np.mean(column)) if column else None for key, column in columns.items()}
    return {
        "files": files,
        "mean": mean,
        "unscored": {key: len(files) - len(column) for key, column in columns.items()},
        "requirements": [
            {"requirement": str(gate), "value": mean[gate.key], "passed": gate.holds(mean)}
            for gate in gates
        ],
        "keep": list(map(str, rules)),
        "kept": sum(file["kept"] for file in files),
    }


def picture(source: Selection) -> speech.Picture:
    with warnings_to(lambda _: None), signals.stream(source) as signal:  # Scoring has warned.
        assert signal.rate
        view = Overview(signal.rate, signal.channels)
        for block in signal.blocks:
            view.add(block)
    return view.picture()


def figure(trios: Sequence[Trio], result: dict[str, Any]) -> bytes:
    """One recording's versions, or many recordings' scores."""
    if len(trios) > 1:
        panels = []
        for key in (key for key in catalogue.SCORES if result["mean"].get(key) is not None):
            columns = {"enhanced": key} | ({"noisy": f"{key}_noisy"} if trios[0].noisy else {})
            lines = {
                n: np.array([f[c] for f in result["files"]], float) for n, c in columns.items()
            }
            panels.append(curves.Panel(key, lines, "file", 1))
        return curves.panels(panels or [curves.Panel("Nothing could be scored", {})], columns=3)
    versions = trios[0].versions
    if any(source.is_text for source in versions.values()):
        lines = {
            name: signals.read_companion(source, None)[:, 0] for name, source in versions.items()
        }
        return curves.panels([curves.Panel(trios[0].name, lines)])
    return speech.recordings({f"{name}: {s.path.name}": picture(s) for name, s in versions.items()})

"""Scores for files, or for folders matched by name."""

from __future__ import annotations

import operator
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli.dsp.overview import Overview
from neuroekf_cli.errors import NeuroEKFError, SettingError, missing_extra, warn, warnings_to
from neuroekf_cli.io.audio.formats import extension
from neuroekf_cli.io.series import TEXT_EXTENSIONS, Source
from neuroekf_cli.jobs import plan, progress, signals
from neuroekf_cli.plots import curves, speech
from neuroekf_cli.scoring import levels, metrics
from neuroekf_cli.scoring.assessment import assess

_COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}


class Trio(NamedTuple):
    name: str
    enhanced: Source
    clean: Source | None
    noisy: Source | None

    @property
    def versions(self) -> dict[str, Source]:
        every = {"noisy": self.noisy, "enhanced": self.enhanced, "clean": self.clean}
        return {name: source for name, source in every.items() if source}


class Requirement(NamedTuple):
    key: str
    comparison: str
    bound: float

    @classmethod
    def parse(cls, text: str, keys: Sequence[str]) -> Requirement:
        match = re.fullmatch(r"\s*(\w+)\s*([<>]=?)\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*", text)
        if not match:
            raise SettingError(
                f"--require {text!r} will not do. Write it like 'si_sdr>=12', in quotes."
            )
        if match[1] not in keys:
            raise SettingError(
                f"--require: these files give no {match[1]}. They give: {', '.join(keys)}."
            )
        if match[1].startswith("pesq") and not metrics.has_pesq():
            raise NeuroEKFError(missing_extra("metrics", "PESQ"))
        return cls(match[1], match[2], float(match[3]))

    def judge(self, mean: dict[str, float | None]) -> dict[str, Any]:
        value = mean[self.key]
        passed = value is not None and _COMPARISONS[self.comparison](value, self.bound)
        return {
            "requirement": f"{self.key}{self.comparison}{self.bound:g}",
            "value": value,
            "passed": passed,
        }


def score_keys(has_clean: bool, has_noisy: bool) -> list[str]:
    suffixes = ("", "_noisy", "_gain") if has_noisy else ("",)
    return [
        key + suffix for suffix in suffixes for key in (metrics.KEYS if has_clean else levels.KEYS)
    ]


def _by_name(folder: Path, outputs: bool) -> dict[str, list[Path]]:
    """`a.enhanced.wav` and `a.flac` are both `a`. Where both lie in a folder, `outputs` picks."""
    files = list(plan.audio_files(folder))
    files = files or [
        path for path in sorted(folder.rglob("*")) if extension(path) in TEXT_EXTENSIONS
    ]
    named = defaultdict(list)
    for path in files:
        if not path.stem.endswith(".preview"):
            named[
                path.relative_to(folder).with_suffix("").as_posix().removesuffix(".enhanced")
            ].append(path)
    return {
        name: [p for p in paths if plan.is_output(p) == outputs] or paths
        for name, paths in named.items()
    }


def match(enhanced: Source, clean: Source | None, noisy: Source | None) -> list[Trio]:
    if enhanced.path.is_dir():
        ours = _by_name(enhanced.path, outputs=True)
    else:
        ours = {enhanced.path.stem.removesuffix(".enhanced"): [enhanced.path]}
    if not ours:
        raise NeuroEKFError(f"{enhanced.path}: there is nothing to score in it. Check the path.")
    theirs = {
        s.path: _by_name(s.path, outputs=False) for s in (clean, noisy) if s and s.path.is_dir()
    }

    def partner(source: Source | None, name: str, path: Path) -> Source | None:
        if source is None or (source.path not in theirs and not enhanced.path.is_dir()):
            return source
        if source.path not in theirs:
            raise NeuroEKFError(
                f"{source.path}: a folder is scored against a folder. Check the path."
            )
        found = theirs[source.path].get(name, [])
        found = [p for p in found if p.suffix == path.suffix] or found
        if len(found) != 1:
            raise NeuroEKFError(
                f"{path}: {len(found)} files in {source.path} match its name. One must."
            )
        return source._replace(path=found[0])

    if clean and enhanced.path.is_dir() and (absent := set(theirs.get(clean.path, ())) - set(ours)):
        warn(f"{len(absent)} clean files, such as {min(absent)}, have no enhanced version.")
    return [
        Trio(
            name,
            enhanced._replace(path=path),
            partner(clean, name, path),
            partner(noisy, name, path),
        )
        for name, paths in ours.items()
        for path in paths
    ]


def _assess(trio: Trio) -> dict[str, Any]:
    leader = trio.clean or trio.enhanced
    with warnings_to(lambda _: None), signals.stream(leader) as first:
        rate, channels = first.rate, first.channels

    def blocks(source: Source) -> Iterator[np.ndarray]:
        with signals.stream(source, rate) as other:
            if other.channels != channels:
                raise NeuroEKFError(
                    f"{source.path}: it has {other.channels} channels, not {channels}. "
                    f"Choose one as {source.path.name}:1."
                )
            if rate and other.rate and other.rate != rate:
                warn(f"{source.path}: it was resampled from {other.rate} to {rate} Hz for scoring.")
            yield from other.blocks

    clean = (lambda: blocks(leader)) if trio.clean else None
    return assess(clean, blocks(trio.enhanced), blocks(trio.noisy) if trio.noisy else None, rate)


def score(trio: Trio, alone: bool = True) -> dict[str, Any]:
    """Unless it is `alone`, a file that cannot be read gets nulls and an `error`."""
    record: dict[str, Any] = {"name": trio.name, "error": None}
    record |= {role: str(source.path) for role, source in trio.versions.items()}
    record |= dict.fromkeys(score_keys(bool(trio.clean), bool(trio.noisy)))
    notes: list[str] = []
    try:
        with warnings_to(notes.append):
            record |= _assess(trio)
    except NeuroEKFError as error:
        if alone:
            raise
        record["error"] = str(error)
        notes.append(str(error))
    names = tuple(f"{source.path}:" for source in trio.versions.values())
    for note in dict.fromkeys(notes):
        warn(note if note.startswith(names) else f"{trio.enhanced.path}: {note}")
    return record


def evaluate(trios: Sequence[Trio], requirements: Sequence[str], show: bool) -> dict[str, Any]:
    keys = score_keys(bool(trios[0].clean), bool(trios[0].noisy))
    wanted = [Requirement.parse(text, keys) for text in requirements]
    files = []
    with progress.bar(len(trios), "file", show) as advance:
        for trio in trios:
            files.append(score(trio, alone=len(trios) == 1))
            advance(1)
    columns = {key: [file[key] for file in files if file[key] is not None] for key in keys}
    mean = {key: float(np.mean(column)) if column else None for key, column in columns.items()}
    unscored = {key: len(files) - len(column) for key, column in columns.items()}
    judged = [requirement.judge(mean) for requirement in wanted]
    return {"files": files, "mean": mean, "unscored": unscored, "requirements": judged}


def picture(source: Source) -> speech.Picture:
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
        for key in (
            key for key in (*metrics.KEYS, *levels.KEYS) if result["mean"].get(key) is not None
        ):
            columns = {"enhanced": key} | ({"noisy": f"{key}_noisy"} if trios[0].noisy else {})
            lines = {
                n: np.array([f[c] for f in result["files"]], float) for n, c in columns.items()
            }
            panels.append(curves.Panel(key, lines, "file", 1))
        return curves.panels(panels or [curves.Panel("Nothing could be scored", {})], columns=2)
    versions = trios[0].versions
    if any(source.is_text for source in versions.values()):
        lines = {
            name: signals.read_companion(source, None)[:, 0] for name, source in versions.items()
        }
        return curves.panels([curves.Panel(trios[0].name, lines)])
    return speech.recordings({f"{name}: {s.path.name}": picture(s) for name, s in versions.items()})

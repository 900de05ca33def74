"""Folders of speech and noise in, a model for the default method out."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError, require_extra, warn
from neuroekf_cli.io import atomic, model_file
from neuroekf_cli.io.audio.reader import read_audio
from neuroekf_cli.jobs import executors, plan, progress
from neuroekf_cli.plots import curves
from neuroekf_cli.stages.options import shipped_model
from neuroekf_cli.training.corpus import RATE, Corpus, cache_clip

SHIPPED, SCRATCH = "shipped", "scratch"


@dataclass(frozen=True)
class Recipe:
    speech: Sequence[Path]
    noise: Sequence[Path]
    rooms: Sequence[Path]
    start: str  # SHIPPED, SCRATCH or a model file.
    minutes: float
    learning_rate: float | None
    jobs: int | None
    seed: int
    fuse: bool
    cache: Path | None


def _files(folders: Sequence[Path]) -> list[Path]:
    files = []
    for folder in folders:
        found = [folder] if folder.is_file() else list(plan.audio_files(folder))
        if not found:
            raise NeuroEKFError(f"{folder}: there is no audio to train on in it. Check the path.")
        files += found
    return files


def _decode(path: Path) -> np.ndarray:
    try:
        samples, info = read_audio(path)
    except NeuroEKFError as error:
        warn(f"{error} It was left out.")
        return np.empty(0)
    return resample(samples[:, np.square(samples).sum(0).argmax()], info.rate, RATE)


def _corpus(recipe: Recipe, files: Sequence[list[Path]], cache: Path, show: bool) -> Corpus:
    cache.mkdir(parents=True, exist_ok=True)
    kinds: list[list[Path]] = [[], []]
    with progress.bar(len(files[0]) + len(files[1]), "file", show) as advance:
        for kind, folders in enumerate((recipe.speech, recipe.noise)):
            for path in files[kind]:
                stored = cache_clip(path, cache, _decode, speech=kind == 0)
                kinds[kind] += [stored] if np.load(stored, mmap_mode="r").size else []
                advance(1)
            if not kinds[kind]:
                raise NeuroEKFError(
                    f"{folders[0]}: all of it is silent or unreadable. Choose other files."
                )
    return Corpus(kinds[0], kinds[1], [room for room in map(_decode, files[2]) if room.any()])


def train(
    recipe: Recipe,
    output: Path,
    plot: Path | None,
    overwrite: bool,
    show: bool,
    report: Callable[[dict[str, Any]], object],
) -> dict[str, Any]:
    require_extra("torch", "train", "Training")
    files = [_files(folders) for folders in (recipe.speech, recipe.noise, recipe.rooms)]
    fresh, own = recipe.start == SCRATCH, recipe.start not in (SHIPPED, SCRATCH)
    inputs = [Path(recipe.start) if own else None, *(path for group in files for path in group)]
    atomic.check_outputs([output, plot], inputs, overwrite)
    start = (
        model_file.load(Path(recipe.start))
        if own
        else None
        if fresh
        else shipped_model("subband.npz")
    )
    from neuroekf_cli.training.session import Session
    from neuroekf_cli.training.trainer import Plan

    for name in ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"):
        os.environ.setdefault(name, str(4 * 10**9))  # Else glibc maps each large tensor afresh.
    rate, jobs = (
        recipe.learning_rate or (4e-3 if fresh else 5e-4),
        recipe.jobs or min(4, executors.usable_cores()),
    )
    schedule = Plan(recipe.minutes, rate, 0.65 * fresh, jobs, recipe.seed, recipe.fuse)
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    session = Session(schedule, start, output, checkpoint)
    if resumed := session.trainer.seconds / 60:
        warn(f"{checkpoint}: resuming after {resumed:.1f} minutes. Delete it to start afresh.")
    with tempfile.TemporaryDirectory() as scratch:
        corpus = _corpus(recipe, files, recipe.cache or Path(scratch), show)
        session.save_checkpoint()  # A folder that cannot be written shows before the training.
        with progress.bar(60 * recipe.minutes, "s", show) as advance:
            session.run(corpus, advance, report)
    if plot:
        scores = {
            key: [entry[key] for entry in session.history]
            for key in ("loss", "pesq_wb", "stoi", "si_sdr")
        }
        panels = [
            curves.Panel(key, {key: np.array(v, float)}, "validation") for key, v in scores.items()
        ]
        atomic.write_bytes(plot, curves.panels(panels, columns=2))
    return {
        "model": str(output),
        "steps": session.trainer.steps,
        "resumed_at": resumed,
        "validation": session.history,
    }

"""Folders of speech and noise in, a model for the default method out."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.batch import executors, progress
from neuroekf_cli.errors import NeuroEKFError, require_extra, warn
from neuroekf_cli.io import atomic, model_file
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks.guide import Guide
from neuroekf_cli.networks.shipped import shipped_model
from neuroekf_cli.networks.spec import BINS, GUIDE_2, SPECS, spec_of
from neuroekf_cli.plots import curves
from neuroekf_cli.training.plan import Plan
from neuroekf_cli.training.training_data import Recordings, held_back, refuse_overlap

SCRATCH = "scratch"
_SHIPPED = {"shipped": "subband.npz", "live": "live.npz"}


@dataclass(frozen=True)
class Recipe:
    speech: Sequence[Path]
    noise: Sequence[Path]
    voices: Sequence[Path]
    rooms: Sequence[Path]
    validation: Path | None
    start: str  # SCRATCH, the name of a shipped model, or a model file.
    architecture: str | None
    steps: int | None
    minutes: float
    learning_rate: float | None
    jobs: int | None
    device: str
    seed: int
    fuse: bool
    cache: Path | None
    wav2vec: Path | None


def _start(name: str) -> ModelFile | None:
    if name == SCRATCH:
        return None
    start = shipped_model(_SHIPPED[name]) if name in _SHIPPED else model_file.load(Path(name))
    if all(start.structure != spec.structure for spec in SPECS.values()):
        raise NeuroEKFError(
            f"{start.name}: this is a {start.structure} model. Start from one that train made."
        )
    Guide(start)  # Checks every array.
    return start


def _plan(recipe: Recipe, start: ModelFile | None) -> Plan:
    from neuroekf_cli.training.device import chosen_device
    from neuroekf_cli.training.phonetic import PhoneticLoss

    architecture = recipe.architecture or (spec_of(start) if start else GUIDE_2).architecture
    if architecture not in SPECS:
        raise NeuroEKFError(f"--architecture {architecture}: choose one of {', '.join(SPECS)}.")
    if recipe.wav2vec:
        PhoneticLoss(recipe.wav2vec)  # Checks the file, before hours of audio are decoded.
    return Plan(
        architecture,
        recipe.steps,
        recipe.minutes,
        recipe.learning_rate or (5e-4 if start else 4e-3),
        0 if start else 0.65,
        recipe.jobs or min(4, executors.usable_cores()),
        recipe.seed,
        recipe.fuse,
        chosen_device(recipe.device),
        recipe.wav2vec,
    )


@contextmanager
def _scratch(output: Path) -> Iterator[Path]:
    """Named after the output, so that the next run finds what a killed one left."""
    folder = output.with_name(f".{output.name}.corpus")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def train(
    recipe: Recipe,
    output: Path,
    plot: Path | None,
    overwrite: bool,
    show: bool,
    report: Callable[[dict[str, Any]], object],
) -> dict[str, Any]:
    require_extra("torch", "train", "Training")
    roles = ("speech", "noise", "voices", "rooms")
    recordings = Recordings({role: getattr(recipe, role) for role in roles})
    apart = Recordings.under(recipe.validation) if recipe.validation else None
    if apart:
        refuse_overlap(recordings, apart)
    own = None if recipe.start in (SCRATCH, *_SHIPPED) else Path(recipe.start)
    inputs = [own, recipe.wav2vec, *recordings.files, *(apart.files if apart else [])]
    atomic.check_outputs([output, plot], inputs, overwrite)
    start = _start(recipe.start)
    plan = _plan(recipe, start)
    from neuroekf_cli.training.session import Session

    for name in ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"):
        os.environ.setdefault(name, str(4 * 10**9))  # Else glibc maps each large tensor afresh.
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    atomic.remove_leftovers(filter(None, [output, checkpoint, plot]))
    session = Session(plan, start, output, checkpoint)
    resumed = session.trainer.seconds / 60
    if session.trainer.steps:
        warn(f"{checkpoint}: resuming after {resumed:.1f} minutes. Delete it to start afresh.")
    with _scratch(output) as scratch:
        cache = recipe.cache or scratch
        corpus = recordings.corpus(cache, show)
        corpus, validation = (corpus, apart.corpus(cache, show)) if apart else held_back(corpus)
        stored = [clip.stored for clips in (*corpus, *validation) for clip in clips]
        atomic.remove_leftovers([*stored, *(path.with_suffix(".txt") for path in stored)])
        if plan.spec.band_count > BINS and not corpus.has_treble:
            warn(
                f"{recipe.speech[0]}: the speech is all narrow-band, so nothing above 8 kHz is "
                "learned. Add recordings at 44.1 or 48 kHz for that."
            )
        session.save_checkpoint()  # A folder that cannot be written shows before the training.
        total, unit = (plan.steps, "step") if plan.steps else (60 * plan.minutes, "s")
        with progress.bar(total, unit, show) as advance:
            session.run(corpus, validation, lambda share: advance(share * total), report)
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

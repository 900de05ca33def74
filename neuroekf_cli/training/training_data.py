"""Folders of recordings in, the corpora for training and for validation out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from neuroekf_cli.batch import plan, progress
from neuroekf_cli.errors import NeuroEKFError, warn
from neuroekf_cli.io.audio.reader import read_audio
from neuroekf_cli.io.small_file import read_whole
from neuroekf_cli.io.text.dialect import decode
from neuroekf_cli.training.corpus import WEIGHT_FILE, Clip, Corpus, cache_clip

_NEEDED = ("speech", "noise")
_WEIGHT_REMEDY = "Put one number from 0.01 to 100 in it, or delete it."


def _decode(path: Path) -> tuple[np.ndarray, int]:
    try:
        samples, info = read_audio(path)
    except NeuroEKFError as error:
        warn(f"{error} It was left out.")
        return np.empty(0), 0
    return samples[:, np.square(samples).sum(0).argmax()], info.rate


def _weight(folder: Path) -> float:
    if not (path := folder / WEIGHT_FILE).exists():
        return 1
    content = read_whole(path, 1 << 20, "weight", _WEIGHT_REMEDY)
    with suppress(ValueError, NeuroEKFError):
        if 0.01 <= (weight := float(decode(content).replace(",", "."))) <= 100:
            return weight
    raise NeuroEKFError(f"{path}: it holds no usable weight. {_WEIGHT_REMEDY}")


class Recordings:
    """The files of each role, which is a field of `Corpus`."""

    def __init__(self, folders: Mapping[str, Sequence[Path]]) -> None:
        self._folders = folders
        self._files: dict[str, list[Path]] = {role: [] for role in Corpus._fields}
        for role, given in folders.items():
            for folder in given:
                found = [folder] if folder.is_file() else list(plan.audio_files(folder))
                if not found:
                    raise NeuroEKFError(
                        f"{folder}: there is no audio to train on in it. Check the path."
                    )
                self._files[role] += found
        self._weights = {folder: _weight(folder) for folder in {f.parent for f in self.files}}

    @classmethod
    def under(cls, folder: Path) -> Recordings:
        """From its subfolders, which are named after the roles."""
        roles = [role for role in Corpus._fields if role in _NEEDED or (folder / role).exists()]
        return cls({role: [folder / role] for role in roles})

    @property
    def files(self) -> list[Path]:
        return [path for paths in self._files.values() for path in paths]

    def corpus(self, cache: Path, show: bool) -> Corpus:
        cache.mkdir(parents=True, exist_ok=True)
        clips: dict[str, list[Clip]] = {role: [] for role in self._files}
        with progress.bar(len(self.files), "file", show) as advance:
            for role, paths in self._files.items():
                for path in paths:
                    if clip := cache_clip(path, cache, _decode, role):
                        clips[role].append(clip._replace(weight=self._weights[path.parent]))
                    advance(1)
                if paths and not clips[role]:
                    raise NeuroEKFError(
                        f"{self._folders[role][0]}: all of it is silent or unreadable. "
                        "Choose other files."
                    )
        return Corpus(**clips)


def refuse_overlap(training: Recordings, validation: Recordings) -> None:
    trained = {path.resolve() for path in training.files}
    for path in validation.files:
        if path.resolve() in trained:
            raise NeuroEKFError(
                f"{path}: it is given for training and for validation. Keep the folders apart."
            )


def held_back(corpus: Corpus) -> tuple[Corpus, Corpus]:
    if lone := [role for role in _NEEDED if len(getattr(corpus, role)) == 1]:
        warn(
            f"There is only one file of {' and of '.join(lone)}, so validation uses what was "
            "trained on, and its scores will flatter. Add files, or give --validation."
        )
    return corpus.split()

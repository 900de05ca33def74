"""Gather and screen the corpus.

Usage: python -m neuroekf_cli.training.gathering.gather OUT [--clones DIR]

OUT gets `training/` and `validation/`, each with `speech/`, `voices/`, `noise/`, `music/`
and `rooms/`.
A source that is finished is not gathered again.
"""

from __future__ import annotations

import hashlib
import io
import re
import tempfile
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
import soundfile
from scipy.io import loadmat

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.audio.reader import read_audio
from neuroekf_cli.training.corpus import WEIGHT_FILE
from neuroekf_cli.training.gathering.repository import Package, Repository, opened
from neuroekf_cli.training.gathering.screen import rings_too_long, screened

_TAKE_SECONDS = 40  # One speaker's short files are joined to about this length.
_VOCODED = {"training": 300, "validation": 12}  # Speakers.
_REPITCHED = 12  # Copies of each real laugh.


@dataclass(frozen=True)
class Collection:
    role: str
    name: str
    repository: str
    commit: str
    files: str
    skip: str = "$^"
    hold: str = "$^"
    speaker: str | None = None
    most_minutes: float = 60
    least_range: float | None = None
    weight: float = 1


def _decode(path: str, content: bytes) -> tuple[np.ndarray, int]:
    if path.endswith(".mat"):
        room = loadmat(io.BytesIO(content), simplify_cells=True)
        return room["h_air"], int(room["air_info"]["fs"])
    try:
        samples, rate = soundfile.read(io.BytesIO(content), dtype="float32", always_2d=True)
    except soundfile.LibsndfileError:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, Path(path).name)
            copy.write_bytes(content)
            samples, info = read_audio(copy)
        rate = info.rate
    return samples[:, np.square(samples).sum(0).argmax()], rate


def _recordings(
    source: Collection, repository: Repository | Package, files: dict[str, str]
) -> Iterator[tuple[np.ndarray, int]]:
    seconds_left = 60 * source.most_minutes
    for path in sorted(files, key=files.__getitem__):  # An order as good as random.
        if seconds_left <= 0:
            return
        try:
            samples, rate = _decode(path, repository.read(files[path]) or b"")
        except (NeuroEKFError, ValueError):
            click.echo(f"{source.name}: {path} is missing or unreadable.", err=True)
            continue
        if source.role == "rooms" and rings_too_long(samples, rate):
            continue
        kept = screened(samples, rate, source.least_range) if source.least_range else samples
        if kept is not None and kept.any():
            yield kept[: int(seconds_left * rate) + rate], rate
            seconds_left -= len(kept) / rate


def _takes(recordings: Iterator[tuple[np.ndarray, int]]) -> Iterator[tuple[np.ndarray, int]]:
    waiting: dict[int, list[np.ndarray]] = defaultdict(list)
    for samples, rate in recordings:
        waiting[rate].append(samples)
        if sum(map(len, waiting[rate])) >= _TAKE_SECONDS * rate:
            yield np.concatenate(waiting.pop(rate)), rate
    for rate, parts in waiting.items():
        yield np.concatenate(parts), rate


def _write(path: Path, samples: np.ndarray, rate: int, subtype: str = "PCM_16") -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, 0.98 / np.abs(samples).max() * samples, rate, subtype)


def _gather(
    source: Collection, repository: Repository | Package, files: dict[str, str], out: Path
) -> float:
    groups: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for path, name in files.items():
        part = "validation" if re.search(source.hold, path) else "training"
        found = re.search(source.speaker or "(.*)", path)
        groups[part, found[1] if found else ""][path] = name
    seconds = 0.0
    for (part, speaker), group in groups.items():
        stem = re.sub(r"\W+", "-", Path(speaker).stem)[-40:]
        stem += "-" + hashlib.sha256(speaker.encode()).hexdigest()[:6]
        for index, (samples, rate) in enumerate(_takes(_recordings(source, repository, group))):
            target = out / part / source.role / source.name / f"{stem}-{index}.wav"
            _write(target, samples, rate, "FLOAT" if source.role == "rooms" else "PCM_16")
            seconds += len(samples) / rate
    return seconds


def _vocode(folder: Path, speakers: int) -> None:
    from neuroekf_cli.training.gathering import vocoder

    rng = np.random.default_rng(0)
    pools = [sorted(folder.glob(f"speech/{name}/*.wav")) for name in ("tsp", "common-voice")]
    for index in range(speakers):
        pool = pools[index % 2]
        path = pool[rng.integers(len(pool))]
        samples, rate = soundfile.read(path, frames=7 * 48000)
        voice = vocoder.analyse(samples, rate)
        if not voice.vowels.size:
            continue
        for make in (vocoder.whisper, vocoder.song, vocoder.ballad, vocoder.laugh):
            target = folder / "voices" / f"vocoded-{make.__name__}" / f"{index}.wav"
            _write(target, make(rng, voice), rate)
    for path in sorted(folder.glob("voices/laughs*/*.wav")):
        samples, rate = soundfile.read(path)
        for index, copy in enumerate(vocoder.repitched(rng, samples, rate, _REPITCHED)):
            _write(folder / "voices" / "repitched-laughs" / f"{path.stem}-{index}.wav", copy, rate)


@click.command()
@click.argument("out", type=Path)
@click.option("--clones", type=Path, help="Where the repositories lie, or are to go.")
def main(out: Path, clones: Path | None) -> None:
    listed = tomllib.loads(Path(__file__).with_name("sources.toml").read_text("utf-8"))["source"]
    finished = out / "finished"
    finished.mkdir(parents=True, exist_ok=True)
    taken: set[str] = set()
    for source in (Collection(**entry) for entry in listed):
        repository = opened(source.repository, source.commit, clones or out / "clones")
        files = {}
        for path, name in repository.files().items():
            wanted = re.search(source.files, path) and not re.search(source.skip, path)
            if wanted and name not in taken:
                files[path] = name
                taken.add(name)
        if not (finished / source.name).exists():
            minutes = _gather(source, repository, files, out) / 60
            click.echo(f"{source.role}/{source.name}: {minutes:.1f} min from {len(files)} files")
            (finished / source.name).touch()
        if (folder := out / "training" / source.role / source.name).is_dir():
            (folder / WEIGHT_FILE).write_text(f"{source.weight:g}\n")
    if not (finished / "vocoded").exists():
        for part, speakers in _VOCODED.items():
            _vocode(out / part, speakers)
        (finished / "vocoded").touch()
    for folder in out.glob("training/voices/*-laugh*"):
        (folder / WEIGHT_FILE).write_text("2\n")


if __name__ == "__main__":
    main()

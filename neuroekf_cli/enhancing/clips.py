"""The clips of `--split`, and `metadata.jsonl`, which lists them.

A worker writes an input's clips into a hidden folder. The process that runs the batch then moves
them out and lists them, so that the list has one writer and never holds half an input.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.batch.plan import Route, clip_path
from neuroekf_cli.dsp.time_map import TimeMap
from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import AudioInfo, Encoding
from neuroekf_cli.io.audio.writer import Sink, create_audio

LIST_NAME = "metadata.jsonl"
_NUMBERED = re.compile(r"(.*)-\d{4,}(\.\w+)", re.DOTALL)
_WAIT = 20  # The list is written anew each time, and so only after so many times what that took.


def _family(name: str) -> tuple[str, ...] | None:
    """What the names of one input's clips have in common."""
    match = _NUMBERED.fullmatch(name)
    return match.groups() if match else None


@contextmanager
def writing(first: Path, info: AudioInfo, encoding: Encoding, time_map: TimeMap) -> Iterator[Sink]:
    """Yields a function that takes the clips' samples, one after another, at the encoding's rate.

    The clips get no tags, which would be those of the whole.
    """
    folder, count, left = atomic.waiting_room(first), 0, 0
    bare = AudioInfo(encoding.rate, info.channels, channel_mask=info.channel_mask)
    sinks: list[Sink] = []

    def write(block: np.ndarray) -> None:
        nonlocal count, left
        while len(block):
            if not left:
                left, count = time_map.clips[count].frames, count + 1
                path = folder / clip_path(first, count).name
                sinks[:] = [clip.enter_context(create_audio(path, bare, encoding))]
            part, block = block[:left], block[left:]
            sinks[0](part)
            left -= len(part)
            if not left:
                clip.close()

    shutil.rmtree(folder, ignore_errors=True)
    with atomic.explained(first.parent):
        folder.mkdir(parents=True)
    with ExitStack() as clip:
        yield write


class ClipList:
    """For the clips of these routes, which all go into one folder and its subfolders."""

    def __init__(self, folder: Path, routes: Sequence[Route]) -> None:
        self._folder, self.path = folder, folder / LIST_NAME
        self._routes = {os.path.abspath(route.output): route for route in routes}
        self._listed = {family for family, _ in self._lines()}
        self._there: dict[tuple[str, ...] | None, list[Path]] = defaultdict(list)
        for parent in {route.output.parent for route in routes}:
            with suppress(OSError):
                for path in parent.iterdir():
                    self._there[_family(self._name(path))].append(path)
        self._started: list[Route] = []
        self._done: list[tuple[Route, list[dict[str, Any]]]] = []
        self._due = 0.0

    def _name(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()

    def _family_of(self, route: Route) -> tuple[str, ...] | None:
        return _family(self._name(route.output))

    def _lines(self) -> Iterator[tuple[tuple[str, ...] | None, bytes]]:
        if not os.path.lexists(self.path):
            return
        with self.path.open("rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    if line.strip():
                        yield _family(json.loads(line)["file_name"]), line.rstrip() + b"\n"
                except (ValueError, KeyError, TypeError):
                    raise NeuroEKFError(
                        f"{self.path}: its line {number} names no clip, so nothing is added to "
                        "it. Choose another folder."
                    ) from None

    def lists(self, route: Route) -> bool:
        return self._family_of(route) in self._listed

    def claim(self, route: Route, destinations: atomic.Destinations, overwrite: bool) -> None:
        """All the clips that are there under its name will go."""
        for path in sorted({route.output, *self._there[self._family_of(route)]}):
            destinations.claim(path, overwrite)
        if self.lists(route) and not overwrite:
            raise NeuroEKFError(
                f"{self.path}: it lists clips of {route.input.stem} already. "
                f"Add {flag('overwrite', True)} to replace them."
            )
        self._started.append(route)

    def add(self, record: dict[str, Any], source: str | None = None) -> None:
        """Of an input whose clips wait. They gain their `file_name` and `source`."""
        route = self._routes[os.path.abspath(record["output"])]
        source = source or str(route.input)
        record["clips"] = [
            {"file_name": self._name(clip_path(route.output, number)), "source": source} | clip
            for number, clip in enumerate(record["clips"], 1)
        ]
        self._done.append((route, record["clips"]))
        if time.monotonic() >= self._due:
            self._publish()

    def _rewrite(self, without: set[tuple[str, ...] | None], clips: list[dict[str, Any]]) -> None:
        with atomic.writing(self.path) as partial, partial.open("wb") as file:
            file.writelines(line for family, line in self._lines() if family not in without)
            file.writelines(json.dumps(clip).encode() + b"\n" for clip in clips)

    def _publish(self) -> None:
        done, self._done, began = self._done, [], time.monotonic()
        families = {self._family_of(route) for route, _ in done}
        if families & self._listed:
            self._rewrite(families, [])
        with atomic.explained(self._folder):
            for route, clips in done:
                for old in self._there[self._family_of(route)]:
                    old.unlink(missing_ok=True)
                for path in (self._folder / clip["file_name"] for clip in clips):
                    (atomic.waiting_room(route.output) / path.name).replace(path)
        if clips := [clip for _, clips in done for clip in clips]:
            self._rewrite(families, clips)
        self._due = began + _WAIT * (time.monotonic() - began)

    def close(self) -> None:
        """Also after a failure, so that what was finished is not done again."""
        try:
            self._publish()
        finally:
            atomic.remove_leftovers([self.path])
            for route in self._started:
                shutil.rmtree(atomic.waiting_room(route.output), ignore_errors=True)

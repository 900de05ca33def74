"""The folder beside a page, for audio that is too long to go inside it."""

from __future__ import annotations

import base64
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from neuroekf_cli.errors import NeuroEKFError, SettingError
from neuroekf_cli.io import atomic
from neuroekf_cli.io.audio.formats import PIPE

# `enhance` and `evaluate` pass over *.preview.* files, so these never become inputs.
_NAME = r"\d+-(noisy|enhanced|removed|clean)\.preview\.(flac|jpg)"
_EMBEDDED_SECONDS = 30
_MOST_EMBEDDED_BYTES = 30 << 20  # More would make the page slow to open.


def _inside(kind: str, path: Path) -> str:
    return f"data:{kind};base64,{base64.b64encode(path.read_bytes()).decode()}"


class Companions:
    """Files wait under hidden names until the page is whole, so an older page keeps its audio."""

    def __init__(self, page: Path) -> None:
        self.page, self.folder = page, page.with_name(f"{page.stem}.files")
        self._beside: set[str] = set()
        self._room = _MOST_EMBEDDED_BYTES

    def _matching(self, pattern: str) -> list[Path]:
        return [path for path in self.folder.glob("*") if re.fullmatch(pattern, path.name)]

    def existing(self) -> list[Path]:
        return self._matching(_NAME)

    def waiting(self, name: str) -> Path:
        return self.folder / f".{name}.part"

    def image_url(self, name: str) -> str:
        return _inside("image/jpeg", self.waiting(name))

    def audio_urls(self, names: list[str], seconds: float) -> list[str]:
        """Of one recording. They are relative, so the page and its folder can move together."""
        size = sum(self.waiting(name).stat().st_size for name in names)
        if seconds <= _EMBEDDED_SECONDS and size <= self._room:
            self._room -= size
            return [_inside("audio/flac", self.waiting(name)) for name in names]
        self._beside.update(names)
        return [quote(os.fsencode(f"{self.folder.name}/{name}")) for name in names]

    def publish(self) -> None:
        for path in self.existing():
            path.unlink()
        for name in self._beside:
            self.waiting(name).replace(self.folder / name)

    def clear_waiting(self) -> None:
        for path in self._matching(rf"\.{_NAME}\.part"):
            with suppress(OSError):
                path.unlink()
        with suppress(OSError):
            self.folder.rmdir()  # Unless something is in it.


@contextmanager
def reserved(
    page: Path | None,
    inputs: Iterable[Path | None],
    overwrite: bool,
    outputs: Iterable[Path | None] = (),
) -> Iterator[None]:
    """Around all the work for a page. It refuses one in the place of an input or another output.

    What this run leaves unfinished is cleared at the end, and what a killed one left at the start.
    """
    if page is None:
        yield
        return
    if page == PIPE:
        raise SettingError("--report cannot go to a pipe. Name a file.")
    if atomic.identity(page) in map(atomic.identity, filter(None, outputs)):
        raise NeuroEKFError(f"{page}: two outputs have this name. Choose another name for one.")
    companions = Companions(page)
    atomic.check_outputs([page, *companions.existing()], inputs, overwrite)
    atomic.remove_leftovers([page])
    companions.clear_waiting()
    with atomic.explained(companions.folder):
        companions.folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        companions.clear_waiting()

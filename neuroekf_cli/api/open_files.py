"""Open binary files as inputs and outputs. Most formats need seeking, so each gets a stand-in."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from neuroekf_cli.errors import NeuroEKFError, SettingError, current_listener, warnings_to

Name = str | os.PathLike[str]
File = Name | IO[bytes]


def is_open_file(file: object) -> bool:
    return not isinstance(file, os.PathLike) and (hasattr(file, "read") or hasattr(file, "write"))


class StandIns:
    """Gives a path for each file. Messages name an open file as it names itself."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack, self._folders = stack, list[str]()
        self._outputs: list[tuple[Path, IO[bytes]]] = []

    def _path(self, file: IO[bytes], role: str, method: str) -> Path:
        try:
            nothing = file.read(0) if method == "read" else bytes(file.write(b""))
        except (AttributeError, OSError, TypeError, ValueError):
            nothing = None
        if nothing != b"":
            raise SettingError(f"{role} must be a path, or a file that is open to {method} bytes.")
        self._folders.append(self._stack.enter_context(tempfile.TemporaryDirectory()))
        name = getattr(file, "name", None)
        return Path(self._folders[-1], Path(name).name if isinstance(name, str) else role)

    def input(self, file: Any) -> Path:
        """It is read from where it stands."""
        if not is_open_file(file):
            return Path(file)
        with (path := self._path(file, "input", "read")).open("wb") as copy:
            shutil.copyfileobj(file, copy)
        return path

    def output(self, file: Any) -> str:
        if not is_open_file(file):
            return os.fspath(file)
        self._outputs.append((self._path(file, "output", "write"), file))
        return str(self._outputs[-1][0])

    def deliver(self) -> None:
        """Once the outputs are whole."""
        for path, file in self._outputs:
            with path.open("rb") as written:
                shutil.copyfileobj(written, file)

    def renamed(self, value: Any) -> Any:
        """Text, or a JSON record, without the stand-ins' folders."""
        if isinstance(value, dict):
            return {key: self.renamed(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.renamed(item) for item in value]
        if isinstance(value, str):
            for folder in self._folders:
                value = value.replace(folder + os.sep, "")
        return value


@contextmanager
def stand_ins() -> Iterator[StandIns]:
    tell = current_listener()
    with ExitStack() as stack:
        files = StandIns(stack)
        try:
            with warnings_to(lambda message: tell(files.renamed(message))):
                yield files
        except NeuroEKFError as error:
            error.args = tuple(map(files.renamed, error.args))
            raise

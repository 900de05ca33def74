"""Outputs that appear whole or not at all, and never in an input's place."""

from __future__ import annotations

import hashlib
import os
import secrets
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from neuroekf_cli.errors import NeuroEKFError, flag, remedy
from neuroekf_cli.io.audio.formats import PIPE

_RUN = secrets.token_hex(4)
_LOCK, _SCRATCH = ".lock.part", "scratch"


@contextmanager
def explained(name: object) -> Iterator[None]:
    """Turn a failed write into one line."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = error.strerror or error
        raise NeuroEKFError(f"{name}: cannot write it ({cause}). {remedy(error)}") from error


def check_room(path: Path) -> None:
    """Raise the system's own error if `path` cannot grow. Encoders often hide that cause."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        file.write(bytes(1 << 13))
        file.write(b"\0")
        file.truncate(size)


def identity(path: Path) -> object:
    """Equal for two paths to one file, through links and a redirected input too."""
    with suppress(OSError):
        status = os.fstat(0) if path == PIPE else path.stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


class Destinations:
    """Refuses, before any work, outputs that would destroy something."""

    def __init__(self, inputs: Iterable[Path | None]) -> None:
        self._protected = {identity(path) for path in inputs if path}
        self._taken: dict[object, Path] = {}

    def is_input(self, path: Path) -> bool:
        return path != PIPE and identity(path) in self._protected

    def claim(self, path: Path | None, overwrite: bool) -> None:
        if not path or path == PIPE:
            return
        key = identity(path)
        if key in self._protected:
            raise NeuroEKFError(f"{path}: this output is also an input. Choose another name.")
        if other := self._taken.get(key):
            alike = "have this name" if other == path else f"are one file, this and {other}"
            raise NeuroEKFError(f"{path}: two outputs {alike}. Choose another name for one.")
        self._taken[key] = path
        with explained(path):
            exists = path.exists()
        if exists and not path.is_file():
            raise NeuroEKFError(f"{path}: this is a folder or a device. Name a file to write.")
        if exists and not overwrite:
            raise NeuroEKFError(
                f"{path}: it exists already. Add {flag('overwrite', True)} to replace it."
            )


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[Path | None], overwrite: bool
) -> None:
    destinations = Destinations(inputs)
    for path in outputs:
        destinations.claim(path, overwrite)


def _prefix(target: Path) -> str:
    return f".neuroekf-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"


def waiting_room(target: Path) -> Path:
    """A hidden folder beside `target`, for outputs that must appear together."""
    return target.with_name(f"{_prefix(target)}.clips")


def _lock(file: IO[bytes], wait: bool) -> None:
    """The system lifts it when its process ends. Windows needs none: open files stay."""
    if sys.platform != "win32":
        os.lockf(file.fileno(), os.F_LOCK if wait else os.F_TLOCK, 0)


@contextmanager
def _partial(target: Path) -> Iterator[Path]:
    """A hidden name beside `target`, with a locked file that marks it as in use.

    The lock has a file of its own, since it would be lifted whenever an encoder closed the other.
    """
    name = f"{_prefix(target)}-{_RUN}-{secrets.token_hex(4)}"
    partial, lock = target.with_name(f"{name}.part"), target.with_name(f"{name}{_LOCK}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with lock.open("wb") as held:
            with suppress(OSError):  # Where there are no locks, nothing counts as left over.
                _lock(held, wait=True)
            yield partial
    finally:
        for path in (partial, lock):
            with suppress(OSError):
                path.unlink()


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a hidden file beside `path`, which takes its place if the block succeeds."""
    target = Path(os.path.realpath(path))
    with explained(path), _partial(target) as partial:
        with partial.open("wb") as held:
            yield partial
            os.fsync(held.fileno())
        with suppress(OSError):
            shutil.copymode(target, partial)
        partial.replace(target)


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """A temporary name in `folder`. The next use there clears what a kill left behind."""
    remove_leftovers([folder / _SCRATCH])
    with explained(folder), _partial(folder / _SCRATCH) as partial:
        yield partial


def write_bytes(path: Path, content: bytes) -> None:
    with writing(path) as partial:
        partial.write_bytes(content)


def remove_leftovers(outputs: Iterable[Path]) -> None:
    """Delete the partial files of these outputs whose lock nobody holds."""
    prefixes: dict[Path, set[str]] = defaultdict(lambda: {_prefix(Path(_SCRATCH))})
    for output in outputs:
        target = Path(os.path.realpath(output))
        prefixes[target.parent].add(_prefix(target))
    for folder, ours in prefixes.items():
        with suppress(OSError):
            for lock in folder.glob(f".neuroekf-*-*-*{_LOCK}"):
                prefix, run, _ = lock.name.rsplit("-", 2)
                if prefix in ours and run != _RUN:  # A process can always take its own locks.
                    with suppress(OSError):
                        with lock.open("r+b") as file:
                            _lock(file, wait=False)
                        lock.unlink()
                        lock.with_name(lock.name.replace(_LOCK, ".part")).unlink()

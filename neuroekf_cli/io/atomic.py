"""Outputs that appear whole or not at all, and never in an input's place."""

from __future__ import annotations

import hashlib
import os
import re
import secrets
import shutil
import socket
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from neuroekf_cli.errors import NeuroEKFError, remedy
from neuroekf_cli.io.audio.formats import PIPE

_ABANDONED_SECONDS = 3600  # A writer that cannot be asked counts as dead after this silence.
_PARTIAL = re.compile(r"\.neuroekf-\w+-(?P<machine>\w{8})_(?P<process>\d{1,9})_")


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
            raise NeuroEKFError(f"{path}: it exists already. Add --overwrite to replace it.")


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[Path | None], overwrite: bool
) -> None:
    destinations = Destinations(inputs)
    for path in outputs:
        destinations.claim(path, overwrite)


def _digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()


def _partial_prefix(target: Path) -> str:
    return f".neuroekf-{_digest(target.name)[:12]}"


@cache
def _machine() -> str:
    """Equal wherever a process number means the same process."""
    container = identity(Path("/proc/self/ns/pid")) if sys.platform == "linux" else ""
    return _digest(f"{socket.gethostname()} {container}")[:8]


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a hidden file beside `path`, which takes its place if the block succeeds."""
    target = Path(os.path.realpath(path))
    owner = f"{_machine()}_{os.getpid()}_{secrets.token_hex(4)}"
    partial = target.with_name(f"{_partial_prefix(target)}-{owner}.part")
    try:
        with explained(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as held:  # Windows lets nobody delete an open file.
                yield partial
                os.fsync(held.fileno())
            with suppress(OSError):
                shutil.copymode(target, partial)
            partial.replace(target)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with writing(path) as partial:
        partial.write_bytes(content)


def _is_running(process: int) -> bool:
    with suppress(OSError):  # One that was killed, but not yet reaped, still takes signals.
        return b") Z " not in Path(f"/proc/{process}/stat").read_bytes()
    try:
        os.kill(process, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def _is_abandoned(partial: Path) -> bool:
    if not (owner := _PARTIAL.match(partial.name)):
        return True
    if owner["machine"] == _machine():
        return os.name == "nt" or not _is_running(int(owner["process"]))
    files = partial.parent.glob(f"{owner[0]}*")
    return all(time.time() - file.stat().st_mtime > _ABANDONED_SECONDS for file in files)


def remove_leftovers(outputs: Iterable[Path]) -> None:
    """Delete the partial files that killed runs left of these outputs, but no live run's."""
    prefixes = defaultdict(set)
    for output in outputs:
        target = Path(os.path.realpath(output))
        prefixes[target.parent].add(_partial_prefix(target))
    for folder, ours in prefixes.items():
        with suppress(OSError):
            for partial in folder.glob(".neuroekf-*.part"):
                with suppress(OSError):
                    if partial.name.rpartition("-")[0] in ours and _is_abandoned(partial):
                        partial.unlink()

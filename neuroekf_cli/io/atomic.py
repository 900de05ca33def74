"""Outputs that appear whole or not at all, and never in an input's place."""

from __future__ import annotations

import hashlib
import os
import secrets
import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.io.audio.formats import PIPE


def identity(path: Path) -> object:
    """Equal for two paths to one file, through links and a redirected input too."""
    with suppress(OSError):
        status = os.fstat(0) if path == PIPE else path.stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[Path | None], overwrite: bool
) -> None:
    """Refuse, before any work, outputs that would destroy something."""
    protected, seen = {identity(path) for path in inputs if path}, set()
    for path in (path for path in outputs if path and path != PIPE):
        key = identity(path)
        if key in protected:
            raise NeuroEKFError(f"{path}: this output is also an input. Choose another name.")
        if key in seen:
            raise NeuroEKFError(f"{path}: two outputs have this name. Choose another for one.")
        seen.add(key)
        if path.exists() and not path.is_file():
            raise NeuroEKFError(f"{path}: this is a folder or a device. Name a file to write.")
        if path.exists() and not overwrite:
            raise NeuroEKFError(f"{path}: it exists already. Add --overwrite to replace it.")


def _partial_prefix(target: Path) -> str:
    return f".neuroekf-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a hidden file beside `path`, which takes its place if the block succeeds."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f"{_partial_prefix(target)}-{secrets.token_hex(4)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        with suppress(OSError):
            shutil.copymode(target, partial)
        partial.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise NeuroEKFError(
            f"{path}: cannot write it ({error.strerror or error}). "
            "Check the folder's permissions and free space."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with writing(path) as partial:
        partial.write_bytes(content)


def remove_leftovers(outputs: Iterable[Path]) -> None:
    """Delete the partial files that killed runs left of these outputs."""
    prefixes = defaultdict(set)
    for output in outputs:
        target = Path(os.path.realpath(output))
        prefixes[target.parent].add(_partial_prefix(target))
    for folder, ours in prefixes.items():
        with suppress(OSError):
            for partial in folder.glob(".neuroekf-*.part"):
                if partial.name.rpartition("-")[0] in ours:
                    partial.unlink()

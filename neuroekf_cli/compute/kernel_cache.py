"""A cache for compiled kernels that survives edits, damage and unlike processors."""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_IMPORT = re.compile(rb"^from neuroekf_cli([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_announced = False


@cache
def _read(source: Path, package: Path) -> tuple[bytes, list[Path]]:
    """A file's content, and the package's files that it imports at its top."""
    content, imported = source.read_bytes(), []
    for module, names in _IMPORT.findall(content):
        base = package.joinpath(*module.decode().split("."))
        if base.is_dir():
            files = [base / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
            imported += [file if file.is_file() else base / "__init__.py" for file in files]
        else:
            imported.append(base.with_suffix(".py"))
    return content, imported


def digest(source: Path, package: Path) -> str:
    """Of a file and all that it imports, at any depth.

    Numba itself notices a change to a kernel's own file, but not to its callees or constants.
    """
    reached = [source]
    for file in reached:
        reached += [new for new in dict.fromkeys(_read(file, package)[1]) if new not in reached]
    contents = [numba.__version__.encode(), *(_read(file, package)[0] for file in reached)]
    return hashlib.sha256(b"\0".join(contents)).hexdigest()[:16]


def _user_cache() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    return platformdirs.user_cache_path("neuroekf", appauthor=False, opinion=False)


@cache
def folder_for(source: Path, package: Path) -> Path | None:
    """Where a file's kernels are kept. None if nothing can be written."""
    for base in (_user_cache, lambda: package / "__pycache__"):
        with suppress(OSError, RuntimeError):  # The latter is for a user without a home.
            folder = base() / f"kernels-{digest(source, package)}"
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class _Checked:
    """Numba's cache files, with a checksum over each entry and its key.

    Damaged machine code would crash the process. So would another processor's, which two machines
    that write one index at once can leave under this one's key.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    @staticmethod
    def _checksum(key: Any, entry: bytes) -> bytes:
        signature, *machine_and_code = key
        named = (tuple(map(str, signature)), machine_and_code)
        return hashlib.sha256(repr(named).encode() + entry).digest()

    def save(self, key: Any, data: Any) -> None:
        entry = dumps(data)
        self._files.save(key, self._checksum(key, entry) + entry)

    def load(self, key: Any) -> Any:
        stored = self._files.load(key)
        if stored is None or stored[:32] != self._checksum(key, stored[32:]):
            return None
        return pickle.loads(stored[32:])


class ForgivingCache(FunctionCache):
    """Whatever is wrong with an entry, compiling again is the cure."""

    def __init__(self, function: Any, needs_runtime: bool) -> None:
        super().__init__(function)
        if hasattr(self, "_cache_file"):
            self._cache_file: Any = _Checked(self._cache_file)
        # The public loader first starts all of Numba's compiler, and SciPy with it. That takes
        # longer than a short file does, and kernels that allocate nothing need none of it.
        quick = None if needs_runtime else getattr(self, "_load_overload", None)
        self._load = quick or super().load_overload

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        global _announced
        try:
            compiled = self._load(sig, target_context)
        except Exception:
            compiled = None
            with suppress(OSError):
                self.flush()
        if compiled is None and not _announced and os.environ.get("NEUROEKF_ANNOUNCE_COMPILE"):
            _announced = True
            print("Compiling for this machine. Only the first run needs this.", file=sys.stderr)
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)

"""Numba kernels, with a cache that survives edits, read-only installs and damage."""

from __future__ import annotations

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # All but those that assume no NaN.
    "error_model": "numpy",
    "nogil": True,
    "_nrt": False,  # No reference counting in loops. A kernel that allocates fails to compile.
    "no_cfunc_wrapper": True,
}
_announced = False


def _user_cache() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen)
    if base := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(base, "neuroekf")
    home = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.path.expanduser(home), "neuroekf")


@cache
def _cache_folder() -> Path | None:
    """Named after all kernel sources, since Numba misses a change to a kernel's callees."""
    package, digest = Path(__file__).parents[1], hashlib.sha256(numba.__version__.encode())
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if b"compute.jit" in source or b"numba" in source or path.stem == "guide_shape":
            digest.update(source)
    for base in (_user_cache(), package / "__pycache__"):
        folder = base / f"kernels-{digest.hexdigest()[:16]}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class _ForgivingCache(FunctionCache):
    """Whatever is wrong with a cache entry, compiling again is the cure."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        global _announced
        try:
            # The public method first loads all of Numba's compiler, and SciPy with it. That takes
            # longer than a short file does, and kernels that allocate nothing need none of it.
            compiled = self._load_overload(sig, target_context)
            if compiled is not None and compiled.signature.args != tuple(sig):
                raise LookupError("two processes wrote the index at once")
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


def kernel(function: Function) -> Function:
    """Compile on first use. The function may not allocate: pass its scratch arrays in."""
    dispatcher = numba.jit(nopython=True, **_OPTIONS)(function)
    if folder := _cache_folder():
        config: Any = numba.config
        theirs, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            with suppress(RuntimeError, OSError):
                dispatcher._cache = _ForgivingCache(function)
        finally:
            config.CACHE_DIR = theirs
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A piece of a kernel, which Python never calls."""
    options = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.jit(nopython=True, **options)(function))

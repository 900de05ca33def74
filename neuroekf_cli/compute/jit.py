"""Numba kernels. Where a private name of Numba's is gone, its public, slower way is taken."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _known(**options: bool) -> dict[str, bool]:
    """Those of some undocumented options that this Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},  # All but those that assume no NaN.
    "error_model": "numpy",
    "nogil": True,
    # No reference counting in loops. A kernel that allocates fails to compile.
    **_known(_nrt=False, no_cfunc_wrapper=True),
}


def _enable_cache(dispatcher: Any, function: Function) -> None:
    try:
        from neuroekf_cli.compute.kernel_cache import ForgivingCache, folder_for
    except ImportError:
        return  # Numba's own folder would serve stale kernels, so each run compiles.
    if folder := folder_for(Path(function.__code__.co_filename), Path(__file__).parents[1]):
        config: Any = numba.config
        theirs, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            if hasattr(dispatcher, "_cache"):
                dispatcher._cache = ForgivingCache(function, "_nrt" not in _OPTIONS)
            else:
                dispatcher.enable_caching()
        finally:
            config.CACHE_DIR = theirs


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use. The function may not allocate: pass its scratch arrays in."""
    dispatcher = numba.jit(nopython=True, **_OPTIONS | options)(function)
    with suppress(RuntimeError, OSError):
        _enable_cache(dispatcher, function)
    return cast(Function, dispatcher)


def recursion(function: Function) -> Function:
    """A kernel whose sums keep their order, so that the term which is ready last can come last."""
    return kernel(function, fastmath={"contract"})


def inlined(function: Function) -> Function:
    """A piece of a kernel, which Python never calls."""
    options = {**_OPTIONS, **_known(forceinline=True, no_cpython_wrapper=True)}
    return cast(Function, numba.jit(nopython=True, **options)(function))
